//! Upgradable reads, fair unlocking, and the rest of what parking_lot's users expect.
#![cfg(not(loom))]

mod support;

use std::cell::Cell;
use std::panic::{catch_unwind, resume_unwind};
use std::thread;
use std::time::{Duration, Instant};

use parkline::{RwLockUpgradableReadGuard as Upgradable, *};
use support::watchdog;

const SHORT: Duration = Duration::from_millis(5);
const KINDS: [RwLockKind; 3] =
    [RwLockKind::PhaseFair, RwLockKind::PreferReaders, RwLockKind::PreferWriters];

fn elsewhere<R: Send>(body: impl FnOnce() -> R + Send) -> R {
    thread::scope(|scope| scope.spawn(body).join().unwrap())
}

/// Whether another thread could take a read, an upgradable and a write hold.
fn admits<T: Send + Sync>(lock: &RwLock<T>) -> [bool; 3] {
    elsewhere(|| {
        let read = lock.try_read().is_some();
        let upgradable = lock.try_upgradable_read().is_some();
        [read, upgradable, lock.try_write().is_some()]
    })
}

#[test]
fn each_hold_admits_what_it_should_after_every_change() {
    let _watchdog = watchdog();
    let lock = RwLock::new(());
    let guard = lock.upgradable_read();
    assert_eq!(admits(&lock), [true, false, false]);
    assert!(lock.is_locked() && !lock.is_locked_exclusive());
    let guard = Upgradable::upgrade(guard);
    assert_eq!(admits(&lock), [false; 3]);
    let guard = RwLockWriteGuard::downgrade_to_upgradable(guard);
    assert_eq!(admits(&lock), [true, false, false]);
    let guard = Upgradable::downgrade(guard);
    assert_eq!(admits(&lock), [true, true, false]);
    drop(guard);
    assert_eq!(admits(&lock), [true; 3]);
}

#[test]
fn an_upgrade_that_gives_up_keeps_its_hold() {
    let _watchdog = watchdog();
    // So many reads make the next one use the thread's slot.
    for earlier_reads in [0, 2_000] {
        let lock = RwLock::new(());
        (0..earlier_reads).for_each(|_| drop(lock.read()));
        let (reading, guard) = (lock.read(), lock.upgradable_read());
        let guard = Upgradable::try_upgrade(guard).unwrap_err();
        let end = Instant::now() + SHORT;
        let guard = Upgradable::try_upgrade_until(guard, end).unwrap_err();
        assert!(Instant::now() >= end);
        drop(reading);
        assert_eq!(admits(&lock), [true, false, false]);
        assert!(elsewhere(|| lock.try_upgradable_read_for(SHORT).is_none()));
        assert!(Upgradable::try_upgrade_for(guard, Duration::ZERO).is_ok());
        assert!(lock.try_upgradable_read_for(Duration::ZERO).is_some());
    }
}

#[test]
fn a_thread_that_waits_for_the_upgradable_hold_keeps_nobody_out() {
    let _watchdog = watchdog();
    let lock = RwLock::new(0);
    thread::scope(|scope| {
        let guard = lock.upgradable_read();
        scope.spawn(|| assert_eq!(*lock.upgradable_read(), 1));
        thread::sleep(SHORT);
        drop(lock.read());
        *Upgradable::upgrade(guard) = 1;
    });
}

#[test]
fn no_write_comes_between_a_read_and_its_upgrade() {
    let _watchdog = watchdog();
    for kind in KINDS {
        let (lock, start) = (RwLock::from_raw(RawRwLock::new(kind), 0), Instant::now());
        // Each returns how much it added.
        let step = |id: u64, round: u64| {
            let timeout = Duration::from_micros(round * 7 % 200);
            let linger = || round.is_multiple_of(16).then(|| thread::sleep(timeout));
            if id < 2 {
                (0..50).for_each(|_| drop(lock.read()));
                let mut guard = lock.read();
                linger();
                RwLockReadGuard::bump(&mut guard);
                return None;
            }
            let (seen, mut guard) = if id == 2 {
                let guard = lock.write();
                (*guard, guard)
            } else if id == 3 {
                let guard = lock.try_upgradable_read_for(timeout)?;
                (*guard, Upgradable::try_upgrade_for(guard, timeout).ok()?)
            } else {
                let mut guard = lock.upgradable_read();
                linger();
                Upgradable::bump(&mut guard);
                (*guard, Upgradable::upgrade(guard))
            };
            linger();
            *guard = seen + 1;
            match round % 3 {
                0 => RwLockWriteGuard::unlock_fair(guard),
                1 => assert_eq!(*RwLockWriteGuard::downgrade_to_upgradable(guard), seen + 1),
                _ => {}
            }
            Some(())
        };
        let goes_on = |&round: &u64| round < 50 || start.elapsed() < Duration::from_millis(500);
        let run = |id| (0..).take_while(goes_on).filter_map(|round| step(id, round)).count();
        let writes: usize = thread::scope(|scope| {
            let threads: Vec<_> = (0..6).map(|id| scope.spawn(move || run(id))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        assert_eq!(lock.try_write().as_deref(), Some(&writes));
    }
}

/// Holds `guard` but for its `bump`s, until `visit` has got in from another thread.
fn bump_until<Guard>(mut guard: Guard, bump: fn(&mut Guard), visit: impl FnOnce() + Send) {
    thread::scope(|scope| {
        let visitor = scope.spawn(visit);
        while !visitor.is_finished() {
            thread::sleep(Duration::from_millis(1));
            bump(&mut guard);
        }
    });
}

/// Who goes first depends on time, so the loom models check that.
#[test]
fn a_bump_lets_a_waiter_in() {
    let _watchdog = watchdog();
    let (mutex, reentrant) = (const_mutex(0), const_reentrant_mutex(Cell::new(0)));
    bump_until(mutex.lock(), MutexGuard::bump, || *mutex.lock() += 1);
    bump_until(reentrant.lock(), ReentrantMutexGuard::bump, || reentrant.lock().set(1));
    assert_eq!((mutex.into_inner(), reentrant.into_inner().get()), (1, 1));

    let lock = const_rwlock(0);
    let (read, write) = (|| drop(lock.read()), || *lock.write() += 1);
    let upgrade = || lock.upgradable_read().with_upgraded(|count| *count += 1);
    bump_until(lock.write(), RwLockWriteGuard::bump, read);
    bump_until(lock.write(), RwLockWriteGuard::bump, write);
    bump_until(lock.write(), RwLockWriteGuard::bump, upgrade);
    bump_until(lock.upgradable_read(), Upgradable::bump, write);
    bump_until(lock.upgradable_read(), Upgradable::bump, upgrade);
    bump_until(lock.read(), RwLockReadGuard::bump, upgrade);
    (0..2_000).for_each(|_| read());
    bump_until(lock.read(), RwLockReadGuard::bump, write);
    assert_eq!(lock.into_inner(), 6);
}

#[test]
fn a_once_shows_how_far_it_has_got() {
    let _watchdog = watchdog();
    let once = Once::new();
    for expected in [OnceState::New, OnceState::Poisoned] {
        assert_eq!(once.state(), expected);
        let fail = |found| resume_unwind(Box::new([found, once.state()]));
        let states = catch_unwind(|| once.call_once_force(fail)).unwrap_err();
        assert_eq!(states.downcast_ref(), Some(&[expected, OnceState::InProgress]));
    }
    once.call_once(|| {});
    once.call_once_force(|_| unreachable!());
    assert_eq!((once.state(), size_of::<Once>()), (OnceState::Done, 4));
}

#[test]
fn an_rwlock_that_moves_while_it_is_read_keeps_writers_out() {
    let lock = RwLock::new(());
    (0..2000).for_each(|_| drop(lock.read()));
    std::mem::forget(lock.read());
    let moved = std::hint::black_box(Box::new(lock));
    assert!(moved.is_locked() && moved.try_write().is_none());
    // SAFETY: this releases the hold whose guard was forgotten.
    unsafe { moved.force_unlock_read() };
    assert!(moved.try_write().is_some());
}
