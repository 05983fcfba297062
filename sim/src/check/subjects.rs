//! Which checks each primitive gets.

use core::cell::Cell;

use super::contention::{self, Promises};
use super::rare_wait::{self, Obstacle};
use super::{Check, Verdict, meeting, notification};
use crate::locks::{Library, Lock, Monitor, Semaphore};
use crate::machine::{Random, share};
use crate::raw::barrier::Barrier;
use crate::raw::mutex::Mutex;
use crate::raw::once::Once;
use crate::raw::posix_mutex::{INHERIT, PROTECT, ROBUST, SHARED};
use crate::raw::qlock::QueueLock;
use crate::raw::rwlock::{Kind, RwLock};
use crate::raw::semaphore;
use crate::raw::spinlock::SpinLock;
use crate::shipping::{self, PARKLINE, Rechecked, kernel_mutex};
use crate::sys::futex::Scope::{Private, Shared};

const PLAIN: Promises = Promises {
    has_readers: false,
    is_fair: false,
    inherits: false,
    has_ceiling: false,
    is_first_come: false,
};
const FAIR: Promises = Promises { is_fair: true, ..PLAIN };
const READERS: Promises = Promises { has_readers: true, ..PLAIN };

fn check(
    subject: &str,
    scenario: &str,
    weight: u64,
    run: impl Fn(&mut Random) -> Verdict + 'static,
) -> Check {
    Check { name: format!("{subject}/{scenario}"), weight, scenario: Box::new(run) }
}

fn rare(subject: &str, make: impl Copy + 'static + Fn() -> &'static dyn Obstacle) -> Check {
    check(subject, "rare-wait", 3, move |random| rare_wait::run(make, random))
}

/// `weight` is that of the main check. The slow ones have one each.
pub fn checks_of_lock(
    name: &str,
    weight: u64,
    promises: Promises,
    make: impl Copy + 'static + Fn() -> &'static dyn Lock,
) -> Vec<Check> {
    let mut checks = vec![
        check(name, "stalls", weight, move |random| contention::stalls(make, promises, random)),
        check(name, "rare-wait", 3, move |random| {
            let reads = random.one_in(2);
            rare_wait::run(|| share((make(), reads)), random)
        }),
    ];
    if !promises.is_first_come && !promises.inherits {
        checks
            .push(check(name, "background", 1, move |random| contention::background(make, random)));
    }
    if promises.is_fair {
        checks.push(check(name, "starvation", 1, move |random| {
            contention::starvation(make, promises, random)
        }));
    }
    checks
}

fn checks_of_condvar(name: &str, weight: u64, make: fn() -> Monitor) -> Vec<Check> {
    vec![
        check(name, "stalls", weight, move |random| notification::condvar(make, random)),
        rare(name, move || share((make(), Cell::new(false)))),
    ]
}

fn checks_of_semaphore(
    name: &str,
    make: impl Copy + 'static + Fn(u32) -> &'static dyn Semaphore,
) -> Vec<Check> {
    vec![
        check(name, "stalls", 24, move |random| notification::semaphore(|| make(0), random)),
        check(name, "as-lock", 12, move |random| {
            contention::stalls(|| share(make(1)), PLAIN, random)
        }),
        rare(name, move || share(make(0))),
    ]
}

/// The checks of a library's mutex, condvar, semaphores and default rwlock.
pub fn checks_of_library(library: Library) -> Vec<Check> {
    let groups = [
        checks_of_lock("mutex", 120, FAIR, move || (library.monitor)().mutex),
        checks_of_condvar("condvar", 90, library.monitor),
        checks_of_semaphore("semaphore", move |value| (library.semaphore)(value, Private)),
        checks_of_semaphore("shared-semaphore", move |value| (library.semaphore)(value, Shared)),
        checks_of_lock("rwlock", 30, READERS, library.rwlock),
    ];
    groups.into_iter().flatten().collect()
}

pub fn checks_of_parkline() -> Vec<Check> {
    let rwlock = |name, kind, scope| {
        checks_of_lock(name, 18, READERS, move || share(RwLock::new(kind, scope)))
    };
    let kernel = |name, kind| checks_of_lock(name, 18, FAIR, move || kernel_mutex(kind));
    let barrier = |name, scope| {
        let stalls = check(name, "stalls", 9, move |random| meeting::barrier(scope, random));
        vec![stalls, rare(name, move || share(Barrier::new(2, scope)))]
    };
    let first_come = Promises { is_first_come: true, ..FAIR };
    let groups = [
        checks_of_library(PARKLINE),
        checks_of_lock("bare-mutex", 30, FAIR, || share(Mutex::new())),
        checks_of_semaphore("rechecked-semaphore", |value| {
            share(Rechecked(semaphore::Semaphore::new(value, Shared)))
        }),
        rwlock("writers-rwlock", Kind::PreferWriters, Private),
        rwlock("fair-rwlock", Kind::PhaseFair, Private),
        rwlock("shared-rwlock", Kind::PreferReaders, Shared),
        kernel("shared-mutex", SHARED),
        kernel("robust-mutex", ROBUST),
        checks_of_lock("ceiling-mutex", 18, Promises { has_ceiling: true, ..FAIR }, || {
            kernel_mutex(PROTECT)
        }),
        checks_of_lock("inheriting-mutex", 9, Promises { inherits: true, ..FAIR }, || {
            kernel_mutex(INHERIT)
        }),
        checks_of_condvar("shared-condvar", 24, shipping::shared_monitor),
        checks_of_lock("spinlock", 9, PLAIN, || share(SpinLock::new(Private))),
        checks_of_lock("queue-lock", 18, first_come, || share(QueueLock::new())),
        barrier("barrier", Private),
        barrier("shared-barrier", Shared),
        vec![
            check("once", "stalls", 9, meeting::once),
            rare("once", || share(Cell::new(share(Once::new())))),
        ],
    ];
    groups.into_iter().flatten().collect()
}
