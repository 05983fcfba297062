//! glibc's default rwlock, which prefers readers. It is in a read phase or a write phase. Readers
//! count themselves with one addition. The last one out starts the write phase if a writer waits,
//! and that writer's unlock starts the read phase if readers do.

use super::futex;
use super::mutex::Mutex;
use crate::arch::{AtomicU32, Ordering::Relaxed};
use crate::locks::Lock;
use crate::sys::futex::ALL;

const WRITE_PHASE: u32 = 1;
const WRITER: u32 = 2;
const READER: u32 = 4;
/// In `phase`, beside `WRITE_PHASE`.
const SLEEPERS: u32 = 2;

#[derive(Default)]
pub struct RwLock {
    state: AtomicU32,
    /// A copy of the phase, to sleep on.
    phase: AtomicU32,
    is_written: AtomicU32,
    /// Held by the one writer that takes part in `state`.
    writers: Mutex,
}

impl RwLock {
    fn announce(&self, phase: u32) {
        if self.phase.swap(phase, Relaxed) & SLEEPERS != 0 {
            futex(&self.phase).wake(ALL);
        }
    }

    fn await_phase(&self, wanted: u32) {
        loop {
            let is_decided = self.state.load(Relaxed) & WRITE_PHASE == wanted;
            let mark = |phase| (phase & WRITE_PHASE != wanted).then_some(phase | SLEEPERS);
            match self.phase.fetch_update(Relaxed, Relaxed, mark) {
                Ok(phase) => _ = futex(&self.phase).wait(phase | SLEEPERS, None),
                Err(_) if is_decided => return,
                Err(_) => {}
            }
        }
    }

    /// Applies `change`, and announces the new phase if there is one. Returns the new state.
    fn change(&self, change: impl Fn(u32) -> u32) -> u32 {
        let (Ok(old) | Err(old)) =
            self.state.fetch_update(Relaxed, Relaxed, |old| Some(change(old)));
        if (old ^ change(old)) & WRITE_PHASE != 0 {
            self.announce(change(old) & WRITE_PHASE);
        }
        change(old)
    }
}

/// A writer without readers has the write phase.
fn settled(state: u32) -> u32 {
    if state == WRITER { WRITER | WRITE_PHASE } else { state }
}

impl Lock for RwLock {
    fn read(&self) {
        self.is_written.load(Relaxed);
        if self.state.fetch_add(READER, Relaxed) & WRITE_PHASE != 0 {
            self.await_phase(0);
        }
    }

    fn lock(&self) {
        self.writers.lock();
        self.change(|state| settled(state | WRITER));
        self.await_phase(WRITE_PHASE);
        self.is_written.store(1, Relaxed);
    }

    fn try_lock(&self) -> bool {
        if !self.writers.try_lock() {
            return false;
        }
        if self.change(|state| if state == 0 { settled(WRITER) } else { state }) & WRITER == 0 {
            self.writers.unlock();
            return false;
        }
        self.is_written.store(1, Relaxed);
        true
    }

    fn unlock(&self) {
        if self.is_written.load(Relaxed) == 0 {
            self.change(|state| settled(state - READER));
            return;
        }
        self.is_written.store(0, Relaxed);
        self.change(|state| state & !(WRITER | WRITE_PHASE));
        self.writers.unlock();
    }

    fn is_held(&self) -> bool {
        self.state.load(Relaxed) != 0
    }
}
