//! Fair unlocking, of the mutex and of the rwlock.

use std::rc::Rc;

use parkline::raw::mutex::Mutex;
use parkline::raw::rwlock::{Kind, RwLock};
use parkline::sys::futex::Scope::Private;
use parkline::sys::model::{Timing, check_fresh, deadline, spawn};

use crate::support::{Counter, await_sleepers};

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
    unlock: |lock| lock.unlock_upgradable().unwrap(),
    unlock_fair: |lock| lock.unlock_upgradable_fair().unwrap(),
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
            await_sleepers();
            let (lock, turns) = &*shared;
            (self.unlock_fair)(lock);
            (self.lock)(lock);
            assert_eq!(turns.get(), 1, "the sleeper was overtaken");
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
fn a_fair_write_unlock_lets_sleeping_readers_in_and_strands_none_that_give_up() {
    for (way, is_timed) in
        [(&WRITE, true), (&WRITE_AMONG_READERS, true), (&WRITE_AMONG_READERS, false)]
    {
        check_fresh(3, Timing::default(), move || {
            let shared = way.held();
            let copy = shared.clone();
            let reader = spawn(move || {
                if copy.0.read(is_timed.then(deadline)).is_ok() {
                    copy.1.add();
                    copy.0.unlock_read().unwrap();
                }
            });
            if !is_timed {
                await_sleepers();
            }
            (way.unlock_fair)(&shared.0);
            (way.lock)(&shared.0);
            assert!(is_timed || shared.1.get() == 1, "the reader was overtaken");
            (way.unlock)(&shared.0);
            reader.join();
        });
    }
}
