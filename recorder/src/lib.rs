//! The library that `parkline profile` puts first in `LD_PRELOAD`. It wraps whichever locks come
//! after it, parkline's or glibc's, and writes to the command's [`parkline_trace::Trace`].
//!
//! It knows a lock only through its public functions and the fields that glibc's headers fix, and
//! never writes to one. Taking a free lock notes the hold and its call site in the thread's own
//! record. Only a thread that has to wait, and one that ends such a wait, read the clock and take a
//! stack. Of very frequent short waits, only a sample is booked: see [`parkline_trace::Weight`].
//!
//! Nothing on a lock's path allocates, locks, changes `errno` or owns a destructor, and a release is
//! recorded before it happens. Of the `parkline` crate it uses the clock and other system helpers.
#![allow(clippy::missing_safety_doc)]

#[macro_use]
mod interpose;

mod attach;
mod cfi;
mod local;
mod modules;
mod names;
mod object;
mod order;
mod quick;
mod recorder;
#[path = "../../preload/src/runtime.rs"]
mod runtime;
mod shortcut;
mod steps;
mod unwind;
mod wakeups;
mod wear;
mod wrap;

/// It is numbered to run before the crate's constructor.
#[used]
#[unsafe(link_section = ".init_array.00200")]
static BEFORE_LOAD: extern "C" fn() = {
    extern "C" fn before_load() {
        parkline::sys::module::assume_only_copy();
        runtime::at_load();
        parkline::sys::sandbox::Confinement::read().heed();
    }
    before_load
};

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn at_load() {
        parkline::sys::keeping_errno(attach::at_load);
        wrap::free::at_load();
    }
    at_load
};
