//! Condvars, semaphores, barriers and once. An operation is a round trip, or one round of all threads.

use std::hint::black_box;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::glibc;
use crate::harness::{Bench, Padded};
use crate::locks::{CROWDS, exclusive};

/// `take_turn` waits until the turn is the given thread's, and passes it to the other.
fn condvar<M: Sync, C: Sync>(
    bench: &mut Bench,
    library: &str,
    new: impl Fn() -> (M, C),
    notify: impl Fn(&C),
    take_turn: impl Fn(&(M, C), usize) + Sync,
) {
    let (_, idle) = new();
    bench.alone("condvar-notify-nobody", library, || notify(black_box(&idle)));
    bench.contended("condvar-ping-pong", library, |cores| {
        let pair = Padded(new());
        cores.lockstep(2, |id| take_turn(&pair.0, id))
    });
}

fn condvars(bench: &mut Bench) {
    macro_rules! like_parking_lot {
        ($library:ident) => {
            condvar(
                bench,
                stringify!($library),
                || ($library::Mutex::new(0), $library::Condvar::new()),
                |changed| _ = changed.notify_one(),
                |(turn, changed), id| {
                    let mut turn = turn.lock();
                    changed.wait_while(&mut turn, |turn| *turn != id);
                    *turn = 1 - id;
                    changed.notify_one();
                },
            )
        };
    }
    like_parking_lot!(parkline);
    let new = || ((glibc::Mutex::new(), AtomicUsize::new(0)), glibc::Condvar::new());
    condvar(bench, "glibc", new, glibc::Condvar::signal, |((mutex, turn), changed), id| {
        mutex.with(|| {
            while turn.load(Relaxed) != id {
                changed.wait(mutex);
            }
            turn.store(1 - id, Relaxed);
            changed.signal();
        });
    });
    let new = || (std::sync::Mutex::new(0), std::sync::Condvar::new());
    condvar(bench, "std", new, std::sync::Condvar::notify_one, |(turn, changed), id| {
        let mut turn = changed.wait_while(turn.lock().unwrap(), |turn| *turn != id).unwrap();
        *turn = 1 - id;
        changed.notify_one();
    });
    like_parking_lot!(parking_lot);
}

fn semaphore<S: Sync>(
    bench: &mut Bench,
    library: &str,
    new: impl Fn(u32) -> S,
    wait: impl Fn(&S) + Sync,
    post: impl Fn(&S) + Sync,
) {
    exclusive(
        bench,
        ["semaphore", library],
        || new(1),
        |unit, _| {
            wait(unit);
            post(unit);
        },
    );
    bench.contended("semaphore-ping-pong", library, |cores| {
        let turns = [Padded(new(1)), Padded(new(0))];
        cores.lockstep(2, |id| {
            wait(&turns[id].0);
            post(&turns[1 - id].0);
        })
    });
}

fn barrier<B: Sync, R>(
    bench: &mut Bench,
    library: &str,
    new: impl Fn(usize) -> B,
    wait: impl Fn(&B) -> R + Sync,
) {
    let single = new(1);
    bench.alone("barrier-uncontended", library, || wait(black_box(&single)));
    for threads in CROWDS {
        bench.contended(&format!("barrier-{threads}-threads"), library, |cores| {
            let barrier = Padded(new(threads));
            cores.lockstep(threads, |_| _ = wait(&barrier.0))
        });
    }
}

fn once<O: Sync>(bench: &mut Bench, library: &str, new: impl Fn() -> O, call: impl Fn(&O) + Sync) {
    const FRESH: usize = 100_000;
    let done = new();
    bench.alone("once-done", library, || call(black_box(&done)));
    // Whichever thread is behind finds its work done, catches up, and collides again.
    bench.contended("once-2-threads-racing", library, |cores| {
        let fresh: Vec<_> = (0..FRESH).map(|_| new()).collect();
        let sweep = |_| {
            let start = Instant::now();
            fresh.iter().for_each(&call);
            start.elapsed().as_nanos() as u64
        };
        cores.spread(2, sweep, || {}) as f64 / (2 * FRESH) as f64
    });
}

pub fn run(bench: &mut Bench) {
    use parkline::{Barrier, Once, Semaphore};

    condvars(bench);

    semaphore(bench, "parkline", Semaphore::new, Semaphore::wait, |it| it.post().unwrap());
    semaphore(
        bench,
        "glibc",
        glibc::Semaphore::new,
        glibc::Semaphore::wait,
        glibc::Semaphore::post,
    );

    barrier(bench, "parkline", Barrier::new, Barrier::wait);
    barrier(bench, "glibc", glibc::Barrier::new, glibc::Barrier::wait);
    barrier(bench, "std", std::sync::Barrier::new, std::sync::Barrier::wait);

    once(bench, "parkline", Once::new, |it| it.call_once(|| {}));
    once(bench, "glibc", glibc::Once::default, glibc::Once::call);
    once(bench, "std", std::sync::Once::new, |it| it.call_once(|| {}));
    once(bench, "parking_lot", parking_lot::Once::new, |it| it.call_once(|| {}));
}
