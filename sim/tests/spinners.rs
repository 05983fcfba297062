//! However many threads want an object, only so many spin on it at once.

use core::cell::Cell;

use parkline_sim::locks::{Lock, Semaphore};
use parkline_sim::machine::{Costs, Sim, Spec, US, cpu, share};
use parkline_sim::raw::posix_mutex::{ROBUST, SHARED};
use parkline_sim::shipping::{PARKLINE, kernel_mutex};
use parkline_sim::sys::futex::Scope;

const THREADS: usize = 96;
/// The limits that docs/waiting.md gives.
const MAX_FOR_LOCK: u32 = 4;
const MAX_FOR_EVENT: u32 = 16;

/// The most threads that spin in one wait through a microsecond, with a core each and all contending.
fn most_spinners(make: impl Fn() -> &'static dyn Lock, hold: u64) -> u32 {
    let mut sim = Sim::new(THREADS, Costs::TYPICAL, hold);
    let lock = make();
    let threads = [(); THREADS].map(|()| {
        let turns = share(Cell::new(0u64));
        let contend = move || {
            loop {
                lock.lock();
                turns.update(|turns| turns + 1);
                cpu::work(hold);
                lock.unlock();
                cpu::work(20 * hold);
            }
        };
        (sim.spawn(Spec::ANY, contend), turns)
    });
    let look = || {
        threads.map(|(id, turns)| {
            let status = cpu::status(id);
            (turns.get(), status.pauses + status.yields)
        })
    };
    let mut most = 0;
    for _ in 0..3000 {
        let before = look();
        sim.run_for(US);
        let has_spun = |(old, new): &((u64, u64), (u64, u64))| old.0 == new.0 && old.1 < new.1;
        most = most.max(before.into_iter().zip(look()).filter(has_spun).count() as u32);
    }
    most
}

/// A count starts again each millisecond, so twice its limit may spin for a moment.
fn expect_bound(limit: u32, make: impl Copy + Fn() -> &'static dyn Lock) {
    for hold in [US / 5, US, 5 * US] {
        let most = most_spinners(make, hold);
        println!("{most} spin at once, with holds of {hold} ns");
        assert!((2..=2 * limit).contains(&most), "{most} spin at once, with holds of {hold} ns");
    }
}

#[test]
fn few_spin_on_a_semaphore() {
    for scope in [Scope::Private, Scope::Shared] {
        expect_bound(MAX_FOR_EVENT, || share::<&dyn Semaphore>((PARKLINE.semaphore)(1, scope)));
    }
}

#[test]
fn few_spin_on_a_shared_or_robust_mutex() {
    for kind in [SHARED, ROBUST] {
        expect_bound(MAX_FOR_LOCK, || kernel_mutex(kind));
    }
}

/// Its spinners are not counted in their first half microsecond, so more are seen than the limit.
#[test]
fn no_more_spin_on_a_private_mutex_than_on_a_semaphore() {
    expect_bound(MAX_FOR_EVENT, || (PARKLINE.monitor)().mutex);
}
