//! Mappings that turn to zeroes, instead of raising `SIGBUS`, if their file is cut short.
//!
//! No file in `/dev/shm` can be sealed against that, so it takes a handler. Any other fault goes to the
//! action that was there before.

use core::ffi::{c_int, c_void};
use core::mem::{transmute, zeroed};
use core::ptr::{null, null_mut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use super::call::call;
use super::file::Mapping;

/// An item of a list that only grows, so that a handler may walk it. At address 0 it is free.
#[derive(Debug)]
struct Entry {
    address: AtomicUsize,
    length: usize,
    next: *const Entry,
}

// SAFETY: `next` does not change once others can see the entry.
unsafe impl Sync for Entry {}

static ENTRIES: AtomicPtr<Entry> = AtomicPtr::new(null_mut());
// SAFETY: zeroes are the default action.
static mut DISPLACED: libc::sigaction = unsafe { zeroed() };

fn entries() -> impl Iterator<Item = &'static Entry> {
    // SAFETY: entries are never freed. Acquire pairs with the release in `Guarded::new`.
    unsafe { core::iter::successors(ENTRIES.load(Acquire).as_ref(), |entry| entry.next.as_ref()) }
}

#[derive(Debug)]
pub struct Guarded {
    mapping: Mapping,
    entry: &'static Entry,
}

impl Guarded {
    pub fn new(mapping: Mapping) -> Self {
        install();
        let (address, length) = (mapping.address(), mapping.length());
        let claim = |entry: &&Entry| {
            entry.length == length
                && entry.address.compare_exchange(0, address, Relaxed, Relaxed).is_ok()
        };
        let entry = entries().find(claim).unwrap_or_else(|| {
            let entry =
                Box::into_raw(Box::new(Entry { address: address.into(), length, next: null() }));
            // SAFETY: nobody else has the entry until the swap succeeds, and it is never freed.
            unsafe {
                let _ = ENTRIES.fetch_update(Release, Relaxed, |first| {
                    (*entry).next = first;
                    Some(entry)
                });
                &*entry
            }
        });
        Self { mapping, entry }
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.mapping.address()
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        self.entry.address.store(0, Relaxed);
    }
}

fn install() {
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
    if IS_INSTALLED.swap(true, Relaxed) {
        return;
    }
    // SAFETY: one thread comes here, and `DISPLACED` is written before the handler can read it.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        action.sa_sigaction = on_fault as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        libc::sigaction(libc::SIGBUS, null(), &raw mut DISPLACED);
        libc::sigaction(libc::SIGBUS, &action, null_mut());
        // It also runs at `dlclose`.
        libc::atexit(uninstall);
    }
}

extern "C" fn uninstall() {
    // SAFETY: the calls read and write whole actions.
    unsafe {
        let mut action: libc::sigaction = zeroed();
        libc::sigaction(libc::SIGBUS, null(), &mut action);
        if action.sa_sigaction == on_fault as *const () as usize {
            libc::sigaction(libc::SIGBUS, &raw const DISPLACED, null_mut());
        }
    }
}

unsafe extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    type Plain = unsafe extern "C" fn(c_int);
    type Informed = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    // SAFETY: the kernel passes a valid `info`. A thread faults only on a mapping that it keeps alive,
    // and a displaced handler has the type that its flags say.
    unsafe {
        let fault = ((*info).si_code > 0).then(|| (*info).si_addr() as usize);
        for entry in entries() {
            let start = entry.address.load(Relaxed);
            if start != 0 && fault.is_some_and(|at| at.wrapping_sub(start) < entry.length) {
                let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
                let kind = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED) as usize;
                if call(libc::SYS_mmap, [start, entry.length, access, kind, usize::MAX]).is_ok() {
                    return;
                }
            }
        }
        match DISPLACED.sa_sigaction {
            libc::SIG_IGN if fault.is_none() => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
            handler if DISPLACED.sa_flags & libc::SA_SIGINFO != 0 => {
                transmute::<usize, Informed>(handler)(signal, info, context);
            }
            handler => transmute::<usize, Plain>(handler)(signal),
        }
    }
}
