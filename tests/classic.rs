//! The classical toolbox from Rust. The protocols have their own C tests and loom models.
#![cfg(not(loom))]

mod support;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{scope, yield_now};
use std::time::{Duration, Instant};

use parkline::classic::{BinarySemaphore, Event, FifoSemaphore, Monitor, Overflow, SignalSection};

const BRIEF: Duration = Duration::from_millis(3);

fn times_out(wait: impl FnOnce() -> bool) {
    let start = Instant::now();
    assert!(!wait() && start.elapsed() >= BRIEF);
}

#[test]
fn timed_waits_last_their_timeout_and_then_fail() {
    let _watchdog = support::watchdog();
    times_out(|| FifoSemaphore::new(0).wait_timeout(BRIEF));
    times_out(|| BinarySemaphore::new(false).wait_timeout(BRIEF));
    times_out(|| Event::auto_reset(false).wait_timeout(BRIEF));
    assert!(Event::manual_reset(true).wait_timeout(Duration::ZERO));

    let (monitor, section) = (Monitor::<(), 1, _>::signal_and_wait(()), SignalSection::new(()));
    let mut inside = monitor.enter();
    times_out(|| inside.wait_timeout(0, BRIEF));
    section.with(|()| {
        scope(|scope| {
            scope.spawn(|| times_out(|| monitor.enter_timeout(BRIEF).is_some()));
            scope.spawn(|| times_out(|| section.with_timeout(BRIEF, |()| ()).is_some()));
        });
    });
}

#[test]
fn a_posted_unit_belongs_to_the_waiter() {
    let _watchdog = support::watchdog();
    let semaphore = FifoSemaphore::new(0);
    scope(|scope| {
        scope.spawn(|| semaphore.wait());
        while semaphore.waiters() == 0 {
            yield_now();
        }
        semaphore.post().unwrap();
        assert!(!semaphore.try_wait());
    });
    assert_eq!(FifoSemaphore::new(i32::MAX as u32).post(), Err(Overflow));
}

#[test]
fn a_broadcast_reaches_every_waiter() {
    let _watchdog = support::watchdog();
    let arrived = Monitor::<u32, 1>::signal_and_continue(0);
    scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut inside = arrived.enter();
                *inside += 1;
                if *inside == 4 {
                    inside.broadcast(0);
                }
                while *inside < 4 {
                    inside.wait(0);
                }
            });
        }
    });
    assert_eq!(arrived.into_inner(), 4);
}

#[test]
fn entering_twice_panics_and_leaves_the_object_free() {
    let _watchdog = support::watchdog();
    let panics = |body: &dyn Fn()| assert!(catch_unwind(AssertUnwindSafe(body)).is_err());
    let (monitor, section) = (Monitor::<(), 1>::signal_and_continue(()), SignalSection::new(()));
    panics(&|| drop((monitor.enter(), monitor.enter())));
    panics(&|| monitor.enter().signal(1));
    panics(&|| section.with(|()| section.with(|()| ())));
    assert!(monitor.try_enter().is_some() && section.try_with(|()| ()).is_some());
}
