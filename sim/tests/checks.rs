//! The rule checks pass what glibc gets right, and fail on locks that are wrong in known ways.

use std::collections::BTreeSet;

use parkline_sim::arch::{AtomicU32, Ordering::Relaxed, pause};
use parkline_sim::baseline::{GLIBC, GLIBC_2_41};
use parkline_sim::check::{Check, Promises, Rule, checks_of_library, checks_of_lock};
use parkline_sim::locks::{Library, Lock};
use parkline_sim::machine::{US, cpu, share};
use parkline_sim::sys::futex::{Futex, Scope};
use parkline_sim::sys::thread::yield_now;

fn broken_rules(checks: &[Check], name: &str, seeds: u64) -> BTreeSet<Rule> {
    let check = checks.iter().find(|check| check.name == name).unwrap();
    (0..seeds).filter_map(|seed| check.run(seed).err()).map(|violation| violation.rule).collect()
}

fn rules_of(library: Library, name: &str, seeds: u64) -> BTreeSet<Rule> {
    broken_rules(&checks_of_library(library), name, seeds)
}

#[test]
fn only_stalls_that_glibc_has_are_needed_to_pass() {
    for check in checks_of_library(GLIBC_2_41) {
        if !["mutex/starvation", "rwlock/stalls", "rwlock/background"].contains(&&*check.name) {
            for seed in 0..30 * check.weight {
                check.run(seed).unwrap_or_else(|it| panic!("{} {seed}: {it:?}", check.name));
            }
        }
    }
}

#[test]
fn glibcs_known_weaknesses_are_found() {
    assert_eq!(rules_of(GLIBC, "mutex/starvation", 20), [Rule::Starvation].into());
    // Before 2.41, a signal can wait for a waiter that has been woken and does not run.
    assert!(rules_of(GLIBC, "condvar/stalls", 1000).contains(&Rule::Stall));
    // Its rwlock hands over to sleepers.
    assert_eq!(rules_of(GLIBC, "rwlock/background", 20), [Rule::Price].into());
    assert!(rules_of(GLIBC, "rwlock/stalls", 1000).contains(&Rule::Stall));
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    TestsThenSets,
    ForgetsOtherSleepers,
    KeepsItForSleepers,
    TryLockDefers,
    WaitsForSleepers,
    Yields,
    SpinsLong,
}

/// The three-state futex mutex, which also counts its waiters.
struct Flawed {
    word: AtomicU32,
    waiters: AtomicU32,
    flaw: Flaw,
}

impl Flawed {
    fn futex(&self) -> Futex {
        Futex::new(&self.word, Scope::Private)
    }

    fn is_wanted(&self, flaw: Flaw) -> bool {
        self.flaw == flaw && self.waiters.load(Relaxed) > 0
    }

    fn take(&self) -> bool {
        if self.flaw == Flaw::TestsThenSets {
            return self.word.load(Relaxed) == 0 && self.word.swap(1, Relaxed) < 3;
        }
        self.word.compare_exchange(0, 1, Relaxed, Relaxed).is_ok()
    }
}

impl Lock for Flawed {
    fn lock(&self) {
        if self.is_wanted(Flaw::KeepsItForSleepers) {
            cpu::sleep(300 * US);
        }
        if self.is_wanted(Flaw::WaitsForSleepers) {
            cpu::work(10 * US);
        }
        if self.take() {
            return;
        }
        match self.flaw {
            Flaw::Yields => yield_now(),
            Flaw::SpinsLong => (0..1000).for_each(|_| pause()),
            _ => {}
        }
        self.waiters.fetch_add(1, Relaxed);
        while self.word.swap(2, Relaxed) != 0 {
            self.futex().wait(2, None);
            if self.flaw == Flaw::ForgetsOtherSleepers && self.take() {
                break;
            }
        }
        self.waiters.fetch_sub(1, Relaxed);
    }

    fn try_lock(&self) -> bool {
        !self.is_wanted(Flaw::TryLockDefers) && self.take()
    }

    fn unlock(&self) {
        if self.word.swap(0, Relaxed) == 2 {
            self.futex().wake(1);
        }
    }

    fn is_held(&self) -> bool {
        self.word.load(Relaxed) != 0
    }
}

fn rules_broken_by(flaw: Flaw, promises: Promises, scenario: &str) -> BTreeSet<Rule> {
    let make =
        move || share(Flawed { word: AtomicU32::new(0), waiters: AtomicU32::new(0), flaw }) as _;
    broken_rules(&checks_of_lock("it", 1, promises, make), &format!("it/{scenario}"), 400)
}

#[test]
fn each_flaw_breaks_its_rule() {
    let plain = Promises::default();
    for (flaw, scenario, rule) in [
        (Flaw::TestsThenSets, "stalls", Rule::Safety),
        (Flaw::ForgetsOtherSleepers, "stalls", Rule::LostWakeUp),
        (Flaw::KeepsItForSleepers, "stalls", Rule::Stall),
        (Flaw::TryLockDefers, "stalls", Rule::TryLock),
        (Flaw::WaitsForSleepers, "stalls", Rule::Price),
        (Flaw::Yields, "rare-wait", Rule::RareWait),
        (Flaw::SpinsLong, "rare-wait", Rule::RareWait),
    ] {
        assert_eq!(rules_broken_by(Flaw::None, plain, scenario), [].into());
        assert!(rules_broken_by(flaw, plain, scenario).contains(&rule), "{rule:?}");
    }
}

#[test]
fn a_barging_lock_is_not_first_come() {
    let promises = Promises { is_first_come: true, ..Promises::default() };
    assert_eq!(rules_broken_by(Flaw::None, promises, "stalls"), [Rule::Order].into());
}
