//! Keeps the dynamic loader from handing glibc's lock functions to anyone.
//!
//! The loader's functions are watched for searches that could pass this library by. They tell their
//! caller by the return address, so each stub here ends in a jump to the next definition.

#[macro_use]
mod watch;

mod rebind;

use core::ffi::{c_char, c_int, c_void};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parkline::sys::elf::{Name, Object};

use crate::host;
use crate::lookup::objects::up_to_glibc;
use crate::lookup::unprotect::Refused;
use crate::lookup::{symbols, this_library};
use crate::process::warn;

#[used]
#[unsafe(link_section = ".init_array.00300")]
static AT_LOAD: extern "C" fn() = at_load;

/// A wrapper of the locks must be put in line, and one of the loader may not call the stubs here.
extern "C" fn at_load() {
    if !host::may_be_served() {
        return;
    }
    if cfg!(target_arch = "x86_64") && up_to_glibc().any(|it| may_have_short_condvars(&it)) {
        warn(
            "parkline: this program may use the shorter condvars of glibc 2.3.1, which parkline \
             would overrun; if it was built before 2003, run it without parkline\n",
        );
    }
    if let Some(ours) = this_library().filter(symbols::is_anything_wrapped)
        && host::decide()
    {
        take_libcs_place();
        if rebind::to_later_wrappers(&ours).is_err() {
            warn(
                "parkline: cannot write to the loader's tables, so some calls will miss a library \
                  that wraps the pthread functions; put parkline last in LD_PRELOAD\n",
            );
        }
    }
}

/// New code sometimes asks for the old version too, to be portable, but has the full-size type.
fn may_have_short_condvars(object: &Object) -> bool {
    !object.has_gnu_hash()
        && object.bindings().any(|(_, symbol)| {
            symbol.name().starts_with("pthread_cond_")
                && symbol.needed_version().is_some_and(|version| version.is("GLIBC_2.2.5"))
        })
}

pub fn take_libcs_place() {
    if host::decide()
        && let Err(Refused) = symbols::take_libcs_place()
    {
        warn(
            "parkline: cannot write to libc's symbol table, so a deep-bound plug-in or a wrapper \
              may reach glibc's locks and hang; if it does, run without parkline\n",
        );
    }
}

fn before_open(flags: c_int) {
    if flags & libc::RTLD_DEEPBIND != 0 {
        take_libcs_place();
    }
}

/// Another namespace has a libc of its own, which is loaded and bound in the same call.
fn before_open_in(namespace: libc::Lmid_t, flags: c_int) {
    static WARNED: AtomicBool = AtomicBool::new(false);
    if namespace == libc::LM_ID_BASE {
        before_open(flags);
    } else if host::decide() && !WARNED.swap(true, Relaxed) {
        warn(
            "parkline: a library opened with dlmopen keeps glibc's locks; if it shares a mutex, \
              condvar, rwlock or barrier with the program, run without parkline\n",
        );
    }
}

/// Whoever finds one of the loader's own functions can then search unseen.
///
/// # Safety
/// `name` must be null or a C string.
unsafe fn before_search(name: *const c_char) {
    if name.is_null() {
        return;
    }
    // SAFETY: the caller's promise.
    let name = unsafe { Name::new(name) };
    let is_ours = || this_library().is_some_and(|ours| ours.definition(name).is_some());
    if (symbols::is_lock_function(name) || name.starts_with("dl")) && is_ours() {
        take_libcs_place();
    }
}

watch! {
    fn dlopen(_path: *const c_char, flags: c_int) {
        before_open(flags);
    }

    fn dlmopen(namespace: libc::Lmid_t, _path: *const c_char, flags: c_int) {
        before_open_in(namespace, flags);
    }

    fn dlsym(handle: *mut c_void, name: *const c_char) {
        // The default search comes to this library first.
        if handle != libc::RTLD_DEFAULT {
            before_search(name);
        }
    }

    fn dl_iterate_phdr() {
        if let Some(hiding) = crate::runtime::hiding_from_asan(next) {
            return hiding;
        }
    }

    fn dlvsym(_handle: *mut c_void, name: *const c_char, _version: *const c_char) {
        before_search(name);
    }
}
