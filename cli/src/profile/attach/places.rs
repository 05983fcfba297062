//! From the addresses in a live process to the report's stacks and names.

use std::collections::HashMap;
use std::rc::Rc;

use parkline_trace::Kind;

use crate::profile::code::Code;
use crate::profile::module::Module;
use crate::profile::stack::{Site, Stack};

const CONDVAR_SIZE: u64 = size_of::<libc::pthread_cond_t>() as u64;

/// The place of one call.
pub struct Place {
    site: Rc<Site>,
    /// Set in a function of libc's or of parkline's that waits for such an object.
    pub waits_for: Option<Kind>,
    pub is_in_libc: bool,
    pub is_parklines: bool,
    /// In parkline's preload or C API, as opposed to its Rust types.
    pub is_posix: bool,
    pub is_low_level_lock: bool,
    /// Whether the function's name is that of a wait with a deadline.
    pub is_timed: bool,
}

/// By module and address.
#[derive(Default)]
pub struct Places(HashMap<(Option<*const Module>, u64), Rc<Place>>);

impl Places {
    pub fn at(&mut self, code: &Code, address: u64) -> Rc<Place> {
        let (module, address) =
            code.locate(address).map_or((None, address), |it| (Some(it.0), it.1));
        let new = || {
            let function = module.and_then(|it| it.symbol(address)).unwrap_or_default().0;
            let file = module.and_then(|it| it.path.file_name()?.to_str()).unwrap_or_default();
            Rc::new(Place {
                site: Rc::new(Site::new(module, address)),
                waits_for: waits_for(&function),
                is_in_libc: ["libc.so", "libc-2", "libpthread"]
                    .iter()
                    .any(|it| file.starts_with(it)),
                is_parklines: file.starts_with("libparkline")
                    || function.starts_with("parkline::")
                    || function.starts_with("parkline_"),
                is_posix: file.starts_with("libparkline")
                    || function.starts_with("parkline_mutex_")
                    || function.contains("::posix_mutex::"),
                is_low_level_lock: function.contains("lll_lock_wait"),
                is_timed: ["_timed", "_clock", "_until"].iter().any(|it| function.contains(it)),
            })
        };
        self.0.entry((module.map(std::ptr::from_ref), address)).or_insert_with(new).clone()
    }
}

/// The stack from the call into libc on, or from `skipped` calls up if that is further.
pub fn stack(calls: &[Rc<Place>], skipped: usize) -> Stack {
    let entry = calls.iter().position(|call| !call.is_in_libc).unwrap_or(0).saturating_sub(1);
    let start = if skipped < calls.len() { entry.max(skipped) } else { 0 };
    calls[start..].iter().map(|call| call.site.clone()).collect()
}

/// The name of a global variable.
pub fn variable(code: &Code, kind: Kind, address: u64) -> Option<String> {
    let (module, address) = code.locate(address)?;
    Some(match module.symbol(address) {
        Some((name, 0)) => name,
        // Its futex lies at an offset that depends on the library's version.
        Some((name, ..CONDVAR_SIZE)) if kind == Kind::Condvar => name,
        Some((name, offset)) => format!("{name}+{offset:#x}"),
        None => format!("{}+{address:#x}", module.path.file_name()?.display()),
    })
}

fn waits_for(function: &str) -> Option<Kind> {
    let name = function.trim_start_matches('_');
    let name = name.strip_prefix("GI_").map_or(name, |name| name.trim_start_matches('_'));
    let prefixes: [(&[&str], Kind); 7] = [
        (&["pthread_mutex_", "parkline_mutex_", "parkline::raw::mutex::"], Kind::Mutex),
        (&["pthread_rwlock_", "parkline_rwlock_", "parkline::raw::rwlock::"], Kind::RwLock),
        (&["new_sem_wait", "parkline_sem_", "parkline::raw::semaphore::"], Kind::Semaphore),
        (&["pthread_cond_", "parkline_cond_", "parkline::raw::condvar::"], Kind::Condvar),
        (&["parkline::classic::raw::fifo_condvar::"], Kind::Condvar),
        (&["pthread_barrier_", "parkline_barrier_", "parkline::raw::barrier::"], Kind::Barrier),
        (&["pthread_clockjoin", "pthread_join"], Kind::Thread),
    ];
    let found = prefixes.iter().find(|(starts, _)| starts.iter().any(|it| name.starts_with(it)));
    found.map(|(_, kind)| *kind).or(match name {
        "sem_wait" | "sem_timedwait" | "sem_clockwait" => Some(Kind::Semaphore),
        "mtx_lock" | "mtx_timedlock" => Some(Kind::Mutex),
        "cnd_wait" | "cnd_timedwait" => Some(Kind::Condvar),
        _ => None,
    })
}
