//! Mutexes, spinlocks, fair locks and reader-writer locks. An operation is a lock and an unlock.

use std::hint::{black_box, spin_loop};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use parkline::raw::spinlock::SpinLock;

use crate::glibc;
use crate::harness::{Bench, Padded, Phase};

pub const CROWDS: [usize; 2] = [2, 30];

/// The plain ticket lock, which spins and never sleeps.
#[derive(Default)]
struct TicketLock {
    next: AtomicU32,
    serving: AtomicU32,
}

impl TicketLock {
    /// Waiters walk away when the sample is over, as serving them all could take seconds.
    fn with(&self, phase: &Phase, body: impl FnOnce()) {
        let ticket = self.next.fetch_add(1, Relaxed);
        // Acquire pairs with the release below.
        while self.serving.load(Acquire) != ticket {
            if phase.is_over() {
                return;
            }
            spin_loop();
        }
        body();
        self.serving.store(ticket.wrapping_add(1), Release);
    }
}

fn section() {
    black_box(());
}

/// Runs the section while `guard` lives.
fn holding<G>(_guard: G) {
    section();
}

/// Measures `pass` alone and in each crowd, with a fresh lock for every sample.
pub fn exclusive<L: Sync>(
    bench: &mut Bench,
    [primitive, library]: [&str; 2],
    new: impl Fn() -> L,
    pass: impl Fn(&L, &Phase) + Sync,
) {
    let (lock, phase) = (new(), Phase::default());
    bench.alone(&format!("{primitive}-uncontended"), library, || pass(black_box(&lock), &phase));
    for threads in CROWDS {
        bench.contended(&format!("{primitive}-{threads}-threads"), library, |cores| {
            let lock = Padded(new());
            cores.race(threads, |_, phase| pass(&lock.0, phase))
        });
    }
}

fn shared<L: Sync>(
    bench: &mut Bench,
    library: &str,
    new: impl Fn() -> L,
    read: impl Fn(&L) + Sync,
    write: impl Fn(&L) + Sync,
) {
    let lock = new();
    bench.alone("rwlock-read-uncontended", library, || read(black_box(&lock)));
    bench.alone("rwlock-write-uncontended", library, || write(black_box(&lock)));
    for (threads, period) in [(2, 1024), (2, 8), (30, 1024)] {
        let case = format!("rwlock-{threads}-threads-1-write-in-{period}");
        bench.contended(&case, library, |cores| {
            let lock = Padded(new());
            cores.race(threads, |round, _| match round & (period - 1) {
                0 => write(&lock.0),
                _ => read(&lock.0),
            })
        });
    }
}

pub fn run(bench: &mut Bench) {
    /// A lock whose `lock` returns a guard.
    macro_rules! guarded {
        ($names:expr, $lock:ty) => {
            exclusive(bench, $names, <$lock>::default, |lock, _| holding(lock.lock()))
        };
    }
    guarded!(["mutex", "parkline"], parkline::Mutex<()>);
    exclusive(bench, ["mutex", "glibc"], glibc::Mutex::new, |lock, _| lock.with(section));
    guarded!(["mutex", "std"], std::sync::Mutex<()>);
    guarded!(["mutex", "parking_lot"], parking_lot::Mutex<()>);

    guarded!(["qlock", "parkline"], parkline::QueueLock<()>);
    exclusive(bench, ["qlock", "ticket"], TicketLock::default, |lock, at| lock.with(at, section));
    guarded!(["qlock", "parking_lot"], parking_lot::FairMutex<()>);

    exclusive(bench, ["spinlock", "parkline"], SpinLock::default, |lock, _| {
        lock.lock();
        section();
        lock.unlock();
    });
    exclusive(bench, ["spinlock", "glibc"], glibc::SpinLock::new, |lock, _| lock.with(section));

    macro_rules! guarded_rwlock {
        ($library:expr, $lock:ty) => {
            shared(
                bench,
                $library,
                <$lock>::default,
                |it| holding(it.read()),
                |it| holding(it.write()),
            )
        };
    }
    guarded_rwlock!("parkline", parkline::RwLock<()>);
    shared(bench, "glibc", glibc::RwLock::new, |it| it.read(section), |it| it.write(section));
    guarded_rwlock!("std", std::sync::RwLock<()>);
    guarded_rwlock!("parking_lot", parking_lot::RwLock<()>);
}
