//! Upgradable reads.

use std::rc::Rc;

use parkline::raw::rwlock::{Kind, RwLock};
use parkline::sys::futex::Scope::Private;
use parkline::sys::model::{Thread, Timing, check, check_fresh, deadline, spawn};

use self::Step::*;
use crate::support::{Counter, OVERDUE};

type Shared = (RwLock, Counter);

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Read,
    Write,
    TimedWrite,
    Upgrade,
    TimedUpgrade,
    TryUpgrade,
    /// Writes, and then keeps an upgradable hold.
    Downgrade,
}

/// Returns how many writes it made.
fn run(shared @ (lock, data): &Shared, step: Step) -> u32 {
    let is_taken = match step {
        Read => lock.read(None).is_ok(),
        Write | Downgrade => lock.write(None).is_ok(),
        TimedWrite => lock.write(Some(deadline())).is_ok(),
        Upgrade | TimedUpgrade => lock.read_upgradable(None).is_ok(),
        TryUpgrade => lock.try_read_upgradable(),
    };
    if !is_taken {
        assert!(matches!(step, TimedWrite | TryUpgrade));
        return 0;
    }
    let seen = data.get();
    match step {
        Read | Write | TimedWrite => {
            (step != Read).then(|| data.add());
            lock.unlock().unwrap();
            (step != Read).into()
        }
        Downgrade => {
            data.add();
            lock.downgrade_to_upgradable();
            1 + upgrade(shared, TryUpgrade, seen + 1)
        }
        _ => upgrade(shared, step, seen),
    }
}

/// Ends an upgradable hold under which the data was `seen`.
fn upgrade((lock, data): &Shared, step: Step, seen: u32) -> u32 {
    let is_upgraded = match step {
        TryUpgrade => lock.try_upgrade(),
        _ => lock.upgrade((step == TimedUpgrade).then(deadline)).is_ok(),
    };
    assert_eq!(data.get(), seen, "a writer came in between");
    if is_upgraded {
        data.add();
        lock.unlock_write();
    } else {
        assert!(step != Upgrade);
        lock.unlock_upgradable().unwrap();
    }
    is_upgraded.into()
}

/// The main thread has the upgradable hold when the `others` start, and ends it by `own`.
fn race(preemptions: usize, is_biased: bool, own: Step, others: &'static [Step]) {
    let check = if others.len() == 1 { check } else { check_fresh };
    for kind in [Kind::PreferReaders, Kind::PreferWriters, Kind::PhaseFair] {
        check(preemptions, Timing { biases: is_biased, ..OVERDUE }, move || {
            let shared = Rc::new((RwLock::new(kind, Private), Counter::default()));
            let (lock, data) = &*shared;
            run(&shared, Read);
            lock.read_upgradable(None).unwrap();
            let start = |&step| {
                let copy = shared.clone();
                spawn(move || run(&copy, step))
            };
            let threads: Vec<_> = others.iter().map(start).collect();
            let writes = upgrade(&shared, own, 0);
            let writes = writes + threads.into_iter().map(Thread::join).sum::<u32>();
            assert_eq!(data.get(), writes);
            assert!(!lock.is_locked());
            assert_eq!(run(&shared, TryUpgrade), 1);
        });
    }
}

#[test]
fn an_upgrade_waits_for_readers_and_lets_no_writer_in() {
    for is_biased in [false, true] {
        race(3, is_biased, Upgrade, &[Read]);
        race(if is_biased { 1 } else { 2 }, is_biased, Upgrade, &[Read, Write]);
    }
}

#[test]
fn an_upgrade_that_fails_keeps_its_hold_and_strands_nobody() {
    race(2, false, TimedUpgrade, &[Read, Write]);
    race(2, true, TryUpgrade, &[Read, Write]);
}

#[test]
fn a_writer_that_gives_up_does_not_strand_an_upgrade() {
    race(2, false, Upgrade, &[Read, TimedWrite]);
}

#[test]
fn upgradable_readers_take_turns() {
    race(3, false, Upgrade, &[Upgrade]);
    race(2, false, Upgrade, &[Upgrade, Upgrade]);
    race(2, false, TryUpgrade, &[Downgrade, Upgrade]);
}
