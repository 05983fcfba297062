//! Takes threads away at random steps, and sees that nobody waits for them.
//!
//! Each thread tells the referee which [`Phase`] it is in, and a [`Game`] says whose wait ought to be
//! over. Most schedules are *timed*: every thread has a core, so such a wait must end within
//! [`STALL`]. The rest are crowded, with mixed priorities, and there it must only end.
//!
//! Two things are excused, since glibc has them too:
//!
//! - A thread that may hold the lock is only ever delayed, and the clock stops meanwhile.
//! - A thread that goes between a release and its futex wake, or after taking a mutex's wake-up,
//!   strands those that are then asleep on the mutex. Nobody who comes later is excused.

use core::cell::{Cell, RefCell};

use super::{Rule, Tally, Verdict, Violation};
use crate::machine::cpu::{self, now};
use crate::machine::{
    Class, Costs, Halt, MS, Nanos, Random, Sim, Spec, State, Status, ThreadId, US, share,
};

/// Rule 11's bound.
const STALL: Nanos = 200 * US;
/// No wait in a crowded schedule is this long, unless its wake-up was lost.
const FOREVER: Nanos = 2000 * MS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Outside,
    Acquiring(Hold),
    Inside(Hold),
    Releasing(Hold),
    /// In a wait for an event.
    Waiting,
    /// In a signal, broadcast or post.
    Notifying,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Exclusive,
    Shared,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Leave {
    /// Back by this time.
    Delayed(Nanos),
    /// Back once all else has settled.
    Stopped,
    Removed,
}

#[derive(Clone, Copy, Debug)]
struct Absence {
    leave: Leave,
    /// Others may have to wait for it.
    blocks: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Party {
    pub id: ThreadId,
    priority: i32,
    pub phase: Phase,
    since: Nanos,
    /// How much of its wait counts for rule 7.
    overtaken_for: Nanos,
    /// Its status as the phase began.
    pub began: Status,
    absence: Option<Absence>,
    /// A bit for each absent thread that has stranded it.
    stranded_by: u64,
}

impl Party {
    pub fn is_absent(&self) -> bool {
        self.absence.is_some()
    }

    pub fn is_stranded(&self) -> bool {
        self.stranded_by != 0
    }

    pub fn is_inside(&self) -> bool {
        matches!(self.phase, Phase::Inside(_))
    }

    /// Whether a wake-up ended its last sleep of this phase.
    pub fn was_woken(&self) -> bool {
        cpu::status(self.id).woken_at.is_some_and(|step| step > self.began.steps)
    }

    /// Whether it holds the lock, so that nobody else can have it for `hold`.
    pub fn excludes(&self, hold: Hold) -> bool {
        self.is_inside()
            && (hold == Hold::Exclusive || self.phase == Phase::Inside(Hold::Exclusive))
    }
}

fn story(party: &Party, span: Nanos, parties: &[Party]) -> String {
    let absent = parties.iter().filter(|other| other.is_absent());
    let absent: Vec<_> = absent.map(|other| format!("{} ({:?})", other.id, other.phase)).collect();
    let (id, phase, state) = (party.id, party.phase, cpu::status(party.id).state);
    let (span, absent) = (span / US, absent.join(", "));
    format!("thread {id} ({phase:?}, {state:?}) has waited {span} µs; absent: [{absent}]")
}

/// What a scenario knows about its primitive.
pub trait Game {
    /// Whether nothing that the program does keeps `party` in its call.
    fn is_due(&self, party: &Party, parties: &[Party]) -> bool;

    /// Whether others may rightly have to wait for `party`. If in doubt, true.
    fn may_block(&self, party: &Party, parties: &[Party]) -> bool;

    /// Whether a higher priority outranks rule 7 also while it is not waiting.
    fn outranks_always(&self) -> bool {
        false
    }

    /// How much longer than rule 11's bound a wait may take, where that rule does not apply.
    fn allowance(&self, _parties: &[Party]) -> Nanos {
        0
    }

    /// Whether on glibc `party` would be waiting for a mutex.
    fn wants_mutex(&self, party: &Party) -> bool {
        matches!(party.phase, Phase::Acquiring(_))
    }

    /// Whether on glibc `party` could be between releasing a mutex and waking a sleeper.
    fn releases_mutex(&self, party: &Party) -> bool {
        matches!(party.phase, Phase::Releasing(_))
    }
}

pub struct Referee {
    game: &'static dyn Game,
    parties: RefCell<Vec<Party>>,
    random: RefCell<Random>,
    pub is_timed: bool,
    cores: usize,
    /// One call in so many sets a trap.
    trap_odds: u64,
    /// Nobody is taken away before so many more calls, so that some schedules have a history first.
    calm_calls: Cell<u64>,
    /// How many more threads may be taken away.
    pub absences_left: Cell<u64>,
    absences: Cell<u64>,
    /// Rule 7's bound, where it applies.
    pub patience: Cell<Option<Nanos>>,
    /// When anybody last got anywhere.
    progress_at: Cell<Nanos>,
    /// When a thread last went or came back.
    disturbed_at: Cell<Nanos>,
    audited_at: Cell<Nanos>,
    violation: RefCell<Option<Violation>>,
}

/// A machine for `threads`, and whether each has a core of its own. One more core is for probes.
pub fn machine(threads: usize, may_crowd: bool, random: &mut Random) -> (Sim, usize) {
    let is_crowded = may_crowd && random.one_in(4);
    let cores = if is_crowded { random.within(1..=2) as usize } else { threads + 1 };
    (Sim::new(cores, Costs::TYPICAL, random.bits()), cores)
}

impl Referee {
    /// `calls` is about how many the threads will make in all.
    pub fn new(
        game: &'static dyn Game,
        threads: usize,
        cores: usize,
        calls: u64,
        random: &mut Random,
    ) -> &'static Self {
        let absences = random.scale(1..=threads as u64 + 1);
        let calm_calls = if random.one_in(3) { 0 } else { random.below(calls) };
        share(Self {
            game,
            parties: RefCell::default(),
            random: RefCell::new(random.split()),
            is_timed: cores > threads,
            cores,
            trap_odds: ((calls - calm_calls) / absences / 3).max(1),
            calm_calls: Cell::new(calm_calls),
            absences_left: Cell::new(absences),
            absences: Cell::new(0),
            patience: Cell::new(None),
            progress_at: Cell::new(0),
            disturbed_at: Cell::new(0),
            audited_at: Cell::new(now()),
            violation: RefCell::default(),
        })
    }

    /// Starts a party. `body` gets a random stream of its own.
    pub fn spawn(&'static self, sim: &mut Sim, body: impl FnOnce(Random) + 'static) {
        let (mut random, index) = (self.random.borrow_mut().split(), self.parties.borrow().len());
        let classes = [Class::Nice(0), Class::Nice(19), Class::RealTime(1), Class::RealTime(10)];
        let class =
            if self.is_timed && !random.one_in(8) { Class::Nice(0) } else { random.pick(&classes) };
        let core = self.is_timed.then_some(index % self.cores);
        let id = sim.spawn(Spec { class, core }, move || {
            body(random);
            self.enter(Phase::Done);
        });
        let (phase, began) = (Phase::Outside, Status::default());
        self.parties.borrow_mut().push(Party {
            id,
            priority: if let Class::RealTime(priority) = class { priority } else { 0 },
            phase,
            since: now(),
            overtaken_for: 0,
            began,
            absence: None,
            stranded_by: 0,
        });
    }

    pub fn parties(&self) -> core::cell::Ref<'_, Vec<Party>> {
        self.parties.borrow()
    }

    pub fn report(&self, rule: Rule, story: impl Into<String>) {
        self.violation.borrow_mut().get_or_insert_with(|| rule.broken(story));
    }

    /// Call before anything that makes a wait due, so that it is timed from now.
    pub fn note_progress(&self) {
        self.audit();
        self.progress_at.set(now());
    }

    /// Moves the calling thread to `phase`.
    pub fn enter(&self, phase: Phase) {
        self.audit();
        let (id, mut parties) = (cpu::id(), self.parties.borrow_mut());
        cpu::log(format_args!("is {phase:?}, at priority {}", parties[id - 1].priority));
        if let Phase::Inside(hold) = phase
            && let Some(holder) = parties.iter().find(|other| other.excludes(hold))
        {
            self.report(Rule::Safety, format!("threads {} and {id} both hold the lock", holder.id));
        }
        let party = &mut parties[id - 1];
        if party.is_inside() || matches!(phase, Phase::Inside(_)) {
            self.progress_at.set(now());
        }
        *party = Party {
            overtaken_for: 0,
            phase,
            since: now(),
            began: cpu::status(id),
            stranded_by: 0,
            ..*party
        };
        if matches!(phase, Phase::Acquiring(_) | Phase::Waiting) {
            self.calm_calls.update(|calls| calls.saturating_sub(1));
        }
        let mut random = self.random.borrow_mut();
        if !matches!(phase, Phase::Outside | Phase::Inside(_)) && random.one_in(self.trap_odds) {
            cpu::trap(
                random.scale(1..=24) - 1,
                if random.one_in(2) { 1 } else { random.scale(1..=200) },
            );
        }
    }

    /// Whether `party` is in a call that ought to return.
    fn is_overdue(&self, party: &Party, parties: &[Party]) -> bool {
        !matches!(party.phase, Phase::Outside | Phase::Inside(_) | Phase::Done)
            && !party.is_absent()
            && !party.is_stranded()
            && self.game.is_due(party, parties)
    }

    /// Runs the clocks of rule 7. A waiter's stands still while a higher priority waits too, since rule
    /// 6 gives that one the wake-ups.
    fn count_waiting(&self) {
        let (span, mut parties) =
            (now() - self.audited_at.replace(now()), self.parties.borrow_mut());
        let is_waiting =
            |party: &Party| matches!(party.phase, Phase::Acquiring(_)) && !party.is_absent();
        let outranks = |party: &&Party| {
            is_waiting(party) || self.game.outranks_always() && party.phase != Phase::Done
        };
        let top = parties.iter().filter(outranks).map(|party| party.priority).max();
        for party in parties.iter_mut() {
            let counts = is_waiting(party) && !party.is_stranded() && Some(party.priority) == top;
            party.overtaken_for += if counts { span } else { 0 };
        }
    }

    /// Looks for a wait that has gone on too long. It runs before every change of the parties.
    fn audit(&self) {
        self.count_waiting();
        let (time, parties) = (now(), self.parties.borrow());
        if parties.iter().any(|party| party.absence.is_some_and(|absence| absence.blocks)) {
            return;
        }
        let bound = if self.is_timed { STALL + self.game.allowance(&parties) } else { FOREVER };
        for party in parties.iter() {
            let waited = time - party.since.max(self.disturbed_at.get());
            let stalled = waited.min(time - self.progress_at.get());
            let (rule, span) = if stalled > bound && self.is_overdue(party, &parties) {
                let is_anybody_absent = parties.iter().any(Party::is_absent);
                (if is_anybody_absent { Rule::Stall } else { Rule::LostWakeUp }, stalled)
            } else if self.patience.get().is_some_and(|patience| party.overtaken_for > patience) {
                (Rule::Starvation, party.overtaken_for)
            } else {
                continue;
            };
            self.report(rule, story(party, span, &parties));
        }
    }

    /// Starts every clock again, as a thread goes or comes back.
    fn note_disturbance(&self, parties: &mut [Party]) {
        self.disturbed_at.set(now());
        parties.iter_mut().for_each(|party| party.overtaken_for = 0);
    }

    /// Takes a thread away where it stands.
    fn take_away(&self, sim: &mut Sim, id: ThreadId) {
        self.audit();
        let (mut parties, mut random) = (self.parties.borrow_mut(), self.random.borrow_mut());
        let Some(&victim) = parties.get(id - 1) else { return };
        let is_calm = self.absences_left.get() == 0 || self.calm_calls.get() > 0;
        if is_calm || victim.is_absent() || victim.phase == Phase::Done {
            return;
        }
        let blocks = !self.is_timed || self.game.may_block(&victim, &parties);
        let span = random.scale(100..=3 * MS);
        let delayed = Leave::Delayed(now() + span);
        let leave =
            if blocks { delayed } else { random.pick(&[delayed, Leave::Stopped, Leave::Removed]) };
        if self.game.releases_mutex(&victim) || self.game.wants_mutex(&victim) && victim.was_woken()
        {
            for party in parties.iter_mut().filter(|party| party.id != id) {
                let is_stranded =
                    self.game.wants_mutex(party) && cpu::status(party.id).state == State::Asleep;
                party.stranded_by |= u64::from(is_stranded) << id;
            }
        }
        cpu::log(format_args!("takes thread {id} away: {leave:?}, may block others: {blocks}"));
        parties[id - 1].absence = Some(Absence { leave, blocks });
        self.absences_left.update(|left| left - 1);
        self.absences.update(|count| count + 1);
        self.note_disturbance(&mut parties);
        sim.stop(id, None);
    }

    fn bring_back(&self, sim: &mut Sim, is_time: impl Fn(Leave) -> bool) {
        self.audit();
        let mut parties = self.parties.borrow_mut();
        for id in 1..=parties.len() {
            if parties[id - 1].absence.take_if(|absence| is_time(absence.leave)).is_some() {
                cpu::log(format_args!("brings thread {id} back"));
                parties.iter_mut().for_each(|party| party.stranded_by &= !(1 << id));
                self.note_disturbance(&mut parties);
                sim.resume(id);
            }
        }
    }

    fn next_return(&self) -> Option<Nanos> {
        let back_at = |party: &Party| match party.absence?.leave {
            Leave::Delayed(time) => Some(time),
            _ => None,
        };
        self.parties.borrow().iter().filter_map(back_at).min()
    }

    fn is_settled(&self) -> bool {
        let parties = self.parties.borrow();
        let is_busy = |party: &Party| match party.phase {
            Phase::Outside | Phase::Inside(_) => !party.is_absent(),
            _ => self.is_overdue(party, &parties),
        };
        self.next_return().is_none() && !parties.iter().any(is_busy)
    }

    /// Runs until every thread has finished, is away for long, or has good reason to wait.
    pub fn settle(&self, sim: &mut Sim) -> Result<(), Violation> {
        let start = now();
        while !self.is_settled() {
            let span = self.random.borrow_mut().scale(10 * US..=MS) + (now() - start) / 8;
            let end = self.next_return().unwrap_or(Nanos::MAX).min(now() + span);
            match sim.run_until(end) {
                Halt::Trapped(id) => self.take_away(sim, id),
                Halt::Broken(id) => self.report(Rule::Safety, format!("thread {id} aborted")),
                Halt::TimeUp | Halt::AllFinished => self.disturb_a_sleeper(sim),
            }
            self.bring_back(sim, |leave| matches!(leave, Leave::Delayed(time) if time <= now()));
            if now() - start > 10 * FOREVER {
                self.report(Rule::LostWakeUp, "the threads never come to rest");
            }
            self.violation.take().map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// A sleeper takes no steps, so no trap can catch it.
    fn disturb_a_sleeper(&self, sim: &mut Sim) {
        let count = self.parties.borrow().len() as u64;
        let id = self.random.borrow_mut().within(1..=2 * count) as usize;
        if id as u64 <= count && cpu::status(id).state == State::Asleep {
            self.take_away(sim, id);
        }
    }

    /// Brings the stopped threads back, and runs to the end.
    pub fn finish(&self, sim: &mut Sim) -> Verdict {
        self.absences_left.set(0);
        self.bring_back(sim, |leave| leave == Leave::Stopped);
        self.settle(sim)?;
        let steps = self.parties.take().iter().map(|party| cpu::status(party.id).steps).sum();
        Ok(Tally { steps, absences: self.absences.get() })
    }
}
