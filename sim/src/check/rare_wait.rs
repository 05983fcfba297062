//! Rule 12: a thread that waits only now and then never yields, is soon asleep, and wakes promptly.

use core::cell::Cell;

use super::{Rule, Tally, Verdict};
use crate::locks::{Lock, Monitor, Semaphore};
use crate::machine::cpu::{self, now, work};
use crate::machine::{Class, Costs, Halt, MS, Nanos, Random, Sim, Spec, US, share};
use crate::raw::barrier::Barrier;
use crate::raw::once::Once;

/// The most processor time for a rare wait. A signal that comes later than this finds a sleeper.
const SPIN: Nanos = 20 * US;
/// The kernel's wake-up takes up to 16 µs of this.
const WAKE_UP: Nanos = 40 * US;

/// Anything that one thread can make another wait at.
pub trait Obstacle {
    fn close(&self) {}
    /// False if a signal handler ended the wait.
    fn pass(&self) -> bool;
    fn open(&self);

    fn is_interruptible(&self) -> bool {
        false
    }
}

/// The flag says whether the waiter is a reader.
impl Obstacle for (&dyn Lock, bool) {
    fn close(&self) {
        self.0.lock();
    }

    fn pass(&self) -> bool {
        if self.1 {
            self.0.read()
        } else {
            self.0.lock()
        }
        self.0.unlock();
        true
    }

    fn open(&self) {
        self.0.unlock();
    }
}

/// The flag is what the waiter waits for.
impl Obstacle for (Monitor, Cell<bool>) {
    fn pass(&self) -> bool {
        self.0.mutex.lock();
        while !self.1.take() {
            self.0.conditions[0].wait(None);
        }
        self.0.mutex.unlock();
        true
    }

    fn open(&self) {
        self.0.mutex.lock();
        self.1.set(true);
        self.0.mutex.unlock();
        self.0.conditions[0].signal();
    }
}

impl Obstacle for &dyn Semaphore {
    fn pass(&self) -> bool {
        self.wait(None)
    }

    fn open(&self) {
        self.post();
    }

    fn is_interruptible(&self) -> bool {
        true
    }
}

impl Obstacle for Barrier {
    fn pass(&self) -> bool {
        self.wait();
        true
    }

    fn open(&self) {
        self.wait();
    }
}

/// Each closing takes a new one.
impl Obstacle for Cell<&'static Once> {
    fn close(&self) {
        self.set(share(Once::new()));
        assert!(self.get().begin());
    }

    fn pass(&self) -> bool {
        !self.get().begin()
    }

    fn open(&self) {
        self.get().complete();
    }
}

#[derive(Default)]
struct Board {
    /// How many rounds have been closed, and passed.
    closed: Cell<u64>,
    passed: Cell<u64>,
    opened_at: Cell<Nanos>,
    was_interrupted: Cell<bool>,
    complaint: Cell<Option<(u64, &'static str)>>,
}

fn await_count(count: &Cell<u64>, wanted: u64) {
    let mut gap = 50;
    while count.get() < wanted {
        work(gap);
        gap += gap / 2;
    }
}

/// Perhaps a run of quick hand-offs, then waits that are far apart, and then one that is long.
pub fn run(make: impl Fn() -> &'static dyn Obstacle, random: &mut Random) -> Verdict {
    let mut sim = Sim::new(2, Costs::TYPICAL, random.bits());
    let (gate, board) = (make(), share(Board::default()));
    let quick = if random.one_in(3) { random.scale(1..=200) } else { 0 };
    let (rounds, length) = (quick + random.scale(2..=40), random.scale(200..=200 * US));
    let (rest, mut lengths) = (random.scale(500 * US..=5 * MS), random.split());
    let class = random.pick(&[Class::Nice(0), Class::RealTime(10)]);
    let next_at = share(Cell::new(0u64));
    let await_round = move || work(next_at.get().saturating_sub(now()));

    let waiter = sim.spawn(Spec::on(0).class(class), move || {
        for round in 0..=rounds {
            await_round();
            await_count(&board.closed, round + 1);
            let before = cpu::status(cpu::id());
            board.was_interrupted.set(!gate.pass());
            let after = cpu::status(cpu::id());
            let faults = [
                (after.yields > before.yields, "yields"),
                (after.cpu - before.cpu > SPIN, "spins for over 20 µs"),
                (
                    round < rounds && now() - board.opened_at.get() > WAKE_UP,
                    "wakes over 40 µs late",
                ),
            ];
            // The wait that ends a run of quick hand-offs cannot know that it does.
            if let Some(fault) =
                faults.iter().find(|fault| fault.0 && (quick == 0 || round > quick))
            {
                board.complaint.update(|first| first.or(Some((round - quick, fault.1))));
            }
            next_at.set(if round + 1 < quick { 0 } else { now() + rest });
            board.passed.set(round + 1);
        }
    });
    let opener = sim.spawn(Spec::on(1), move || {
        for round in 0..=rounds {
            await_count(&board.passed, round);
            await_round();
            gate.close();
            board.closed.set(round + 1);
            if round == rounds {
                work(SPIN + 5 * US);
                cpu::trap(0, 1);
                cpu::pause();
                work(MS);
            }
            work(if round < quick { lengths.scale(100..=US) } else { lengths.around(length) });
            board.opened_at.set(now());
            gate.open();
        }
    });
    let mut halt = sim.run_for(1000 * MS);
    if halt == Halt::Trapped(opener) {
        sim.interrupt(waiter);
        halt = sim.run_for(1000 * MS);
    }
    if halt != Halt::AllFinished {
        return Err(
            Rule::LostWakeUp.broken(format!("round {} never ends: {halt:?}", board.passed.get()))
        );
    }
    let missed = gate.is_interruptible() && !board.was_interrupted.get();
    match board.complaint.get().or(missed.then_some((rounds - quick, "misses its EINTR"))) {
        Some((round, fault)) => Err(Rule::RareWait.broken(format!(
            "rare wait {round} {fault}, after {quick} quick hand-offs; the waits take about {length} ns and are {} µs apart",
            rest / US,
        ))),
        None => Ok(Tally { steps: cpu::status(waiter).steps, absences: 0 }),
    }
}
