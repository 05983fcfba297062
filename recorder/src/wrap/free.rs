//! `free`, which under `--lock-order` ends the life of the locks in a block.

use core::mem::transmute;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};

use libc::c_void;

use crate::interpose::look_up;
use crate::modules::Module;
use crate::recorder::Recorder;
use crate::{attach, order};

type Block = *mut c_void;
type Free = unsafe extern "C" fn(Block);

/// Where a call goes: straight to the next definition, unless lock order is recorded.
static ROUTE: AtomicPtr<c_void> = AtomicPtr::new(free_in_full as Free as *mut c_void);
static FREE: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
static USABLE_SIZE: AtomicPtr<c_void> = AtomicPtr::new(null_mut());

/// To be called once it is known whether lock order is recorded.
pub fn at_load() {
    let next = look_up("free\0", &FREE);
    look_up("malloc_usable_size\0", &USABLE_SIZE);
    if !records_order() {
        ROUTE.store(next, Relaxed);
    }
}

#[unsafe(no_mangle)]
#[unsafe(link_section = ".text.hot")]
unsafe extern "C" fn free(block: Block) {
    // SAFETY: the route is always such a function, and the caller keeps its contract.
    unsafe { transmute::<*mut c_void, Free>(ROUTE.load(Relaxed))(block) }
}

fn records_order() -> bool {
    attach::trace().is_some_and(|trace| trace.header.records_order.load(Relaxed) != 0)
}

unsafe extern "C" fn free_in_full(block: Block) {
    /// `dlsym` may free an earlier error's text, which then leaks.
    static IS_LOOKING: AtomicBool = AtomicBool::new(false);
    let mut next = FREE.load(Relaxed);
    if next.is_null() {
        if IS_LOOKING.swap(true, Relaxed) {
            return;
        }
        next = look_up("free\0", &FREE);
    }
    // SAFETY: the caller passes null or a block of the next allocator's, and this is its `free`.
    unsafe {
        if records_order() {
            forget_locks(block);
        }
        transmute::<*mut c_void, Free>(next)(block);
    }
}

#[cold]
unsafe fn forget_locks(block: Block) {
    let Some(recorder) = Recorder::current() else { return };
    let (free, usable_size) = (FREE.load(Relaxed), USABLE_SIZE.load(Relaxed));
    // An allocator may replace one of the two and not the other.
    if Module::at(recorder.trace, free.addr()).is_some_and(|it| it.contains(usable_size.addr())) {
        // SAFETY: the caller passes null or a block, and this is its allocator's function.
        let size = unsafe {
            transmute::<*mut c_void, unsafe extern "C" fn(Block) -> usize>(usable_size)(block)
        };
        order::freed(recorder, block.addr()..block.addr().saturating_add(size));
    }
}
