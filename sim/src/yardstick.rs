//! The 20 rows of benches/yardstick/workloads.c, on the simulated machine.

use core::cell::{Cell, RefCell};

use crate::locks::{Library, Lock, Monitor, Semaphore};
use crate::machine::cpu::{self, access, call, now, sleep};
use crate::machine::{Access, Costs, Halt, Nanos, Random, Sim, Spec, ThreadId, US, share};
use crate::sys::futex::Scope;

const SLOTS: u32 = 64;
const STRETCH: u64 = 4;

/// Which figure a row is judged by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Figure {
    Rate,
    Wait,
    Cpu,
}

#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    pub threads: usize,
    pub figure: Figure,
    /// It takes few steps but many time slices to show itself, so it runs `STRETCH` times as long.
    is_slow: bool,
    one_core: bool,
    /// One turn of a thread's loop. True if that counts as an operation.
    turn: fn(&World, &Worker) -> bool,
}

const fn row(name: &'static str, threads: usize, turn: fn(&World, &Worker) -> bool) -> Row {
    Row { name, threads, figure: Figure::Rate, is_slow: false, one_core: false, turn }
}

pub const BUSY: Row = row("busy-2", 2, |world, _| world.with_work(100, 100));
const LIGHT: Row = row("light-2", 2, |world, _| world.with_work(100, 2000));

pub const ROWS: [Row; 20] = [
    row("uncontended", 1, counter),
    row("counter-2", 2, counter),
    row("counter-30", 30, counter),
    row("counter-300", 300, counter),
    BUSY,
    row("busy-8", 8, BUSY.turn),
    LIGHT,
    row("light-8", 8, LIGHT.turn),
    row("long-hold-8", 8, |world, _| world.with_work(50_000, 5000)),
    Row { figure: Figure::Wait, is_slow: true, ..row("hog", 2, hog) },
    row("cond-pingpong", 2, pingpong),
    Row { one_core: true, ..row("cond-pingpong-1cpu", 2, pingpong) },
    Row { is_slow: true, ..row("cond-pingpong-loaded", 6, pingpong) },
    row("cond-queue-8", 8, cond_queue),
    row("cond-broadcast-16", 16, cond_broadcast),
    Row { figure: Figure::Cpu, is_slow: true, ..row("idle-pool", 5, idle_pool) },
    row("sem-queue-8", 8, sem_queue),
    row("sem-processes", 2, sem_processes),
    row("read-mostly-2", 2, read_mostly),
    row("read-mostly-8", 8, read_mostly),
];

/// The machine, and for how long it runs.
#[derive(Clone, Copy)]
pub struct Setting {
    pub cores: usize,
    pub costs: Costs,
    pub span: Nanos,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figures {
    /// Operations a second.
    pub rate: f64,
    /// Nanoseconds of processor time for each.
    pub cpu: f64,
    /// The 99th percentile of the timed waits, or in other rows the longest turn of a thread's loop.
    pub tail: f64,
}

impl Figures {
    /// Greater is better.
    pub fn merit(&self, figure: Figure) -> f64 {
        match figure {
            Figure::Rate => self.rate,
            Figure::Wait => 1.0 / self.tail,
            Figure::Cpu => 1.0 / self.cpu,
        }
    }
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
    step_cost: Nanos,
    operations: Cell<u64>,
    longest_turn: Cell<Nanos>,
    waits: RefCell<Vec<Nanos>>,
    waiting_since: Cell<Option<Nanos>>,
}

impl World {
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
        cpu::work(steps * self.step_cost / 1000);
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
    let asked = now();
    world.waiting_since.set(Some(asked));
    world.lock();
    world.waiting_since.set(None);
    world.waits.borrow_mut().push(now() - asked);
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

fn read_mostly(world: &World, worker: &Worker) -> bool {
    let [.., first, second] = world.lines;
    call();
    if worker.turns % 1000 == 999 {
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

impl Row {
    /// The same row with as many threads for each core as it has on two. Rows about a pair stay so.
    pub fn scaled_to(self, cores: usize) -> Self {
        let is_crowd = self.name.ends_with(|last: char| last.is_ascii_digit());
        Self {
            threads: if is_crowd { (self.threads * cores / 2).max(2) } else { self.threads },
            ..self
        }
    }

    pub fn with_threads(self, threads: usize) -> Self {
        Self { threads, ..self }
    }

    pub fn run(&self, library: Library, setting: Setting) -> Figures {
        self.run_on(library, |mutex| mutex, setting)
    }

    /// Starts the threads, for a caller that runs `sim` itself. Returns them, and their operations.
    pub fn start(
        &self,
        sim: &mut Sim,
        library: Library,
        costs: Costs,
        seed: u64,
    ) -> (Vec<ThreadId>, &'static Cell<u64>) {
        let (threads, world) = self.spawn(sim, library, |mutex| mutex, costs, seed);
        (threads, &world.operations)
    }

    fn spawn(
        &self,
        sim: &mut Sim,
        library: Library,
        replace: impl FnOnce(&'static dyn Lock) -> &'static dyn Lock,
        costs: Costs,
        seed: u64,
    ) -> (Vec<ThreadId>, &'static World) {
        let (monitor, private, shared) = ((library.monitor)(), Scope::Private, Scope::Shared);
        let world = share(World {
            monitor: Monitor { mutex: replace(monitor.mutex), ..monitor },
            rwlock: (library.rwlock)(),
            semaphores: [(SLOTS, private), (0, private), (1, private), (0, shared), (0, shared)]
                .map(|(value, scope)| (library.semaphore)(value, scope)),
            lines: [(); 4].map(|()| Datum::new()),
            state: Datum::new(),
            arrived: Cell::new(0),
            is_held: Cell::new(false),
            threads: self.threads,
            step_cost: costs.work,
            operations: Cell::new(0),
            longest_turn: Cell::new(0),
            waits: RefCell::default(),
            waiting_since: Cell::new(None),
        });
        let (turn, mut random) = (self.turn, Random::new(seed));
        let spawn = |index| {
            let stagger = random.below(US);
            sim.spawn(Spec::ANY, move || {
                cpu::work(stagger);
                for turns in 0.. {
                    let began = now();
                    let counts = turn(world, &Worker { index, turns });
                    world.operations.update(|count| count + u64::from(counts));
                    world.longest_turn.update(|longest| longest.max(now() - began));
                }
            })
        };
        ((0..self.threads).map(spawn).collect(), world)
    }

    /// [`run`](Self::run), with the mutex that `replace` gives for the library's.
    pub fn run_on(
        &self,
        library: Library,
        replace: impl FnOnce(&'static dyn Lock) -> &'static dyn Lock,
        setting: Setting,
    ) -> Figures {
        let mut sim =
            Sim::new(if self.one_core { 1 } else { setting.cores }, setting.costs, setting.seed);
        let (threads, world) = self.spawn(&mut sim, library, replace, setting.costs, setting.seed);
        let span = setting.span * if self.is_slow { STRETCH } else { 1 };
        assert_eq!(sim.run_for(span), Halt::TimeUp);

        let mut waits = world.waits.take();
        waits.extend(world.waiting_since.get().map(|asked| now() - asked));
        waits.sort_unstable();
        let tail = waits.get(waits.len() * 99 / 100).copied().unwrap_or(world.longest_turn.get());
        let operations = world.operations.get() as f64;
        Figures {
            rate: operations * 1e9 / span as f64,
            cpu: threads.iter().map(|&id| cpu::status(id).cpu).sum::<Nanos>() as f64 / operations,
            tail: tail as f64,
        }
    }
}
