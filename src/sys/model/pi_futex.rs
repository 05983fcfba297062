//! One priority-inheritance futex for each model, whose waiters are served in order.

use std::collections::VecDeque;
use std::sync::Arc;

use loom::sync::Mutex;

use crate::arch::Ordering::{AcqRel, Acquire, Relaxed};
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::Deadline;
use crate::sys::futex::{Futex, Scope};
use crate::sys::{Errno, thread};

const WAITERS: u64 = libc::FUTEX_WAITERS as u64;

loom::lazy_static! {
    /// Each waiter's id, and a word that is set when it has been given the lock.
    static ref QUEUE: Mutex<VecDeque<(u32, Arc<AtomicU32>)>> = Mutex::default();
}

pub fn is_supported() -> bool {
    QUEUE.lock().is_ok()
}

pub fn try_lock(word: &AtomicU64, _: Scope) -> bool {
    word.compare_exchange(0, thread::kernel_id().into(), Acquire, Relaxed).is_ok()
}

pub fn lock(word: &AtomicU64, scope: Scope, deadline: Option<Deadline>) -> Result<(), Errno> {
    let (id, given) = (thread::kernel_id(), Arc::new(AtomicU32::new(0)));
    let mut queue = QUEUE.lock().unwrap();
    let join = |state| Some(if state == 0 { id.into() } else { state | WAITERS });
    if word.fetch_update(Acquire, Relaxed, join) == Ok(0) {
        return Ok(());
    }
    queue.push_back((id, given.clone()));
    drop(queue);
    Futex::new(&given, scope).wait(0, deadline);
    QUEUE.lock().unwrap().retain(|(waiter, _)| *waiter != id);
    if given.load(Relaxed) == 0 { Err(libc::ETIMEDOUT) } else { Ok(()) }
}

pub fn unlock(word: &AtomicU64, scope: Scope) {
    let mut queue = QUEUE.lock().unwrap();
    let next = queue.pop_front();
    let old = word.swap(next.as_ref().map_or(0, |(id, _)| u64::from(*id) | WAITERS), AcqRel);
    assert_eq!(old & !WAITERS, thread::kernel_id().into(), "only the holder may unlock");
    if let Some((_, given)) = next {
        given.swap(1, Relaxed);
        Futex::new(&given, scope).wake(1);
    }
}
