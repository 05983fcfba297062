//! Owned permits.

use std::rc::Rc;

use parkline::arch::Ordering::{Acquire, Release};
use parkline::arch::{AtomicU32, AtomicU64};
use parkline::permits::pool::{Control, Grant, Hints, Holder, Liveness, PATROL, Pool};
use parkline::sys::Errno;
use parkline::sys::model::{self, Thread, Timing, check, rescues, spawn, wake_calls};

use crate::support::Counter;

const A: Holder = Holder(2);
const B: Holder = Holder(3);
const C: Holder = Holder(4);

/// The flag that a waiter sets in `Control::signal`.
const SLEEPERS: u32 = 1;

/// Every look at the clock finds a patrol due.
fn patrolling() -> Timing {
    Timing { tick: PATROL, ..Timing::default() }
}

/// The file, and what the kernel knows of its holders.
struct World {
    control: Control,
    words: Vec<AtomicU64>,
    /// The data that each permit guards.
    guarded: Vec<Counter>,
    /// One bit for each living holder.
    living: AtomicU32,
}

impl Liveness for World {
    fn is_alive(&self, holder: Holder) -> Result<bool, Errno> {
        Ok(self.living.load(Acquire) & 1 << holder.0 != 0)
    }
}

/// A process with a handle.
struct Process {
    world: Rc<World>,
    holder: Holder,
    hints: Hints,
}

impl World {
    /// The counters are about to wrap.
    fn new(permits: usize) -> Rc<Self> {
        Rc::new(Self {
            control: Control {
                signal: AtomicU32::new(u32::MAX - 1),
                sweeps: AtomicU32::new(u32::MAX),
            },
            words: (0..permits).map(|_| AtomicU64::new(0)).collect(),
            guarded: (0..permits).map(|_| Counter::default()).collect(),
            living: AtomicU32::new(0),
        })
    }

    fn join(self: &Rc<Self>, holder: Holder) -> Process {
        self.living.fetch_or(1 << holder.0, Release);
        Process { world: self.clone(), holder, hints: Hints::default() }
    }

    fn spawn<T: 'static>(self: &Rc<Self>, holder: Holder, body: fn(Process) -> T) -> Thread<T> {
        let process = self.join(holder);
        spawn(move || body(process))
    }
}

impl Process {
    fn pool(&self) -> Pool<'_, World> {
        let World { control, words, .. } = &*self.world;
        Pool { control, words, hints: &self.hints, liveness: &self.world }
    }

    fn acquire(&self) -> Grant {
        let grant = self.pool().acquire(self.holder, None).unwrap().unwrap();
        self.world.guarded[grant.index as usize].add();
        grant
    }

    fn release(&self, grant: Grant) {
        self.world.guarded[grant.index as usize].add();
        assert!(self.pool().release(self.holder, grant.index));
    }

    /// Returns whether it was told of a death.
    fn take_a_turn(self) -> bool {
        let grant = self.acquire();
        self.release(grant);
        grant.abandoned
    }

    fn die(self) {
        self.world.living.fetch_and(!(1 << self.holder.0), Release);
    }
}

#[test]
fn living_holders_exclude_each_other_and_lose_no_wake_up() {
    for polls in [0, 1] {
        check(2, Timing { polls, ..Timing::default() }, || {
            let world = World::new(1);
            let first = world.join(A);
            let grant = first.acquire();
            let others = [B, C].map(|holder| world.spawn(holder, Process::take_a_turn));
            first.release(grant);
            assert_eq!(others.map(Thread::join), [false; 2]);
            assert_eq!((world.guarded[0].get(), rescues()), (6, 0));
        });
    }
}

#[test]
fn clearing_a_killed_waiters_flag_strands_no_new_sleeper() {
    check(2, Timing::default(), || {
        let world = World::new(1);
        let first = world.join(A);
        let grant = first.acquire();
        world.control.signal.fetch_or(SLEEPERS, Release);
        let barger = world.spawn(B, |process| {
            if let Some(grant) = process.pool().take(B) {
                process.release(grant);
            }
        });
        let waiter = world.spawn(C, |process| process.acquire());
        first.release(grant);
        barger.join();
        waiter.join();
        assert_eq!(rescues(), 0);
    });
}

#[test]
fn two_releases_reach_two_waiters() {
    check(2, Timing::default(), || {
        let world = World::new(2);
        let first = world.join(A);
        let grants = [first.acquire(), first.acquire()];
        let others = [B, C].map(|holder| world.spawn(holder, |process| process.acquire().index));
        grants.into_iter().for_each(|grant| first.release(grant));
        assert_eq!(others.map(Thread::join).iter().sum::<u32>(), 1);
        assert_eq!(rescues(), 0);
    });
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    check(2, Timing::default(), || {
        let world = World::new(1);
        let first = world.join(A);
        let grant = first.acquire();
        let impatient = world.spawn(B, |process| {
            if let Some(grant) = process.pool().acquire(B, Some(model::deadline())).unwrap() {
                process.release(grant);
            }
        });
        let patient = world.spawn(C, Process::take_a_turn);
        first.release(grant);
        impatient.join();
        assert_eq!((patient.join(), rescues()), (false, 0));
    });
}

#[test]
fn a_dead_holders_permit_comes_back_exactly_once() {
    check(2, patrolling(), || {
        let world = World::new(1);
        let victim = world.join(A);
        victim.acquire();
        let other = world.spawn(B, Process::take_a_turn);
        let survivor = world.join(C);
        victim.die();
        assert_ne!(survivor.take_a_turn(), other.join(), "exactly one is told");
        assert_eq!(world.guarded[0].get(), 5);
    });
}

#[test]
fn a_holder_that_joins_releases_and_exits_during_a_sweep_is_not_reported_dead() {
    check(4, patrolling(), || {
        let world = World::new(1);
        let (sweeper, copy) = (world.join(A), world.clone());
        let brief = spawn(move || {
            let process = copy.join(B);
            process.release(process.acquire());
            process.die();
        });
        sweeper.pool().sweep().unwrap();
        brief.join();
        assert!(!sweeper.take_a_turn());
    });
}

#[test]
fn a_waiter_killed_just_after_its_wake_up_strands_nobody() {
    use parkline::sys::futex::{Futex, Scope, Wake};
    check(2, patrolling(), || {
        let world = World::new(1);
        let first = world.join(A);
        let grant = first.acquire();
        let victim = world.spawn(B, |process| {
            let signal = &process.world.control.signal;
            let expected = signal.fetch_or(SLEEPERS, Release) | SLEEPERS;
            let woken = Futex::new(signal, Scope::Shared).wait(expected, Some(model::deadline()));
            process.die();
            woken == Wake::Woken
        });
        let survivor = world.spawn(C, Process::take_a_turn);
        first.release(grant);
        let took_the_wake_up = victim.join();
        assert!(!survivor.join());
        assert!(took_the_wake_up || rescues() == 0);
    });
}

#[test]
fn releases_stop_calling_the_kernel_once_the_waiters_have_gone() {
    check(1, Timing::default(), || {
        let world = World::new(1);
        let process = world.join(A);
        let grant = process.acquire();
        assert_eq!(process.pool().acquire(A, Some(model::deadline())), Ok(None));
        process.release(grant);
        let calls = wake_calls();
        process.take_a_turn();
        assert_eq!(wake_calls(), calls);
    });
}
