//! The shapes of program: the yardstick's rows, and points of benches/sweep.

use core::cell::Cell;

use super::meter::{self, Reading};
use crate::locks::{Library, Lock};
use crate::machine::{Access, Costs, Random, Sim, Spec, ThreadId, US, cpu, share};
use crate::raw::barrier::Barrier;
use crate::raw::qlock::QueueLock;
use crate::raw::spinlock::SpinLock;
use crate::sys::futex::Scope;
use crate::yardstick::{ROWS, Row};

const MILLION: u64 = 1_000_000;

/// What is asked of a shape. Each but the last must also keep up with glibc.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Its threads share one mutex, which keeps most of its one-thread rate.
    Saturated,
    /// Its threads share one rwlock, and their reads scale.
    ReadMostly,
    /// Its threads share a few objects, so its spinners are bounded.
    Shared,
    /// Its threads are spread over many locks, each with spinners of its own.
    Spread,
    /// The simulator has no glibc protocol to set beside it, so only its spinners are judged.
    Unmatched,
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    pub primitive: &'static str,
    pub claim: Claim,
    program: Program,
}

#[derive(Clone, Copy)]
enum Program {
    Yardstick(Row),
    Sweep(Sweep),
    /// Uneven work between meetings.
    Barrier,
}

/// The loop of benches/sweep/point.c.
#[derive(Clone, Copy)]
struct Sweep {
    make: fn(Library) -> &'static dyn Lock,
    locks: usize,
    /// Steps of work.
    inside: u64,
    outside: u64,
    /// In a million operations.
    writes: u64,
}

pub fn shapes() -> Vec<Shape> {
    use Claim::{ReadMostly, Saturated, Shared, Spread, Unmatched};
    let shape = |name, primitive, claim, program| Shape { name, primitive, claim, program };
    let row = |name: &'static str, primitive, claim| {
        let row = ROWS.into_iter().find(|row| row.name.starts_with(name));
        shape(name, primitive, claim, Program::Yardstick(row.expect("the yardstick has that row")))
    };
    let sweep = |name, primitive, claim, it| shape(name, primitive, claim, Program::Sweep(it));
    let make = |library: Library| (library.monitor)().mutex;
    let mutex = Sweep { make, locks: 1, inside: 50, outside: 200, writes: MILLION };
    let rwlock = Sweep { make: |library| (library.rwlock)(), ..mutex };
    let timed =
        |name, inside, outside| sweep(name, "mutex", Saturated, Sweep { inside, outside, ..mutex });
    let spread = |locks, sweep| Sweep { locks, inside: 20, outside: 20, ..sweep };
    let writing = |name, claim, writes| sweep(name, "rwlock", claim, Sweep { writes, ..rwlock });
    let alone = |name, make| sweep(name, name, Unmatched, Sweep { make, ..mutex });
    vec![
        row("counter", "mutex", Saturated),
        row("busy", "mutex", Saturated),
        row("light", "mutex", Saturated),
        row("long-hold", "mutex", Saturated),
        row("hog", "mutex", Shared),
        row("cond-pingpong", "condvar", Shared),
        row("cond-queue", "condvar", Shared),
        row("cond-broadcast", "condvar", Shared),
        row("idle-pool", "condvar", Shared),
        row("sem-queue", "semaphore", Shared),
        row("sem-processes", "semaphore", Shared),
        row("read-mostly", "rwlock", ReadMostly),
        timed("10-inside", 10, 1000),
        timed("1000-inside", 1000, 1000),
        timed("10000-inside", 10_000, 1000),
        timed("10-outside", 100, 10),
        timed("10000-outside", 100, 10_000),
        timed("100000-outside", 100, 100_000),
        sweep("10-mutexes", "mutex", Spread, spread(10, mutex)),
        sweep("1000-mutexes", "mutex", Spread, spread(1000, mutex)),
        writing("no-writes", ReadMostly, 0),
        writing("rare-writes", ReadMostly, 100),
        writing("1%-writes", Shared, MILLION / 100),
        writing("10%-writes", Shared, MILLION / 10),
        writing("50%-writes", Shared, MILLION / 2),
        sweep("10-rwlocks", "rwlock", Spread, spread(10, Sweep { writes: 10_000, ..rwlock })),
        sweep("1000-rwlocks", "rwlock", Spread, spread(1000, Sweep { writes: 10_000, ..rwlock })),
        alone("queue-lock", |_| share(QueueLock::new())),
        alone("spinlock", |_| share(SpinLock::new(Scope::Private))),
        shape("barrier", "barrier", Unmatched, Program::Barrier),
    ]
}

impl Shape {
    /// Runs it on a new machine, until its threads have taken `steps` steps.
    pub fn run(
        &self,
        library: Library,
        (cores, threads): (usize, usize),
        costs: Costs,
        seed: u64,
        steps: u64,
    ) -> Reading {
        let mut sim = Sim::new(cores, costs, seed);
        let work = move |steps| cpu::work(steps * costs.work / 1000);
        let (threads, operations) = match self.program {
            Program::Yardstick(row) => {
                row.with_threads(threads).start(&mut sim, library, costs, seed)
            }
            Program::Sweep(Sweep { make, locks, inside, outside, writes }) => {
                let locks = share((0..locks).map(|_| make(library)).collect::<Vec<_>>());
                repeat(&mut sim, threads, seed, move |random| {
                    let lock = random.pick(locks);
                    cpu::call();
                    if random.below(MILLION) < writes {
                        lock.lock();
                        // The guarded counter shares the lock's cache line.
                        cpu::access(core::ptr::from_ref(lock).addr(), Access::Background);
                    } else {
                        lock.read();
                    }
                    work(inside);
                    cpu::call();
                    lock.unlock();
                    work(outside);
                })
            }
            Program::Barrier => {
                let barrier = share(Barrier::new(threads as u32, Scope::Private));
                repeat(&mut sim, threads, seed, move |random| {
                    work(random.below(2000));
                    barrier.wait();
                })
            }
        };
        meter::read(&mut sim, &threads, operations, steps)
    }
}

/// Starts threads that take `turn` for ever. Returns them, and the count of their turns.
fn repeat(
    sim: &mut Sim,
    threads: usize,
    seed: u64,
    turn: impl Fn(&mut Random) + Copy + 'static,
) -> (Vec<ThreadId>, &'static Cell<u64>) {
    let (turns, mut random) = (share(Cell::new(0)), Random::new(seed));
    let spawn = |_| {
        let mut random = random.split();
        sim.spawn(Spec::ANY, move || {
            cpu::work(random.below(US));
            loop {
                turn(&mut random);
                turns.update(|count| count + 1);
            }
        })
    };
    ((0..threads).map(spawn).collect(), turns)
}
