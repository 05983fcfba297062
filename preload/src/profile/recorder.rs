//! The steps of recording, for one thread.

use core::sync::atomic::Ordering::Relaxed;

use parkline::sys::clock::{self, MICROSECOND, Nanos};
use parkline::trace::{Claim, Id, Key, Kind, Place, Thread, Trace, mix};

use super::unwind::Frame;
use super::{Object, attach, modules, names, order};

/// For this long, a call from the same place at the same depth is taken to have the same stack.
const STACK_LIFE: Nanos = 200 * MICROSECOND;
/// A thread that releases one lock more often than this is blamed for several holds at once.
const BLAME_INTERVAL: Nanos = 50 * MICROSECOND;

#[derive(Clone, Copy)]
pub struct Recorder {
    pub trace: &'static Trace,
    pub thread: &'static Thread,
}

impl Recorder {
    #[inline(always)]
    pub fn current() -> Option<Self> {
        attach::current().map(|(trace, thread)| Self { trace, thread })
    }

    pub fn is(self, other: Self) -> bool {
        core::ptr::eq(self.thread, other.thread)
    }

    #[inline(always)]
    pub fn key(self, object: Object) -> Key {
        let (space, address) = match object.is_shared {
            false => (self.thread.process.load(Relaxed), object.address as u64),
            true => match names::of(object) {
                0 => (attach::family(), object.address as u64),
                name => (0, name.into()),
            },
        };
        Key::new(object.kind, space, address)
    }

    /// The record of a lock, or 0 if there is no room.
    pub fn lock(self, key: Key, address: u64, name: Id) -> Id {
        self.trace.locks.intern(key.0, |lock| {
            lock.key.store(key.0, Relaxed);
            lock.address.store(address, Relaxed);
            lock.name.store(name, Relaxed);
            lock.pid.store(self.thread.pid.load(Relaxed), Relaxed);
            lock.place.store(modules::place(self.trace, address).0, Relaxed);
        })
    }

    /// The caller's stack, and whether it is an earlier call's.
    fn stack(self, caller: Frame, now: Nanos) -> (Id, bool) {
        let scratch = &self.thread.scratch;
        let call = mix(mix(0, caller.pc as u64), caller.sp as u64);
        let recent = &scratch.recent[(call >> 32) as usize % scratch.recent.len()];
        let is_fresh = recent.caller.load(Relaxed) == call
            && now.wrapping_sub(recent.taken_at.load(Relaxed)) < STACK_LIFE;
        if !is_fresh {
            recent.stack.store(caller.record(self.trace, scratch), Relaxed);
            recent.caller.store(call, Relaxed);
            recent.taken_at.store(now, Relaxed);
        }
        (recent.stack.load(Relaxed), is_fresh)
    }

    #[inline(always)]
    pub fn is_waiting(self) -> bool {
        self.thread.wait.since.load(Relaxed) != 0
    }

    /// True if the stack is an earlier call's.
    pub fn begin_wait(self, object: Object, needs: Option<(Claim, usize)>, caller: Frame) -> bool {
        let (wait, key, now) = (&self.thread.wait, self.key(object), clock::now());
        if self.is_waiting() {
            // This is a signal handler, and the wait that it interrupted is cut short.
            self.trace.end_wait(self.thread, now, true);
        }
        let (stack, is_sampled) = self.stack(caller, now);
        let (claim, address) = needs.unwrap_or((Claim(0), 0));
        wait.key.store(key.0, Relaxed);
        wait.needs.store(claim.0, Relaxed);
        wait.needs_address.store(address as u64, Relaxed);
        wait.lock.store(self.lock(key, object.address as u64, names::of(object)), Relaxed);
        wait.stack.store(stack, Relaxed);
        self.trace.begin_wait(self.thread, now);
        is_sampled
    }

    /// Gives a wait that turned out long a stack of its own.
    pub fn correct_stack(self, caller: Frame, now: Nanos) {
        let wait = &self.thread.wait;
        if now.wrapping_sub(wait.since.load(Relaxed)) >= STACK_LIFE {
            wait.stack.store(self.stack(caller, now).0, Relaxed);
        }
    }

    #[inline(never)]
    pub fn end_wait(self, gave_up: bool) {
        self.trace.end_wait(self.thread, clock::now(), gave_up);
    }

    #[inline(always)]
    pub fn took(self, object: Object, claim: Claim, insisted: bool, caller: Frame) {
        let (address, site) = (object.address as u64, caller.pc as u64);
        if object.kind == Kind::Semaphore {
            let taker = self.trace.taker(claim.key());
            taker.key.store(claim.0, Relaxed);
            taker.address.store(address, Relaxed);
            taker.site.store(site, Relaxed);
            taker.tid.store(self.thread.tid.load(Relaxed), Relaxed);
            return;
        }
        if self.trace.records_order.load(Relaxed) != 0 {
            order::took(self, object, claim, insisted, caller);
        }
        if !self.thread.hold(claim, address, site) {
            self.trace.dropped.holds.fetch_add(1, Relaxed);
        }
    }

    /// True if some thread was known to hold the lock.
    #[inline(always)]
    pub fn releasing(self, object: Object) -> bool {
        let (key, Object { address, checks_owner, .. }) = (self.key(object), object);
        let site = match object.kind {
            Kind::Semaphore => Some(0),
            _ => self
                .thread
                .let_go(key)
                .or_else(move || self.find_holder(key, address, checks_owner)),
        };
        if self.trace.is_wanted(key) && (site.is_some() || !checks_owner) {
            self.take_blame(key, site.unwrap_or(0));
        }
        site.is_some()
    }

    /// For a lock that is not on this thread's list: it may be releasing it for another.
    #[cold]
    fn find_holder(self, key: Key, address: usize, checks_owner: bool) -> Option<u64> {
        let count_down = |count: u32| count.checked_sub(1);
        let holder = |(_, _, thread): (_, _, &Thread)| thread.take_away(key);
        // The other readers of an unlisted read lock must keep their holds.
        let is_unlisted = self.thread.unlisted.load(Relaxed) != 0 && key.kind() == Kind::RwLock;
        let searches = !checks_owner && !is_unlisted;
        let site = searches.then(|| self.trace.live_threads().find_map(holder)).flatten();
        if site.is_none() {
            let _ = self.thread.unlisted.fetch_update(Relaxed, Relaxed, count_down);
        } else if let Some(lock) = self.trace.locks.get(self.lock(key, address as u64, 0)) {
            lock.handed_over.store(1, Relaxed);
        }
        site
    }

    /// Books to this stack the time that others have waited since a holder last did so.
    #[inline(never)]
    fn take_blame(self, key: Key, site: u64) {
        let (trace, scratch, now) = (self.trace, &self.thread.scratch, clock::now());
        if scratch.blamed_for.load(Relaxed) == key.0
            && now.wrapping_sub(scratch.blamed_at.load(Relaxed)) < BLAME_INTERVAL
        {
            return;
        }
        scratch.blamed_for.store(key.0, Relaxed);
        scratch.blamed_at.store(now, Relaxed);
        let id = trace.locks.find(key.0);
        let span = trace.locks.get(id).map_or(0, |lock| trace.settle(lock, now));
        if span == 0 {
            return;
        }
        let caller = Frame::caller();
        let stack = match span < STACK_LIFE {
            true => self.stack(caller, now).0,
            false => caller.record(trace, scratch),
        };
        let taken_at = if site == 0 { Place(0) } else { modules::place(trace, site) };
        trace.blame(id, stack, taken_at, span);
    }
}
