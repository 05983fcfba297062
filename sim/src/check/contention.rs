//! Threads contend for one lock: mutual exclusion, no lost wake-up, and rules 7 and 11.

use core::cell::Cell;

use super::referee::{Game, Hold, Party, Phase, Referee, machine};
use super::{Rule, Tally, Verdict, Violation};
use crate::helpers::Helpers;
use crate::locks::Lock;
use crate::machine::cpu::{self, now, work};
use crate::machine::{Costs, Halt, MS, Nanos, Random, Sim, Spec, State, US, share};

/// Rule 7's "about a millisecond".
const PATIENCE: Nanos = 1250 * US;

/// What a kind of lock promises, beyond mutual exclusion.
#[derive(Clone, Copy, Default)]
pub struct Promises {
    /// Readers hold it together.
    pub has_readers: bool,
    /// Rule 7 bounds its waits.
    pub is_fair: bool,
    /// The kernel hands it to a sleeper, who then holds it whether or not it runs. So does glibc's.
    pub inherits: bool,
    /// It knows its lockers' priorities, and a higher one may always go first.
    pub has_ceiling: bool,
    /// It serves strictly in order, and so rule 11 does not apply.
    pub is_first_come: bool,
}

struct Contest {
    lock: &'static dyn Lock,
    promises: Promises,
}

/// Whether `party`, which is in a call on `lock` for `hold`, may be a holder.
pub fn may_hold(lock: &dyn Lock, hold: Hold, parties: &[Party]) -> bool {
    lock.is_held_by_a_waiter()
        || lock.is_held() && !parties.iter().any(|other| other.excludes(hold))
}

impl Game for Contest {
    fn is_due(&self, _: &Party, parties: &[Party]) -> bool {
        !parties.iter().any(Party::is_inside)
    }

    fn may_block(&self, party: &Party, parties: &[Party]) -> bool {
        match party.phase {
            _ if self.promises.is_first_come => true,
            Phase::Acquiring(hold) | Phase::Releasing(hold) => may_hold(self.lock, hold, parties),
            _ => party.is_inside(),
        }
    }

    fn outranks_always(&self) -> bool {
        self.promises.has_ceiling
    }

    /// An unlock may have to wait its turn to get at the queue, while each other thread is woken.
    fn allowance(&self, parties: &[Party]) -> Nanos {
        if self.promises.is_first_come { parties.len() as Nanos * 20 * US } else { 0 }
    }
}

#[derive(Clone, Copy)]
enum Attempt {
    Wait,
    Read,
    Try,
    Within(Nanos),
}

impl Contest {
    fn take_turn(&self, referee: &Referee, attempt: Attempt, span: Nanos) {
        let hold = if matches!(attempt, Attempt::Read) { Hold::Shared } else { Hold::Exclusive };
        let ahead = self.promises.is_first_come.then(|| first_in_line(referee)).flatten();
        referee.enter(Phase::Acquiring(hold));
        let is_taken = match attempt {
            Attempt::Wait | Attempt::Read => {
                if hold == Hold::Shared {
                    self.lock.read()
                } else {
                    self.lock.lock()
                }
                true
            }
            Attempt::Try => self.lock.try_lock(),
            Attempt::Within(span) => self.lock.lock_until(now() + span),
        };
        if is_taken {
            if let Some(ahead) =
                ahead.filter(|ahead| referee.parties()[ahead.id - 1].began == ahead.began)
            {
                referee.report(
                    Rule::Order,
                    format!("thread {} overtook thread {}", cpu::id(), ahead.id),
                );
            }
            referee.enter(Phase::Inside(hold));
            work(span);
            referee.enter(Phase::Releasing(hold));
            self.lock.unlock();
        }
        referee.enter(Phase::Outside);
    }

    /// With every running thread gone, one more comes and has the lock to itself.
    fn probe(&self, sim: &mut Sim, core: usize, rounds: u64) -> Result<(), Violation> {
        const HOLD: Nanos = 200 * US;
        let (lock, was_free, lost) = (self.lock, share(Cell::new(false)), share(Cell::new(None)));
        sim.spawn(Spec::on(core), move || {
            if lock.try_lock() {
                was_free.set(true);
                lock.unlock();
            }
            let start = now();
            for _ in 0..rounds {
                lock.lock();
                work(HOLD);
                lock.unlock();
            }
            lost.set(Some(now() - start - rounds * HOLD));
        });
        let allowed = rounds * HOLD / 50;
        let end = now() + rounds * HOLD + allowed + MS;
        while matches!(sim.run_until(end), Halt::Trapped(_)) {}
        if !was_free.get() {
            Err(Rule::TryLock.broken("a try-lock failed, though nobody holds the lock"))
        } else if lost.get().is_none_or(|lost| lost > allowed) {
            Err(Rule::Price.broken("the only running thread loses over 2% of its time"))
        } else {
            Ok(())
        }
    }
}

/// A waiter that is surely in line: it is asleep, and no delay can have caught it on the way there.
fn first_in_line(referee: &Referee) -> Option<Party> {
    let parties = referee.parties();
    let is_quiet = |party: &Party| match party.phase {
        Phase::Acquiring(_) => cpu::status(party.id).state == State::Asleep,
        Phase::Releasing(_) => false,
        _ => true,
    };
    // Every third thread uses timeouts, and may leave the line.
    let is_patient =
        |party: &&Party| matches!(party.phase, Phase::Acquiring(_)) && !is_impatient(party.id);
    let has_holder = parties.iter().any(Party::is_inside);
    parties.iter().find(is_patient).filter(|_| has_holder && parties.iter().all(is_quiet)).copied()
}

fn is_impatient(id: usize) -> bool {
    id.is_multiple_of(3)
}

/// A few threads, or now and then many, take the lock a few times each, in every way that it has.
pub fn stalls(
    make: impl Fn() -> &'static dyn Lock,
    promises: Promises,
    random: &mut Random,
) -> Verdict {
    let threads =
        if random.one_in(40) { random.within(6..=24) } else { random.within(2..=5) } as usize;
    let (mut sim, cores) = machine(threads, true, random);
    let contest = share(Contest { lock: make(), promises });
    let (turns, longest, gap) = match random.below(12) {
        // A long run of quick turns brings out what a lock only does when it is hot.
        0 if threads < 5 => {
            (random.scale(16..=200), random.scale(20..=2 * US), random.scale(20..=2 * US))
        }
        // Long holds with no gaps bring out what it does for a waiter that is overtaken.
        1..=3 if threads < 5 => (random.within(3..=8), random.scale(200 * US..=2 * MS), 1),
        _ => {
            let longest = random.scale(US..=2 * MS);
            (random.within(1..=4), longest, random.scale(20..=longest))
        }
    };
    let writes = random.pick(&[2, 4, 50]);
    let referee = Referee::new(contest, threads, cores, turns * threads as u64, random);
    for _ in 0..threads {
        referee.spawn(&mut sim, move |mut random| {
            for _ in 0..turns {
                work(random.below(gap));
                let attempt = match random.below(3) {
                    _ if promises.has_readers && !random.one_in(writes) => Attempt::Read,
                    0 if is_impatient(cpu::id()) => Attempt::Try,
                    1 if is_impatient(cpu::id()) => Attempt::Within(random.scale(10..=2 * longest)),
                    _ => Attempt::Wait,
                };
                contest.take_turn(referee, attempt, random.scale(longest / 16..=longest));
            }
        });
    }
    referee.settle(&mut sim)?;
    if referee.is_timed
        && referee.parties().iter().all(|party| party.is_absent() || party.phase == Phase::Done)
    {
        contest.probe(&mut sim, threads, if random.one_in(8) { 300 } else { 0 })?;
    }
    referee.finish(&mut sim)
}

/// Some threads retake the lock at once, for several milliseconds, and the rest want it now and then.
pub fn starvation(
    make: impl Fn() -> &'static dyn Lock,
    promises: Promises,
    random: &mut Random,
) -> Verdict {
    let threads = random.within(2..=4) as usize;
    let (mut sim, cores) = machine(threads, false, random);
    let contest = share(Contest { lock: make(), promises });
    let (hold, hogs) =
        (random.scale(2 * US..=200 * US), random.within(1..=threads as u64 - 1) as usize);
    // Each of the others may have a turn first.
    let patience = (PATIENCE + hold) * (threads as u64 - 1);
    let (end, referee) =
        (now() + 2 * patience, Referee::new(contest, threads, cores, patience / hold, random));
    referee.patience.set(Some(patience));
    referee.absences_left.set(random.below(2));
    for index in 0..threads {
        referee.spawn(&mut sim, move |mut random| {
            while now() < end {
                work(if index < hogs { 0 } else { random.scale(US..=MS) });
                contest.take_turn(referee, Attempt::Wait, hold);
            }
        });
    }
    referee.settle(&mut sim)?;
    referee.finish(&mut sim)
}

/// Helpers that seldom get a processor cost a running thread under 2% of its time.
pub fn background(make: impl Fn() -> &'static dyn Lock, random: &mut Random) -> Verdict {
    let mut sim = Sim::new(2, Costs::TYPICAL, random.bits());
    let (count, are_readers) = (random.within(1..=8) as usize, random.one_in(2));
    let hold = random.scale(200 * US..=2 * MS);
    match (Helpers { count, are_readers, hold }).cost(&mut sim, make(), 600 * hold) {
        ..=2.0 => Ok(Tally { steps: cpu::status(count + 3).steps, absences: 0 }),
        lost => Err(Rule::Price
            .broken(format!("{count} `nice 19` helpers cost a thread {lost:.1}% of its time"))),
    }
}
