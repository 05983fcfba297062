//! The shapes of benches/yardstick/workloads.c and a write-heavy rwlock, for any number of threads.

use core::cell::Cell;

use crate::locks::{Library, Lock, Monitor, Semaphore};
use crate::machine::cpu::{self, access, call, now, sleep};
use crate::machine::{Access, Costs, Halt, MS, Nanos, Random, Sim, Spec, US, share};
use crate::sys::futex::Scope;

const SLOTS: u32 = 64;
/// No run lasts longer, however few steps it takes.
const LONGEST: Nanos = 100 * MS;

#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    /// One turn of a thread's loop. True if that counts as an operation.
    turn: fn(&World, &Worker) -> bool,
}

pub const SHAPES: [Shape; 13] = [
    Shape { name: "counter", turn: counter },
    Shape { name: "busy", turn: |world, _| world.with_work(100, 100) },
    Shape { name: "light", turn: |world, _| world.with_work(100, 2000) },
    Shape { name: "long-hold", turn: |world, _| world.with_work(50_000, 5000) },
    Shape { name: "hog", turn: hog },
    Shape { name: "cond-pingpong", turn: pingpong },
    Shape { name: "cond-queue", turn: cond_queue },
    Shape { name: "cond-broadcast", turn: cond_broadcast },
    Shape { name: "idle-pool", turn: idle_pool },
    Shape { name: "sem-queue", turn: sem_queue },
    Shape { name: "sem-processes", turn: sem_processes },
    Shape { name: "read-mostly", turn: |world, worker| read_or_write(world, worker, 1000) },
    Shape { name: "write-heavy", turn: |world, worker| read_or_write(world, worker, 2) },
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// Operations a second.
    pub rate: f64,
    /// Nanoseconds of processor time for each.
    pub cpu: f64,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    time: Nanos,
    operations: u64,
    cpu: Nanos,
    steps: u64,
}

/// A word of the program's own, on a cache line of its own.
#[derive(Clone, Copy)]
struct Datum(&'static Cell<u64>);

impl Datum {
    fn new() -> Self {
        Self(share(Cell::new(0)))
    }

    fn get(self) -> u64 {
        access(self.0.as_ptr().addr(), Access::Load);
        self.0.get()
    }

    fn set(self, value: u64) {
        access(self.0.as_ptr().addr(), Access::Background);
        self.0.set(value);
    }

    /// Nothing waits for the result, so the miss overlaps with what follows.
    fn increment(self) {
        self.set(self.0.get() + 1);
    }
}

struct Worker {
    index: usize,
    turns: u64,
}

struct World {
    monitor: Monitor,
    rwlock: &'static dyn Lock,
    /// Empty slots, full slots and the gate; then the two that processes share.
    semaphores: [&'static dyn Semaphore; 5],
    lines: [Datum; 4],
    /// Whose turn it is, or how many jobs are queued.
    state: Datum,
    arrived: Cell<usize>,
    is_held: Cell<bool>,
    threads: usize,
    operations: Cell<u64>,
}

impl World {
    fn new(library: Library, threads: usize) -> &'static Self {
        let (monitor, private, shared) = ((library.monitor)(), Scope::Private, Scope::Shared);
        share(Self {
            monitor,
            rwlock: (library.rwlock)(),
            semaphores: [(SLOTS, private), (0, private), (1, private), (0, shared), (0, shared)]
                .map(|(value, scope)| (library.semaphore)(value, scope)),
            lines: [(); 4].map(|()| Datum::new()),
            state: Datum::new(),
            arrived: Cell::new(0),
            is_held: Cell::new(false),
            threads,
            operations: Cell::new(0),
        })
    }

    fn lock(&self) {
        call();
        self.monitor.mutex.lock();
        assert!(!self.is_held.replace(true), "two threads hold the mutex");
    }

    fn unlock(&self) {
        self.is_held.set(false);
        call();
        self.monitor.mutex.unlock();
    }

    fn wait_while(&self, condition: usize, must_wait: impl Fn(u64) -> bool) {
        while must_wait(self.state.get()) {
            self.is_held.set(false);
            self.monitor.conditions[condition].wait(None);
            assert!(!self.is_held.replace(true), "two threads hold the mutex");
        }
    }

    /// The counter shares the mutex's cache line.
    fn count(&self) {
        access(core::ptr::from_ref(self.monitor.mutex).addr(), Access::Background);
    }

    fn work(&self, steps: u64) {
        cpu::work(steps * Costs::MEASURED.work / 1000);
    }

    fn with_work(&self, inside: u64, outside: u64) -> bool {
        self.lock();
        self.count();
        self.lines[..2].iter().for_each(|line| line.increment());
        self.work(inside);
        self.unlock();
        self.work(outside);
        true
    }
}

fn counter(world: &World, _: &Worker) -> bool {
    world.lock();
    world.count();
    world.unlock();
    true
}

fn hog(world: &World, worker: &Worker) -> bool {
    if worker.index == 0 {
        return world.with_work(20_000, 0);
    }
    sleep(200 * US);
    world.lock();
    world.unlock();
    true
}

/// Threads after the first two only compute.
fn pingpong(world: &World, worker: &Worker) -> bool {
    let index = worker.index as u64;
    if index > 1 {
        loop {
            world.work(1_000_000);
        }
    }
    world.lock();
    world.wait_while(0, |turn| turn != index);
    world.state.set(1 - index);
    world.count();
    world.monitor.conditions[0].signal();
    world.unlock();
    true
}

fn cond_queue(world: &World, worker: &Worker) -> bool {
    let side = worker.index % 2;
    let (blocked_at, change) = [(SLOTS.into(), 1), (0, -1)][side];
    world.lock();
    world.wait_while(side, |queued| queued == blocked_at);
    world.state.set(world.state.get().strict_add_signed(change));
    world.count();
    world.monitor.conditions[1 - side].signal();
    world.unlock();
    world.work(100);
    true
}

fn cond_broadcast(world: &World, _: &Worker) -> bool {
    world.lock();
    world.count();
    let round = world.state.get();
    world.arrived.update(|arrived| (arrived + 1) % world.threads);
    world.state.set(round + u64::from(world.arrived.get() == 0));
    if world.arrived.get() == 0 {
        world.monitor.conditions[0].broadcast();
    }
    world.wait_while(0, |now| now == round);
    world.unlock();
    true
}

fn idle_pool(world: &World, worker: &Worker) -> bool {
    if worker.index == 0 {
        sleep(500 * US);
        world.lock();
        world.state.increment();
        world.monitor.conditions[0].signal();
    } else {
        world.lock();
        world.wait_while(0, |queued| queued == 0);
        world.state.set(world.state.get() - 1);
    }
    world.unlock();
    worker.index != 0
}

fn sem_queue(world: &World, worker: &Worker) -> bool {
    let (side, gate) = (worker.index % 2, world.semaphores[2]);
    world.semaphores[side].wait(None);
    gate.wait(None);
    world.count();
    gate.post();
    world.semaphores[1 - side].post();
    world.work(100);
    true
}

/// Two threads stand for the two processes.
fn sem_processes(world: &World, worker: &Worker) -> bool {
    let [.., there, back] = world.semaphores;
    if worker.index == 0 {
        there.post();
        back.wait(None)
    } else {
        there.wait(None);
        back.post();
        false
    }
}

/// One turn in `period` writes.
fn read_or_write(world: &World, worker: &Worker, period: u64) -> bool {
    let [.., first, second] = world.lines;
    call();
    if worker.turns % period == period - 1 {
        world.rwlock.lock();
        first.increment();
        second.increment();
    } else {
        world.rwlock.read();
    }
    assert_eq!(first.get(), second.get(), "a reader saw half of a write");
    world.work(20);
    call();
    world.rwlock.unlock();
    true
}

impl Shape {
    /// Runs on a new machine until the threads have taken so many `steps`. They all start at once, so
    /// the reading leaves out the first quarter of the run.
    pub fn run(
        &self,
        library: Library,
        cores: usize,
        threads: usize,
        seed: u64,
        steps: u64,
    ) -> Reading {
        let mut sim = Sim::new(cores, Costs::MEASURED, seed);
        let (world, turn, mut random) =
            (World::new(library, threads), self.turn, Random::new(seed));
        let spawn = |index| {
            let stagger = random.below(US);
            sim.spawn(Spec::ANY, move || {
                cpu::work(stagger);
                for turns in 0.. {
                    let counts = turn(world, &Worker { index, turns });
                    world.operations.update(|count| count + u64::from(counts));
                }
            })
        };
        let threads: Vec<_> = (0..threads).map(spawn).collect();
        let (start, mut history, mut last) = (now(), Vec::new(), Totals::default());
        while last.time < LONGEST && last.steps < steps {
            assert_eq!(sim.run_for(US + last.time / 16), Halt::TimeUp);
            history.push(last);
            last = Totals {
                time: now() - start,
                operations: world.operations.get(),
                cpu: threads.iter().map(|&id| cpu::status(id).cpu).sum(),
                steps: threads.iter().map(|&id| cpu::status(id).steps).sum(),
            };
        }
        let first = history.into_iter().rfind(|it| it.time <= last.time / 4).unwrap_or_default();
        let done = (last.operations - first.operations) as f64;
        Reading {
            rate: done * 1e9 / (last.time - first.time) as f64,
            cpu: (last.cpu - first.cpu) as f64 / done,
        }
    }
}
