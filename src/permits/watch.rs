//! What keeps a wait cheap: news from the kernel of a waiter's death, and of a holder's.

use super::host::{Host, Standing};
use super::pool::Pool;
use super::presence::Presence;
use super::queue::Slot;
use super::wait::{Alarm, Caller, RECHECK};
use crate::sys::Errno;
use crate::sys::clock::{self, Deadline, MICROSECOND, MILLISECOND, Nanos};
use crate::sys::death_notice::{DeathNotice, Heard};
use crate::sys::futex::Wake;
use crate::sys::hash::spread;
use crate::sys::shm::CloseWatch;

/// A sweep that takes this long costs a third of a per cent of a processor, once a recheck.
const COSTLY: Nanos = 60 * MICROSECOND;
/// What a run of costly sweeps must add up to. A watch takes milliseconds to close, and a user may
/// have only 128.
const WORTH_A_WATCH: Nanos = 2 * MILLISECOND;

/// The state of one wait.
pub(super) struct Watch<'a> {
    pool: &'a Pool<'a, Presence>,
    notice: Option<DeathNotice>,
    /// The kernel walks a list of all the file's locks to find one, so a sweep of many holders is
    /// slow. No lock ends without a close, though.
    closes: Option<CloseWatch>,
    /// The length of the current run of costly sweeps.
    spent: Nanos,
    /// A digest of the holders, if the last sweep found them all alive by their locks.
    vouched_for: Option<u64>,
    /// How many rechecks in a row have found no close and the same holders.
    quiet_rechecks: u64,
}

impl<'a> Watch<'a> {
    pub fn new(pool: &'a Pool<'a, Presence>) -> Self {
        Self { pool, notice: None, closes: None, spent: 0, vouched_for: None, quiet_rechecks: 0 }
    }

    fn digest(&self) -> u64 {
        self.pool.holders().fold(0, |sum, (_, holder)| spread(sum ^ holder.0).rotate_left(29))
    }
}

impl Caller for Watch<'_> {
    fn sleep(&mut self, slot: &Slot, expected: u32, span: Nanos, end: Option<Deadline>) -> Alarm {
        let word = &self.pool.host.mapped.header().deaths;
        // SAFETY: the wait ends on this thread, and before the handle can be closed.
        let notice = self.notice.get_or_insert_with(|| unsafe { DeathNotice::arm(word) });
        // A watcher finds the dead by itself.
        let listened = (span > RECHECK).then(|| notice.listen(&slot.state, expected, span, end));
        let wake = match listened.flatten() {
            Some(Heard::Death) => return Alarm::Death,
            Some(Heard::Own(wake)) => wake,
            None => slot.futex().wait_at_most(expected, span, end),
        };
        match wake {
            Wake::TimedOut => Alarm::Deadline,
            _ if end.is_some_and(Deadline::has_passed) => Alarm::Deadline,
            Wake::Elapsed => Alarm::Timer,
            _ => Alarm::Call,
        }
    }

    fn unless_quiet(&mut self, sweep: impl FnOnce() -> Result<(), Errno>) -> Result<(), Errno> {
        let presence = self.pool.host;
        if self.closes.is_none() && self.spent >= WORTH_A_WATCH {
            self.spent = 0;
            self.closes =
                presence.descriptor.checked().and_then(|file| CloseWatch::new(&file)).ok();
        }
        let is_quiet = self.closes.as_ref().is_some_and(CloseWatch::is_quiet);
        let digest = self.digest();
        let is_same = is_quiet && self.vouched_for == Some(digest);
        self.quiet_rechecks = if is_same { self.quiet_rechecks + 1 } else { 0 };
        // The kernel reports a close before it drops the locks, and may be preempted in between. So
        // sweeps go on, at the 1st, 8th, 64th, ... quiet recheck.
        if is_same && 8u64.pow(self.quiet_rechecks.ilog(8)) != self.quiet_rechecks {
            return Ok(());
        }
        let (start, indirect) = (clock::now(), presence.indirect_verdicts());
        sweep()?;
        let cost = clock::now() - start;
        self.spent = if cost < COSTLY { 0 } else { self.spent + cost };
        self.vouched_for = (presence.indirect_verdicts() == indirect).then_some(digest);
        Ok(())
    }

    fn gives_up(&mut self) -> bool {
        let file = self.pool.host;
        // A name that was removed on purpose is not made again before a waiter's turn.
        let is_free_to_go = || !file.is_detached() || file.descriptor.has_the_name().is_some();
        file.standing() == Standing::Lost && is_free_to_go()
    }
}
