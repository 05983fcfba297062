//! A private lock that another process has left behind, in a file or in shared memory.
//!
//! Only the preload asks.
//!
//! | Left by | Sign | Repair |
//! |---|---|---|
//! | glibc, after a write | `state` is `WRITER` alone, its mark of a write phase | It is free. |
//! | parkline, after a bias | `table` is another process's address | The slot holders went with that process. |

use super::read::Manner;
use super::slots::Table;
use super::state::*;
use super::{NO_OWNER, RwLock, Status};
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::sys::Errno;
use crate::sys::clock::Deadline;

impl RwLock {
    /// Whether only [`write_unopposed`](Self::write_unopposed) and the unlock after it may come
    /// before [`take_over`](Self::take_over).
    #[inline(always)]
    pub fn is_left_over(&self) -> bool {
        // Acquire pairs with the release in `take_over`.
        match self.table.load(Acquire) {
            0 => self.load() == State(WRITER),
            table => table != Table::local_address().addr() as u64 && !Table::exists_at(table),
        }
    }

    /// Whether readers may be in a table.
    #[inline]
    pub fn may_have_slot_holders(&self) -> bool {
        self.load().has(SLOTS)
    }

    /// [`read`](Self::read), or `left_over` if the lock is that. Both give 0 or an error number. A
    /// read through a slot need not ask, as it has found this process's table in the lock.
    #[inline(always)]
    pub fn read_unless_left_over(
        &self,
        deadline: Option<Deadline>,
        left_over: impl FnOnce(&Self, Option<Deadline>) -> Errno,
    ) -> Errno {
        self.read_or(deadline, || self.read_without_slot(deadline, left_over)).0
    }

    #[inline(never)]
    fn read_without_slot(
        &self,
        deadline: Option<Deadline>,
        left_over: impl FnOnce(&Self, Option<Deadline>) -> Errno,
    ) -> Status {
        match self.is_left_over() {
            true => Status(left_over(self, deadline)),
            false => self.read_counted(Manner::InTurn, deadline),
        }
    }

    /// Makes a leftover this process's own. Only one thread at a time may call it.
    pub fn take_over(&self) {
        let mut state = self.load();
        if state == State(WRITER) {
            self.owner.store(NO_OWNER, Relaxed);
            self.replace(&mut state, State(0));
        } else if self.is_left_over() {
            // Counted holds stay, as on glibc. A negative count only cancelled the old table's entries.
            self.update(|state| {
                let disowned = if state.readers() < 0 { READERS } else { 0 };
                state.without(BIAS | SLOTS | EPOCH | ROAMING | disowned)
            });
            self.serial.store(0, Relaxed);
            // Release pairs with the acquire in `is_left_over`.
            self.table.store(0, Release);
        }
    }
}
