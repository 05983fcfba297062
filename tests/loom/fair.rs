//! Fair unlocking, of the mutex and of the rwlock.
//!
//! The model's clock moves only when a nap runs out. So a thread that overtakes a sleeper without
//! moving it has ignored the sleeper's reservation.

use std::rc::Rc;

use parkline::arch::AtomicU32;
use parkline::raw::mutex::Mutex;
use parkline::raw::rwlock::{Kind, RwLock};
use parkline::raw::spin::GRACE;
use parkline::sys::clock::now;
use parkline::sys::futex::Futex;
use parkline::sys::futex::Scope::Private;
use parkline::sys::model::{Timing, check_fresh, deadline, spawn};

use crate::support::Counter;

/// One way to hold a lock alone.
struct Way<Lock> {
    new: fn() -> Lock,
    lock: fn(&Lock),
    lock_in_time: fn(&Lock) -> bool,
    unlock: fn(&Lock),
    unlock_fair: fn(&Lock),
}

const MUTEX: Way<Mutex> = Way {
    new: Mutex::new,
    lock: Mutex::lock,
    lock_in_time: |mutex| mutex.lock_until(deadline()),
    unlock: Mutex::unlock,
    unlock_fair: Mutex::unlock_fair,
};

const WRITE: Way<RwLock> = Way {
    new: || RwLock::new(Kind::PhaseFair, Private),
    lock: |lock| lock.write(None).unwrap(),
    lock_in_time: |lock| lock.write(Some(deadline())).is_ok(),
    unlock: RwLock::unlock_write,
    unlock_fair: |lock| {
        lock.reserve_for_sleeper();
        lock.unlock_write();
    },
};

const WRITE_AMONG_READERS: Way<RwLock> =
    Way { new: || RwLock::new(Kind::PreferReaders, Private), ..WRITE };

const UPGRADABLE: Way<RwLock> = Way {
    lock: |lock| lock.read_upgradable(None).unwrap(),
    lock_in_time: |lock| lock.read_upgradable(Some(deadline())).is_ok(),
    unlock: RwLock::unlock_upgradable,
    unlock_fair: RwLock::unlock_upgradable_fair,
    ..WRITE
};

impl<Lock> Way<Lock> {
    fn held(&self) -> Rc<(Lock, Counter)> {
        let shared = Rc::new(((self.new)(), Counter::default()));
        (self.lock)(&shared.0);
        shared
    }

    fn sleeper_goes_first(&'static self) {
        check_fresh(3, Timing::default(), move || {
            let shared = self.held();
            let copy = shared.clone();
            let sleeper = spawn(move || {
                (self.lock)(&copy.0);
                copy.1.add();
                (self.unlock)(&copy.0);
            });
            // This ends only once the other thread sleeps.
            Futex::new(&AtomicU32::new(0), Private).wait_at_most(0, 1, None);
            let (start, (lock, turns)) = (now(), &*shared);
            (self.unlock_fair)(lock);
            (self.lock)(lock);
            assert!(turns.get() == 1 || now() - start >= GRACE, "the sleeper was overtaken");
            (self.unlock)(lock);
            sleeper.join();
        });
    }

    /// One waiter may give up at any time, also when the lock is reserved for it.
    fn strands_nobody(&'static self) {
        check_fresh(2, Timing::default(), move || {
            let shared = self.held();
            let run = move |(lock, turns): &(Lock, Counter), is_timed: bool| {
                if !is_timed {
                    (self.lock)(lock);
                } else if !(self.lock_in_time)(lock) {
                    return 0;
                }
                turns.add();
                (self.unlock_fair)(lock);
                1
            };
            let [timed, untimed] = [true, false].map(|is_timed| {
                let copy = shared.clone();
                spawn(move || run(&copy, is_timed))
            });
            (self.unlock_fair)(&shared.0);
            let turns = run(&shared, false) + timed.join() + untimed.join();
            assert_eq!(shared.1.get(), turns);
        });
    }
}

#[test]
fn a_mutex_goes_to_its_sleeper() {
    MUTEX.sleeper_goes_first();
}

#[test]
fn a_write_hold_goes_to_its_sleeper() {
    WRITE.sleeper_goes_first();
    WRITE_AMONG_READERS.sleeper_goes_first();
}

#[test]
fn an_upgradable_hold_goes_to_its_sleeper() {
    UPGRADABLE.sleeper_goes_first();
}

#[test]
fn fair_unlocks_strand_nobody() {
    MUTEX.strands_nobody();
    WRITE.strands_nobody();
    UPGRADABLE.strands_nobody();
}

#[test]
fn a_turn_for_a_waiter_that_never_returns_lapses() {
    check_fresh(2, Timing::default(), || {
        let mutex = Mutex::deserted();
        mutex.lock();
        let start = now();
        mutex.unlock_fair();
        mutex.lock();
        assert_eq!(now() - start, GRACE);
    });
}
