//! What one thread writes to the trace.

use core::sync::atomic::Ordering::Relaxed;

use parkline::sys::clock::{self, MICROSECOND, Nanos};
use parkline_trace::{Claim, Id, Key, Kind, Place, Space, TICK, Thread, Trace, mix};

use crate::object::Object;
use crate::unwind::Caller;
use crate::{attach, modules, names};

/// For this long, a call from the same place at the same depth is taken to have the same stack.
const STACK_LIFE: Nanos = 1000 * MICROSECOND;
/// A call that keeps coming gets one more such life for so many renewals, up to a limit. One that
/// finds the same stack again doubles its lives.
const RENEWALS: u32 = 4;
const MAX_LIVES: u32 = 16;
/// A thread that releases one lock more often than this is blamed for several holds at once.
const BLAME_INTERVAL: Nanos = 50 * MICROSECOND;

/// A hold of this length may have kept a condvar's waiters from coming back.
const LONG_HOLD: Nanos = 2 * TICK;

/// What a thread is about to wait for.
#[derive(Clone, Copy)]
pub struct Wait {
    pub object: Object,
    /// The lock that it cannot go on without, and its address.
    pub needs: Option<(Claim, usize)>,
    pub has_deadline: bool,
}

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

    /// False once a signal handler has forked, as the record is then the parent's.
    pub fn is_current(self) -> bool {
        Self::current().is_some_and(|now| core::ptr::eq(self.thread, now.thread))
    }

    #[inline(always)]
    pub fn records_order(self) -> bool {
        self.trace.header.records_order.load(Relaxed) != 0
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
        Key::new(object.kind, Space::new(space), address)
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

    /// The caller's stack, and whether it is an earlier call's, from at most so many `lives` ago.
    fn stack(self, caller: Caller, now: Nanos, lives: u32) -> (Id, bool) {
        let (scratch, caller) = (&self.thread.scratch, caller.frame());
        let call = mix(mix(0, caller.pc as u64), caller.sp as u64);
        let recent = scratch.recent_stack(call);
        let is_known = recent.caller.load(Relaxed) == call;
        let renewals = if is_known { recent.renewals.load(Relaxed) } else { 0 };
        let life = STACK_LIFE * Nanos::from((renewals / RENEWALS).clamp(1, lives));
        let is_fresh = is_known && now.wrapping_sub(recent.taken_at.load(Relaxed)) < life;
        if !is_fresh {
            let stack = caller.record(self.trace, scratch);
            let is_same = recent.stack.swap(stack, Relaxed) == stack;
            recent.caller.store(call, Relaxed);
            recent.taken_at.store(now, Relaxed);
            let gain = if is_same { renewals.max(RENEWALS) } else { 1 };
            recent.renewals.store(renewals.saturating_add(gain), Relaxed);
        }
        (recent.stack.load(Relaxed), is_fresh)
    }

    /// True if the stack is an earlier call's.
    pub fn begin_wait(self, wait: Wait, caller: Caller) -> bool {
        let (Wait { object, needs, has_deadline }, record) = (wait, &self.thread.wait);
        let (key, now) = (self.key(object), clock::now());
        self.trace.header.advance(now);
        if record.start().is_some() {
            // This is a signal handler, and the wait that it interrupted is cut short.
            self.trace.end_wait(self.thread, now, true);
        }
        let (stack, is_stack_reused) = self.stack(caller, now, MAX_LIVES);
        let (claim, address) = needs.unwrap_or((Claim(0), 0));
        let lock = match object.kind {
            Kind::Thread => 0,
            _ => self.lock(key, object.address as u64, names::of(object)),
        };
        record.key.store(key.0, Relaxed);
        record.needs.store(claim.0, Relaxed);
        record.needs_address.store(address as u64, Relaxed);
        record.lock.store(lock, Relaxed);
        record.stack.store(stack, Relaxed);
        record.is_open.store((has_deadline || object.is_shared).into(), Relaxed);
        self.trace.begin_wait(self.thread, self.trace.weigh(self.thread, lock, now));
        is_stack_reused
    }

    /// Gives a wait that turned out long a stack of its own.
    pub fn correct_stack(self, caller: Caller, now: Nanos) {
        let wait = &self.thread.wait;
        if wait.start().is_some_and(|start| now.saturating_sub(start.time()) >= STACK_LIFE) {
            wait.stack.store(self.stack(caller, now, 1).0, Relaxed);
        }
    }

    #[inline(always)]
    pub fn took(self, object: Object, claim: Claim, caller: Caller) {
        let (address, site) = (object.address as u64, caller.site() as u64);
        if object.kind == Kind::Semaphore {
            let taker = self.trace.taker(claim.key());
            taker.key.store(claim.0, Relaxed);
            taker.address.store(address, Relaxed);
            taker.site.store(site, Relaxed);
            taker.tid.store(self.thread.tid.load(Relaxed), Relaxed);
            return;
        }
        self.hold(object, claim, site);
    }

    #[inline(always)]
    pub fn hold(self, object: Object, claim: Claim, site: u64) {
        let tick = self.trace.header.tick.load(Relaxed);
        if !self.thread.hold(claim, object.address as u64, site, tick) {
            self.trace.dropped.holds.fetch_add(1, Relaxed);
        }
    }

    /// To be called before an unlock. True if some thread was known to hold the lock.
    #[inline(always)]
    pub fn releasing(self, object: Object, caller: Caller) -> bool {
        let (key, Object { address, checks_owner, .. }) = (self.key(object), object);
        let hold = self.thread.let_go(key).or_else(|| self.find_holder(key, address, checks_owner));
        let tick = self.trace.header.tick.load(Relaxed);
        let (site, since) = hold.unwrap_or((0, tick));
        if tick.wrapping_sub(since) >= LONG_HOLD {
            self.held_long(key, site, since, caller);
        }
        if self.is_news(key) && (hold.is_some() || !checks_owner) {
            self.take_blame(key, site, caller, clock::now());
        }
        hold.is_some()
    }

    /// A summary of the object's waiters and the tick, if it has waiters and [`is_news`](Self::is_news)
    /// has not seen just that.
    #[inline(always)]
    pub fn news(self, key: Key) -> Option<u64> {
        let demand = self.trace.demand(key)?;
        core::hint::cold_path();
        let state =
            (key.0 ^ self.trace.header.tick.load(Relaxed)).rotate_left(32) ^ u64::from(demand);
        (self.thread.scratch.last_release.load(Relaxed) != state).then_some(state)
    }

    /// True once for each piece of news. So a lock that changes hands quickly above its sleepers costs
    /// no look at the clock.
    #[inline(always)]
    pub fn is_news(self, key: Key) -> bool {
        self.news(key).map(|state| self.thread.scratch.last_release.store(state, Relaxed)).is_some()
    }

    /// For a lock that is not on this thread's list: it may be releasing it for another.
    #[cold]
    fn find_holder(self, key: Key, address: usize, checks_owner: bool) -> Option<(u64, Nanos)> {
        // It may be one that was struck out for room. Other readers of it must then keep their holds.
        let count_down = |count: u32| count.checked_sub(1);
        if self.thread.unlisted.fetch_update(Relaxed, Relaxed, count_down).is_ok() || checks_owner {
            return None;
        }
        let hold = self.trace.live_threads().find_map(|(_, _, thread)| thread.take_away(key));
        if hold.is_some()
            && let Some(lock) = self.trace.locks.get(self.lock(key, address as u64, 0))
        {
            lock.handed_over.store(1, Relaxed);
        }
        hold
    }

    /// Books to this stack the time that others have waited since a holder last did so. Returns it.
    #[inline(never)]
    pub fn take_blame(self, key: Key, site: u64, caller: Caller, now: Nanos) -> Nanos {
        let (trace, scratch) = (self.trace, &self.thread.scratch);
        if scratch.blamed_for.load(Relaxed) == key.0
            && now.wrapping_sub(scratch.blamed_at.load(Relaxed)) < BLAME_INTERVAL
        {
            return 0;
        }
        scratch.blamed_for.store(key.0, Relaxed);
        scratch.blamed_at.store(now, Relaxed);
        let id = trace.locks.find(key.0);
        let span = trace.locks.get(id).map_or(0, |lock| trace.settle(lock, now));
        self.blame(id, span, site, caller, now);
        span
    }

    fn blame(self, lock: Id, span: Nanos, site: u64, caller: Caller, now: Nanos) {
        if span == 0 {
            return;
        }
        // The span is summed over the waiters. A hold that was long by itself gets a stack of its own.
        let stack = match span / self.trace.locks.get(lock).map_or(1, |it| it.waiters().max(1)) {
            ..STACK_LIFE => self.stack(caller, now, MAX_LIVES).0,
            _ => caller.frame().record(self.trace, &self.thread.scratch),
        };
        let taken_at = || if site == 0 { Place(0) } else { modules::place(self.trace, site) };
        let call = mix(mix(0, attach::family().into()), site);
        self.trace.blame(lock, stack, call, taken_at, span);
    }

    /// A condvar takes its mutex back out of the recorder's sight. So the holder of a mutex tells the
    /// waiters that have been signalled for how long it has kept them, and takes the blame.
    #[cold]
    fn held_long(self, mutex: Key, site: u64, since: Nanos, caller: Caller) {
        let Some(cond) = self.trace.locks.get(self.trace.signalled(mutex).load(Relaxed)) else {
            return;
        };
        let wakeups = &cond.wakeups;
        let count = cond.waiters().min(wakeups.count.load(Relaxed).into());
        if count == 0 || cond.mutex.load(Relaxed) != mutex.0 {
            return;
        }
        let now = clock::now();
        let delay = now.saturating_sub(wakeups.since.load(Relaxed).max(since + TICK));
        if delay >= TICK {
            let delay = delay.saturating_mul(count);
            wakeups.delay.fetch_add(delay, Relaxed);
            let id = self.lock(mutex, cond.mutex_address.load(Relaxed), 0);
            self.blame(id, delay, site, caller, now);
        }
    }
}
