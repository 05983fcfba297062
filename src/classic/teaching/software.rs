//! The algorithms that use only loads and stores.
//!
//! Every store releases and every load acquires, so a thread that is let in by reading another's
//! store sees that thread's last critical section. The textbook also assumes that a load cannot
//! pass an earlier store. Processors allow just that, so each such place has a full fence, which
//! pairs with the same fence in the other thread.

use super::{Lock, spin_until};
use crate::arch::Ordering::{Acquire, Release, SeqCst};
use crate::arch::fence;

fn other(me: usize) -> usize {
    1 - me
}

impl Lock {
    pub(super) fn flag(&self, index: usize) -> bool {
        self.seats[index].flag.load(Acquire) != 0
    }

    pub(super) fn set_flag(&self, index: usize, raised: bool) {
        self.seats[index].flag.store(raised.into(), Release);
    }

    fn announce(&self, me: usize) {
        self.set_flag(me, true);
        fence(SeqCst);
    }

    fn turn(&self) -> usize {
        self.word.load(Acquire) as usize
    }

    pub(super) fn give_turn(&self, me: usize) {
        self.word.store(other(me) as u32, Release);
    }

    pub(super) fn await_turn(&self, me: usize) {
        spin_until(|| self.turn() == me);
    }

    pub(super) fn enter_flags_only(&self, me: usize) {
        self.announce(me);
        spin_until(|| !self.flag(other(me)));
    }

    pub(super) fn enter_peterson<const FENCED: bool>(&self, me: usize) {
        self.set_flag(me, true);
        if FENCED {
            fence(SeqCst);
        }
        self.give_turn(me);
        if FENCED {
            fence(SeqCst);
        }
        spin_until(|| !self.flag(other(me)) || self.turn() == me);
    }

    pub(super) fn enter_dekker(&self, me: usize) {
        self.announce(me);
        spin_until(|| {
            let contested = self.flag(other(me));
            if contested && self.turn() != me {
                self.set_flag(me, false);
                self.await_turn(me);
                self.announce(me);
            }
            !contested
        });
    }

    pub(super) fn leave_dekker(&self, me: usize) {
        self.give_turn(me);
        self.set_flag(me, false);
    }

    fn ticket(&self, index: usize) -> u64 {
        self.seats[index].ticket.load(Acquire)
    }

    pub(super) fn enter_bakery(&self, me: usize) {
        self.announce(me);
        let mine = 1 + (0..self.threads).map(|index| self.ticket(index)).fold(0, u64::max);
        self.seats[me].ticket.store(mine, Release);
        self.set_flag(me, false);
        fence(SeqCst);
        for rival in (0..self.threads).filter(|&index| index != me) {
            spin_until(|| !self.flag(rival));
            spin_until(|| {
                let theirs = self.ticket(rival);
                theirs == 0 || (mine, me) < (theirs, rival)
            });
        }
    }

    pub(super) fn leave_bakery(&self, me: usize) {
        self.seats[me].ticket.store(0, Release);
    }
}
