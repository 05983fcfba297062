//! Waiting for a permit: first come, first served, whoever is killed or stopped.
//!
//! Nothing is handed over. A waiter is due if the available permits cover its weight and that of all
//! ahead of it, so nobody overtakes a heavy one. Whoever changes either fact calls those that are
//! due. The next `WATCHERS` wake once a `RECHECK` to look for dead holders. The rest sleep.
//!
//! | If this never runs again | Then |
//! |---|---|
//! | A holder, which is dead | A watcher's sweep frees its permit. |
//! | A releaser, before its call | A watcher finds the permit available. |
//! | A waiter that is called | It is reaped if it is dead, and otherwise passed after [`GRACE`]. |
//! | The watchers, before a release | The call finds nobody asleep, so it goes on down the line. |
//! | The watchers, which are killed | The kernel wakes a sleeper, which calls down the line. |
//! | The watchers, in any other way | A sleeper finds the sweeps overdue: one wakes each `SHARE`. |
//!
//! A waiter for which the queue has no slot counts as last in line, and looks once a recheck.

use super::host::{Holder, Host};
use super::pool::{Grant, Pool};
use super::queue::{Place, Slot, timestamp};
use crate::arch::Ordering::{Relaxed, SeqCst};
use crate::arch::fence;
use crate::raw::spin;
use crate::sys::Errno;
use crate::sys::clock::{Clock, Deadline, MILLISECOND, Nanos};

/// How often a watcher looks for dead holders.
pub const RECHECK: Nanos = 20 * MILLISECOND;
/// How long a permit is kept for a waiter that does not answer.
pub const GRACE: Nanos = 50 * MILLISECOND;
/// A sleeper's timer is this long for each waiter, so that together they wake at a fixed rate.
const SHARE: Nanos = 10 * MILLISECOND;
/// Two, so that a stopped one costs no time.
const WATCHERS: usize = 2;

/// What one wait asks of the kernel, and of its caller.
pub trait Caller {
    /// Sleeps on the slot's futex as `Futex::wait_at_most` does, or until some other waiter dies.
    fn sleep(&mut self, slot: &Slot, expected: u32, span: Nanos, end: Option<Deadline>) -> Alarm;

    /// Runs `sweep`, unless no holder can have died since it last did.
    fn unless_quiet(&mut self, sweep: impl FnOnce() -> Result<(), Errno>) -> Result<(), Errno> {
        sweep()
    }

    /// Whether the caller has stopped wanting a permit. Only a waiter near the front asks.
    fn gives_up(&mut self) -> bool {
        false
    }
}

/// Why a sleep ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alarm {
    /// Its span has run out.
    Timer,
    /// Another waiter called, or a signal came.
    Call,
    Deadline,
    Death,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Take,
    Watch,
    Sleep,
}

#[derive(Clone, Copy)]
enum Asker<'a> {
    Waiter(&'a Slot),
    Newcomer { weight: usize },
}

impl<H: Host> Pool<'_, H> {
    /// Takes permits if nobody waits. Makes no system call.
    pub fn take_if_alone(&self, taker: Holder, weight: usize) -> Option<Vec<Grant>> {
        if self.queue().extent() == 0 { self.take(taker, weight) } else { None }
    }

    /// Takes permits that neither a living holder has nor a waiter is due.
    pub fn try_acquire(&self, taker: Holder, weight: usize) -> Result<Option<Vec<Grant>>, Errno> {
        self.check(weight)?;
        match self.take_as_last(taker, weight) {
            None => self.sweep().map(|()| self.take_as_last(taker, weight)),
            grants => Ok(grants),
        }
    }

    /// Fails with `ERANGE` if there are fewer permits than `weight`.
    fn check(&self, weight: usize) -> Result<(), Errno> {
        let count = self.size().count;
        self.host.check()?;
        if weight <= count { Ok(()) } else { Err(libc::ERANGE) }
    }

    fn take_as_last(&self, taker: Holder, weight: usize) -> Option<Vec<Grant>> {
        let is_due = self.advance(Asker::Newcomer { weight }, false) == Role::Take;
        is_due.then(|| self.take(taker, weight))?
    }

    /// Waits for permits. Gives `None` if the deadline passes first, or the caller gives up.
    pub fn acquire(
        &self,
        taker: Holder,
        weight: usize,
        deadline: Option<Deadline>,
        caller: &mut impl Caller,
    ) -> Result<Option<Vec<Grant>>, Errno> {
        while !deadline.is_some_and(Deadline::has_passed) {
            self.check(weight)?;
            if let Some(place) = self.queue().join(taker, weight, self.host) {
                let outcome = self.wait_in_line(taker, weight, &place, deadline, caller);
                self.leave(place);
                return outcome;
            }
            if self.sweep_is_older_than(RECHECK / 2) {
                self.recheck(caller)?;
            }
            let grants = self.take_as_last(taker, weight);
            if grants.is_some() || caller.gives_up() {
                return Ok(grants);
            }
            let (nowhere, end) = (Slot::default(), for_a_recheck(deadline));
            if caller.sleep(&nowhere, 0, RECHECK, end) == Alarm::Deadline {
                break;
            }
        }
        self.try_acquire(taker, weight)
    }

    /// Leaves the line, and moves it on.
    pub fn leave(&self, place: Place) {
        place.leave();
        self.queue().trim();
        self.announce();
    }

    fn wait_in_line(
        &self,
        taker: Holder,
        weight: usize,
        place: &Place,
        deadline: Option<Deadline>,
        caller: &mut impl Caller,
    ) -> Result<Option<Vec<Grant>>, Errno> {
        let (mut watching, mut doubt, mut has_swept) = (true, false, false);
        // `None` until the first sleep.
        let mut alarm = None;
        // Its last sleep would have ended at a death, and ran out instead.
        let mut is_calm = false;
        loop {
            let expected = place.answer(watching);
            self.check(weight)?;
            match self.advance(Asker::Waiter(place.slot), core::mem::take(&mut doubt)) {
                Role::Take => match self.take(taker, weight) {
                    None => continue,
                    grants => return Ok(grants),
                },
                // The flag must be right before the look that leads to a sleep.
                role if watching != (role == Role::Watch) => {
                    watching = !watching;
                    continue;
                }
                _ => {}
            }
            let expired = alarm == Some(Alarm::Deadline);
            let allowed = if watching { RECHECK / 2 } else { 2 * RECHECK };
            if !has_swept && (expired || self.sweep_is_older_than(allowed)) {
                self.recheck(caller)?;
                (has_swept, doubt) = (true, !watching);
                continue;
            }
            if expired || (watching && caller.gives_up()) {
                return Ok(None);
            }
            let waiters = self.queue().extent();
            if alarm.is_none() && waiters <= WATCHERS && spin::for_event(None, || place.is_called())
            {
                continue;
            }
            let (span, end) = match (watching, is_calm) {
                (true, _) => (RECHECK, for_a_recheck(deadline)),
                (false, true) => (waiters as Nanos * SHARE, deadline),
                // The watchers may have died unheard just now, while this waiter watched or was awake.
                (false, false) => (GRACE, deadline),
            };
            alarm = Some(caller.sleep(place.slot, expected, span, end));
            is_calm = !watching && alarm == Some(Alarm::Timer);
            (has_swept, doubt) = (false, alarm == Some(Alarm::Death));
        }
    }

    /// Calls the waiters that should take a permit or start to watch, and returns the asker's role.
    /// With `doubt`, watchers too must show that they can run.
    fn advance(&self, asker: Asker, mut doubt: bool) -> Role {
        // The line is read first: a waiter takes its permit before it leaves, so it counts once at
        // least.
        let line = self.queue().line();
        let (available, count) = (self.available(), self.size().count);
        let (mut role, mut ahead, mut watchers) = (Role::Sleep, 0, 0);
        for waiter in line {
            // One that a resize has left too heavy holds up nobody.
            let weight = if waiter.weight() > count { 0 } else { waiter.weight() };
            let is_due = ahead + weight <= available;
            let is_asker = matches!(asker, Asker::Waiter(own) if core::ptr::eq(own, waiter.slot));
            let can_run = if is_asker {
                role = if is_due { Role::Take } else { Role::Watch };
                true
            } else if let Some(silence) = waiter.silence() {
                if silence >= GRACE && waiter.pass() {
                    continue;
                }
                false
            } else if !is_due && !doubt && waiter.is_watching() {
                true
            } else if !waiter.call() {
                false
            } else if waiter.slot.futex().wake(1) != 0 {
                true
            } else {
                doubt = true;
                if waiter.slot.reap(self.host) == Ok(true) {
                    continue;
                }
                false
            };
            ahead += weight;
            watchers += usize::from(can_run && !is_due);
            if watchers == WATCHERS {
                return role;
            }
        }
        if doubt {
            self.queue().trim();
        }
        match asker {
            Asker::Newcomer { weight } if ahead + weight <= available => Role::Take,
            _ => role,
        }
    }

    /// Tells the waiters that a permit may be available.
    pub(super) fn announce(&self) {
        // Pairs with the fence in `Place::answer`, and with itself.
        fence(SeqCst);
        if self.queue().extent() != 0 {
            self.advance(Asker::Newcomer { weight: 1 }, false);
        }
    }

    fn sweep_is_older_than(&self, span: Nanos) -> bool {
        let swept_at = self.control.swept_at.load(Relaxed);
        Nanos::from(timestamp().wrapping_sub(swept_at)) * MILLISECOND >= span
    }

    fn recheck(&self, caller: &mut impl Caller) -> Result<(), Errno> {
        caller.unless_quiet(|| self.free_the_dead())?;
        if self.host.sees_all() {
            self.control.swept_at.store(timestamp(), Relaxed);
        }
        self.reap_waiters()
    }

    /// Frees the permits of dead holders, and clears the dead out of the queue's way.
    pub fn sweep(&self) -> Result<(), Errno> {
        self.free_the_dead()?;
        self.reap_waiters()
    }

    /// Reaps the dead among those for whom permits are kept, and among the absent as far as the
    /// first that lives. To ask after every waiter would cost too much.
    fn reap_waiters(&self) -> Result<(), Errno> {
        let (queue, mut kept, mut reaped) = (self.queue(), self.available(), false);
        if kept > 0 {
            for waiter in queue.line() {
                let is_dead = waiter.slot.reap(self.host)?;
                reaped |= is_dead;
                kept = kept.saturating_sub(if is_dead { 0 } else { waiter.weight() });
                if kept == 0 {
                    break;
                }
            }
        }
        for waiter in queue.all().filter(|waiter| !waiter.is_present()) {
            if !waiter.slot.reap(self.host)? {
                break;
            }
        }
        queue.trim();
        if reaped {
            self.announce();
        }
        Ok(())
    }
}

/// The deadline, unless a step back of the real-time clock could then put off the next recheck.
fn for_a_recheck(deadline: Option<Deadline>) -> Option<Deadline> {
    deadline.filter(|end| end.clock == Clock::Monotonic || end.remaining() < RECHECK)
}
