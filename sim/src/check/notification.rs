//! One thread hands out jobs through a condvar or a semaphore: no lost wake-up, and rule 11.

use core::cell::Cell;

use super::Rule;
use super::Verdict;
use super::contention::may_hold;
use super::referee::{Game, Hold, Party, Phase, Referee, machine};
use crate::locks::{Monitor, Semaphore};
use crate::machine::cpu::{self, now, work};
use crate::machine::{MS, Nanos, Random, US, share};

const MOST_WAITERS: usize = 12;

/// How many wait, how many notifications come, and how far apart.
#[derive(Clone, Copy)]
struct Shape {
    waiters: usize,
    rounds: u64,
    gap: Nanos,
}

impl Shape {
    fn new(random: &mut Random) -> Self {
        let waiters = if random.one_in(40) { MOST_WAITERS } else { random.within(1..=4) as usize };
        if random.one_in(12) {
            Self { waiters, rounds: random.scale(16..=100), gap: random.scale(200..=5 * US) }
        } else {
            Self { waiters, rounds: random.within(1..=6), gap: random.scale(US..=MS) }
        }
    }

    /// Now and then long enough for a stall to show before the next round hides it.
    fn pause(self, random: &mut Random) {
        work(if random.one_in(self.rounds.max(4)) { 300 * US } else { random.below(self.gap) });
    }

    /// Every third thread sets a deadline now and then, a few times at most.
    fn deadline(self, random: &mut Random) -> Option<Nanos> {
        (cpu::id().is_multiple_of(3) && random.one_in(2))
            .then(|| now() + random.scale(10..=2 * self.gap))
    }
}

#[derive(Default)]
struct Waiter {
    /// The last broadcast that it has seen.
    seen: Cell<u64>,
    deadline: Cell<Option<Nanos>>,
    /// Any sleep of its present wait after this one is a sleep on the mutex.
    last_sleep_on_condvar: Cell<u64>,
}

struct Mailbox {
    monitor: Monitor,
    jobs: Cell<usize>,
    broadcasts: Cell<u64>,
    is_notifying: Cell<bool>,
    waiters: [Waiter; MOST_WAITERS + 2],
}

impl Game for Mailbox {
    fn is_due(&self, party: &Party, parties: &[Party]) -> bool {
        // POSIX lets a signal go to a waiter that then never runs.
        let taken = parties.iter().filter(|other| other.is_absent() || other.is_stranded()).count();
        let has_news =
            self.jobs.get() > taken || self.waiters[party.id].seen.get() != self.broadcasts.get();
        !parties.iter().any(Party::is_inside) && (party.phase != Phase::Waiting || has_news)
    }

    fn may_block(&self, party: &Party, parties: &[Party]) -> bool {
        let is_notifier = party.id == 1;
        party.is_inside()
            || is_notifier
            || party.phase != Phase::Outside
                && may_hold(self.monitor.mutex, Hold::Exclusive, parties)
    }

    fn wants_mutex(&self, party: &Party) -> bool {
        let waiter = &self.waiters[party.id];
        match party.phase {
            Phase::Waiting => {
                cpu::status(party.id).sleeps > waiter.last_sleep_on_condvar.get()
                    || waiter.deadline.get().is_some_and(|deadline| deadline <= now())
            }
            phase => matches!(phase, Phase::Acquiring(_)),
        }
    }

    fn releases_mutex(&self, party: &Party) -> bool {
        match party.phase {
            Phase::Waiting => cpu::status(party.id).sleeps == party.began.sleeps,
            phase => matches!(phase, Phase::Releasing(_)),
        }
    }
}

impl Mailbox {
    fn locked(&self, referee: &Referee, body: impl FnOnce()) {
        referee.enter(Phase::Acquiring(Hold::Exclusive));
        self.monitor.mutex.lock();
        referee.enter(Phase::Inside(Hold::Exclusive));
        body();
        referee.enter(Phase::Releasing(Hold::Exclusive));
        self.monitor.mutex.unlock();
        referee.enter(Phase::Outside);
    }

    fn notify(&self, referee: &Referee, is_broadcast: bool) {
        for party in referee.parties().iter() {
            let sleeps = cpu::status(party.id).sleeps;
            self.waiters[party.id].last_sleep_on_condvar.update(|last| last.min(sleeps));
        }
        self.is_notifying.set(true);
        let condition = self.monitor.conditions[0];
        if is_broadcast {
            condition.broadcast()
        } else {
            condition.signal()
        }
        self.is_notifying.set(false);
    }

    fn send(&self, referee: &Referee, shape: Shape, random: &mut Random) {
        let (is_broadcast, is_under_lock) = (random.one_in(2), random.one_in(2));
        self.locked(referee, || {
            self.broadcasts.update(|count| count + u64::from(is_broadcast));
            self.jobs.update(|count| count + usize::from(!is_broadcast));
            if is_under_lock {
                self.notify(referee, is_broadcast);
            }
            work(random.scale(10..=shape.gap.min(50 * US)));
        });
        if !is_under_lock {
            referee.enter(Phase::Notifying);
            self.notify(referee, is_broadcast);
            referee.enter(Phase::Outside);
        }
    }

    fn receive(&self, referee: &Referee, shape: Shape, random: &mut Random) {
        let me = &self.waiters[cpu::id()];
        self.locked(referee, || {
            while self.jobs.get() == 0 && me.seen.get() == self.broadcasts.get() {
                me.deadline.set(shape.deadline(random));
                me.last_sleep_on_condvar
                    .set(cpu::status(cpu::id()).sleeps + u64::from(!self.is_notifying.get()));
                referee.enter(Phase::Waiting);
                self.monitor.conditions[0].wait(me.deadline.get());
                referee.enter(Phase::Inside(Hold::Exclusive));
            }
            me.seen.set(self.broadcasts.get());
            self.jobs.update(|count| count.saturating_sub(1));
            work(random.scale(10..=shape.gap.min(20 * US)));
        });
    }
}

/// Signals and broadcasts, with the mutex held or not.
pub fn condvar(make: fn() -> Monitor, random: &mut Random) -> Verdict {
    let shape = Shape::new(random);
    let (mut sim, cores) = machine(shape.waiters + 1, true, random);
    let mailbox = share(Mailbox {
        monitor: make(),
        jobs: Cell::new(0),
        broadcasts: Cell::new(0),
        is_notifying: Cell::new(false),
        waiters: Default::default(),
    });
    let referee = Referee::new(
        mailbox,
        shape.waiters + 1,
        cores,
        shape.rounds * (shape.waiters as u64 + 1),
        random,
    );
    referee.spawn(&mut sim, move |mut random| {
        for _ in 0..shape.rounds {
            shape.pause(&mut random);
            mailbox.send(referee, shape, &mut random);
        }
    });
    for _ in 0..shape.waiters {
        referee.spawn(&mut sim, move |mut random| {
            loop {
                work(random.scale(10..=shape.gap));
                mailbox.receive(referee, shape, &mut random);
            }
        });
    }
    referee.settle(&mut sim)?;
    referee.finish(&mut sim)
}

struct Counter(&'static dyn Semaphore);

impl Game for Counter {
    fn is_due(&self, party: &Party, parties: &[Party]) -> bool {
        // On glibc too, a waiter that is woken and then never runs leaves its unit lying.
        let lying = parties.iter().filter(|other| other.is_absent() && other.was_woken()).count();
        party.phase != Phase::Waiting || cpu::observe(|| self.0.value()) as usize > lying
    }

    fn may_block(&self, party: &Party, _: &[Party]) -> bool {
        party.phase == Phase::Notifying
    }
}

/// Each post lets one wait through.
pub fn semaphore(make: impl Fn() -> &'static dyn Semaphore, random: &mut Random) -> Verdict {
    let shape = Shape::new(random);
    let (mut sim, cores) = machine(shape.waiters + 1, true, random);
    let (semaphore, units) = (make(), share(Cell::new(0u64)));
    let referee = Referee::new(
        share(Counter(semaphore)),
        shape.waiters + 1,
        cores,
        shape.rounds + shape.waiters as u64,
        random,
    );
    referee.spawn(&mut sim, move |mut random| {
        for _ in 0..shape.rounds {
            shape.pause(&mut random);
            referee.note_progress();
            referee.enter(Phase::Notifying);
            units.update(|units| units + 1);
            semaphore.post();
            referee.enter(Phase::Outside);
        }
    });
    for _ in 0..shape.waiters {
        referee.spawn(&mut sim, move |mut random| {
            loop {
                work(random.scale(10..=shape.gap));
                referee.enter(Phase::Waiting);
                let is_taken = semaphore.wait(shape.deadline(&mut random));
                referee.enter(Phase::Outside);
                match units.get().checked_sub(is_taken.into()) {
                    Some(left) => units.set(left),
                    None => {
                        referee.report(Rule::Safety, "more waits got through than there were posts")
                    }
                }
            }
        });
    }
    referee.settle(&mut sim)?;
    referee.finish(&mut sim)
}
