//! Joins, barriers and the names of threads.

use core::ffi::CStr;
use core::sync::atomic::Ordering::Relaxed;

use libc::{c_char, c_int, c_void, clockid_t, pthread_barrier_t, pthread_t, timespec};
use parkline_trace::{Kind, mix};

use crate::object::Object;
use crate::unwind::Caller;
use crate::{attach, steps};

type Value = *mut *mut c_void;

next! {
    fn pthread_join(pthread_t, Value) -> c_int;
    fn pthread_timedjoin_np(pthread_t, Value, *const timespec) -> c_int;
    fn pthread_clockjoin_np(pthread_t, Value, clockid_t, *const timespec) -> c_int;
    fn thrd_join(pthread_t, *mut c_int) -> c_int;
    fn pthread_barrier_wait(*mut pthread_barrier_t) -> c_int;
    fn pthread_setname_np(pthread_t, *const c_char) -> c_int;
}

/// Runs `body`, which joins `thread`.
unsafe fn join(
    thread: pthread_t,
    has_deadline: bool,
    caller: Caller,
    body: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the caller passes a thread that can be joined.
    let Some(tid) = (unsafe { attach::id_of(thread) }) else { return body() };
    let object = Object::new(Kind::Thread, tid as usize as *const u8, false);
    steps::sleep(object, has_deadline, 0, caller, body)
}

wrap! {
    fn pthread_join(caller; thread: pthread_t, value: Value) {
        join(thread, false, caller, || next::pthread_join()(thread, value))
    }

    fn thrd_join(caller; thread: pthread_t, value: *mut c_int) {
        join(thread, false, caller, || next::thrd_join()(thread, value))
    }

    fn pthread_timedjoin_np(caller; thread: pthread_t, value: Value, time: *const timespec) {
        join(thread, !time.is_null(), caller, || next::pthread_timedjoin_np()(thread, value, time))
    }

    fn pthread_clockjoin_np(caller; thread: pthread_t, value: Value, clock: clockid_t, time: *const timespec) {
        let body = || next::pthread_clockjoin_np()(thread, value, clock, time);
        join(thread, !time.is_null(), caller, body)
    }

    fn pthread_barrier_wait(caller; barrier: *mut pthread_barrier_t) {
        let body = || next::pthread_barrier_wait()(barrier);
        steps::sleep(Object::barrier(barrier), false, 0, caller, body)
    }

    fn pthread_setname_np(_; thread: pthread_t, name: *const c_char) {
        let (tid, result) = (attach::id_of(thread), next::pthread_setname_np()(thread, name));
        if let (0, Some(tid), Some(trace)) = (result, tid, attach::trace()) {
            let id = trace.thread_names.intern(mix(0, tid.into()), |it| it.tid.store(tid, Relaxed));
            let cells = trace.thread_names.get(id).into_iter().flat_map(|it| &it.bytes);
            let bytes = CStr::from_ptr(name).to_bytes_with_nul();
            cells.zip(bytes).for_each(|(cell, byte)| cell.store(*byte, Relaxed));
        }
        result
    }
}
