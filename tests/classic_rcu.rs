//! RCU from Rust.
#![cfg(not(loom))]

mod support;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::scope;

use parkline::classic::rcu::{self, Rcu};

#[test]
fn racing_updates_are_all_kept_and_every_version_is_dropped() {
    let _watchdog = support::watchdog();
    let alive = Arc::new(());
    let cell = Rcu::new((0, alive.clone()));
    scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..2000).for_each(|_| cell.update(|old| (old.0 + 1, old.1.clone()))));
        }
    });
    assert_eq!(cell.replace((0, alive.clone())).0, 6000);
    cell.publish((1, alive.clone()));
    drop(cell);
    rcu::barrier();
    assert_eq!(Arc::strong_count(&alive), 1);
}

#[test]
fn replacing_inside_a_section_panics_changes_nothing_and_ends_the_section() {
    let _watchdog = support::watchdog();
    let cell = Rcu::new(1);
    assert!(catch_unwind(AssertUnwindSafe(|| cell.read(|_| cell.replace(2)))).is_err());
    assert_eq!(cell.replace(3), 1);
}

#[test]
fn deferred_actions_run_in_order() {
    let _watchdog = support::watchdog();
    let (sender, receiver) = std::sync::mpsc::channel();
    for number in 0..1000 {
        let sender = sender.clone();
        rcu::defer(move || sender.send(number).unwrap());
    }
    rcu::barrier();
    assert!(receiver.try_iter().eq(0..1000));
}
