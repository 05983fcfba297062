//! The typed API under contention, with timeouts short enough to race the wake-ups.
#![cfg(not(loom))]

mod support;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use parkline::lock_api::{self, RawMutexTimed};
use parkline::*;
use support::watchdog;

const THREADS: usize = 6;
const ROUNDS: usize = 2_000;

/// Runs `body` on [`THREADS`] threads at once, and adds up the results.
fn crowd(body: impl Fn(usize) -> usize + Sync) -> usize {
    let _watchdog = watchdog();
    let start = std::sync::Barrier::new(THREADS);
    let run = |id| {
        start.wait();
        body(id)
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|id| scope.spawn(move || run(id))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

/// Numbers [`ROUNDS`] rounds, or as many as a loaded machine manages in a second or two.
fn rounds() -> impl Iterator<Item = usize> {
    let start = Instant::now();
    (0..ROUNDS).take_while(move |&round| round < 50 || start.elapsed() < Duration::from_secs(1))
}

fn timeout(round: usize) -> Duration {
    Duration::from_micros(round as u64 * 7 % 200)
}

/// Now and then, stays for long enough that waiters sleep and time out.
fn linger(round: usize) {
    if round.is_multiple_of(32) {
        thread::sleep(Duration::from_micros(50));
    }
}

/// Adds one, in a way that loses counts unless the caller is alone.
fn add_slowly(count: &mut usize, round: usize) {
    let before = std::hint::black_box(*count);
    linger(round);
    *count = before + 1;
}

#[expect(clippy::boxed_local, reason = "the old box lives on, so the new one is elsewhere")]
fn moved<T>(old: Box<T>) -> Box<T> {
    Box::new(*old)
}

/// Also moves the lock between bouts, once it has had sleepers.
fn excludes<R: RawMutexTimed<Duration = Duration> + Sync>() {
    let (mut lock, mut expected) = (Box::new(lock_api::Mutex::<R, usize>::new(0)), 0);
    for _ in 0..2 {
        expected += crowd(|id| {
            let enter = |round| match id % 3 {
                0 => Some(lock.lock()),
                1 => lock.try_lock_for(timeout(round)),
                _ => lock.try_lock().or_else(|| lock.try_lock_for(Duration::MAX)),
            };
            rounds()
                .filter_map(|round| enter(round).map(|mut it| add_slowly(&mut it, round)))
                .count()
        });
        lock = moved(lock);
        assert_eq!(lock.try_lock().as_deref(), Some(&expected));
    }
}

#[test]
fn a_mutex_loses_no_update_and_no_waiter() {
    excludes::<RawMutex>();
}

#[test]
fn a_queue_lock_loses_no_update_and_no_waiter() {
    excludes::<RawQueueLock>();
}

fn isolates_writers(kind: RwLockKind) {
    let mut lock = Box::new(RwLock::from_raw(RawRwLock::new(kind), [0, 0]));
    let mut writes = 0;
    for _ in 0..2 {
        let write = |round: usize, timed| {
            let mut pair = if timed { lock.try_write_for(timeout(round))? } else { lock.write() };
            pair.iter_mut().for_each(|count| add_slowly(count, round));
            let written = *pair;
            assert!(!round.is_multiple_of(3) || *RwLockWriteGuard::downgrade(pair) == written);
            Some(())
        };
        let read = |round, timed| {
            let pair = if timed { lock.try_read_for(timeout(round))? } else { lock.read() };
            let first = std::hint::black_box(pair[0]);
            linger(round);
            assert_eq!(first, lock.read_recursive()[1]);
            // A run of reads, which biases the lock.
            (0..50).for_each(|_| drop(lock.read_recursive()));
            None
        };
        writes += crowd(|id| {
            let timed = id % 2 == 0;
            let step = |round| if id < 2 { write(round, timed) } else { read(round, timed) };
            rounds().filter_map(step).count()
        });
        lock = moved(lock);
        assert_eq!(lock.try_write().as_deref(), Some(&[writes; 2]));
    }
}

#[test]
fn no_reader_sees_half_a_write() {
    use RwLockKind::*;
    thread::scope(|scope| {
        for kind in [PhaseFair, PreferReaders, PreferWriters] {
            scope.spawn(move || isolates_writers(kind));
        }
    });
}

#[test]
fn a_semaphore_admits_no_more_than_its_value_and_loses_no_unit() {
    let (semaphore, inside) = (Semaphore::new(2), AtomicUsize::new(0));
    crowd(|id| {
        let enter = |round| match id % 2 {
            0 => Some(semaphore.acquire()),
            _ => semaphore.acquire_timeout(timeout(round)),
        };
        let visits = rounds().filter_map(|round| {
            let _unit = enter(round)?;
            assert!(inside.fetch_add(1, Relaxed) < 2);
            linger(round);
            Some(inside.fetch_sub(1, Relaxed))
        });
        visits.count()
    });
    assert_eq!(semaphore.value(), 2);
}

#[test]
fn a_waiter_that_times_out_takes_no_notification_with_it() {
    // One item at a time. The timed waiters leave without looking if they time out, so the patient
    // one hangs if they can swallow its notification.
    let (state, filled, emptied) = (Mutex::new((false, false)), Condvar::new(), Condvar::new());
    let produced = AtomicUsize::new(0);
    let consumed = crowd(|id| {
        if id == 0 {
            for round in rounds() {
                linger(round * 8);
                let mut state = state.lock();
                state.0 = true;
                produced.fetch_add(1, Relaxed);
                match round % 2 {
                    0 => filled.notify_one(),
                    _ => MutexGuard::unlocked(&mut state, || filled.notify_one()),
                };
                emptied.wait_while(&mut state, |(full, _)| *full);
            }
            state.lock().1 = true;
            filled.notify_all();
            return 0;
        }
        let (mut state, mut taken, mut round) = (state.lock(), 0, id);
        while !state.1 {
            round += 1;
            if id == 1 {
                filled.wait_while(&mut state, |(full, over)| !*full && !*over);
            } else if filled.wait_for(&mut state, timeout(round)).timed_out() {
                continue;
            }
            taken += usize::from(std::mem::take(&mut state.0));
            emptied.notify_one();
        }
        taken
    });
    assert_eq!(consumed, produced.into_inner());
}

#[test]
fn one_condvar_serves_several_mutexes_at_once() {
    let condvar = Condvar::new();
    let turns = [const { Mutex::new(0) }; THREADS / 2];
    crowd(|id| {
        let mut turn = turns[id / 2].lock();
        for round in 0..200 {
            condvar.wait_while(&mut turn, |turn| *turn % 2 != id % 2);
            add_slowly(&mut turn, round);
            condvar.notify_all();
        }
        0
    });
    assert_eq!(turns.map(Mutex::into_inner), [400; THREADS / 2]);
}

#[test]
fn whoever_leaves_last_may_free_the_condvar_and_its_mutex() {
    let _watchdog = watchdog();
    for round in rounds().take(300) {
        let shared = Arc::new((Mutex::new(false), Condvar::new()));
        let waiters = [(); 3].map(|()| {
            let shared = shared.clone();
            thread::spawn(move || shared.1.wait_while(&mut shared.0.lock(), |go| !*go))
        });
        linger(round * 16);
        *shared.0.lock() = true;
        shared.1.notify_all();
        drop(shared);
        waiters.into_iter().for_each(|waiter| waiter.join().unwrap());
    }
}

#[test]
fn each_round_of_a_barrier_has_everyone_and_one_leader() {
    let (barrier, arrivals) = (Barrier::new(THREADS), AtomicUsize::new(0));
    let onces = [const { Once::new() }; 200];
    let runs = AtomicUsize::new(0);
    let leaders = crowd(|_| {
        let leads = |&round: &usize| {
            arrivals.fetch_add(1, Relaxed);
            let is_leader = barrier.wait().is_leader();
            assert!(arrivals.load(Relaxed) >= (round + 1) * THREADS);
            onces[round].call_once(|| {
                linger(round);
                runs.fetch_add(1, Relaxed);
            });
            assert_eq!(runs.load(Relaxed), round + 1);
            is_leader
        };
        (0..onces.len()).filter(leads).count()
    });
    assert_eq!(leaders, onces.len());
}
