//! Threads meet at a barrier or a once: nobody leaves early, and nobody waits for another waiter.

use core::cell::Cell;

use super::referee::{Game, Hold, Party, Phase, Referee, machine};
use super::{Rule, Verdict};
use crate::machine::cpu::{self, work};
use crate::machine::{MS, Random, US, share};
use crate::raw::barrier::Barrier;
use crate::raw::once::Once;
use crate::sys::futex::Scope;

const MOST_THREADS: usize = 6;

/// How many rounds each thread has begun.
struct Rounds([Cell<u64>; MOST_THREADS + 1]);

impl Game for Rounds {
    fn is_due(&self, party: &Party, parties: &[Party]) -> bool {
        parties.iter().all(|other| self.0[other.id].get() >= self.0[party.id].get())
    }

    /// Until it has begun to wait, it may not have arrived, or may be the one that wakes the others.
    fn may_block(&self, party: &Party, _: &[Party]) -> bool {
        let (now, then) = (cpu::status(party.id), party.began);
        party.phase == Phase::Waiting
            && (now.sleeps, now.pauses, now.yields) == (then.sleeps, then.pauses, then.yields)
    }
}

pub fn barrier(scope: Scope, random: &mut Random) -> Verdict {
    let threads = random.within(2..=MOST_THREADS as u64) as usize;
    let (mut sim, cores) = machine(threads, true, random);
    let (barrier, begun) =
        (share(Barrier::new(threads as u32, scope)), share(Rounds(Default::default())));
    let (rounds, gap) = match random.one_in(12) {
        true => (random.scale(16..=60), random.scale(100..=2 * US)),
        false => (random.within(1..=3), random.scale(US..=MS)),
    };
    let referee = Referee::new(begun, threads, cores, rounds * threads as u64, random);
    for _ in 0..threads {
        referee.spawn(&mut sim, move |mut random| {
            for round in 1..=rounds {
                work(random.below(gap));
                referee.note_progress();
                begun.0[cpu::id()].set(round);
                referee.enter(Phase::Waiting);
                barrier.wait();
                referee.enter(Phase::Outside);
                if begun.0[1..=threads].iter().any(|other| other.get() < round) {
                    referee.report(
                        Rule::Safety,
                        format!("thread {} left round {round} early", cpu::id()),
                    );
                }
            }
        });
    }
    referee.settle(&mut sim)?;
    referee.finish(&mut sim)
}

#[derive(Default)]
struct Initializer {
    has_run: Cell<bool>,
}

impl Game for Initializer {
    fn is_due(&self, _: &Party, parties: &[Party]) -> bool {
        !parties.iter().any(Party::is_inside)
    }

    /// While nobody is known to have the job, any caller may have taken it.
    fn may_block(&self, party: &Party, parties: &[Party]) -> bool {
        match party.phase {
            Phase::Waiting => !self.has_run.get() && !parties.iter().any(Party::is_inside),
            phase => phase != Phase::Outside,
        }
    }
}

/// The initializer sometimes gives up, as when it is cancelled, and another thread takes over.
pub fn once(random: &mut Random) -> Verdict {
    let threads = random.within(2..=MOST_THREADS as u64) as usize;
    let (mut sim, cores) = machine(threads, true, random);
    let (once, initializer, span) =
        (share(Once::new()), share(Initializer::default()), random.scale(US..=MS));
    let referee = Referee::new(initializer, threads, cores, threads as u64, random);
    for _ in 0..threads {
        referee.spawn(&mut sim, move |mut random| {
            work(random.below(span));
            referee.enter(Phase::Waiting);
            let must_run = once.begin();
            if must_run == initializer.has_run.get() {
                referee.report(
                    Rule::Safety,
                    "the initializer ran twice, or a caller went on without it",
                );
            }
            if must_run {
                referee.enter(Phase::Inside(Hold::Exclusive));
                work(random.below(2 * span));
                initializer.has_run.set(!random.one_in(3));
                referee.enter(Phase::Notifying);
                if initializer.has_run.get() { once.complete() } else { once.abandon() }
            }
        });
    }
    referee.settle(&mut sim)?;
    referee.finish(&mut sim)
}
