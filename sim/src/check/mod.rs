//! Seeded checks of the locks' rules. One check and one seed make one schedule, which always runs
//! the same way.

mod contention;
mod meeting;
mod notification;
mod rare_wait;
mod referee;
mod subjects;

pub use self::contention::Promises;
pub use self::subjects::{checks_of_library, checks_of_lock, checks_of_parkline};
use crate::machine::Random;

/// What went wrong in a schedule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub rule: Rule,
    pub story: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// Two holders at once, an early release, or a lock that aborts.
    Safety,
    /// A wait goes on for no reason, with every thread present.
    LostWakeUp,
    /// Rule 7.
    Starvation,
    /// Rule 7, for a first-come lock.
    Order,
    /// Rule 11: the wait.
    Stall,
    /// Rule 11: the try-lock.
    TryLock,
    /// Rule 11: the 2%.
    Price,
    /// Rule 12.
    RareWait,
}

impl Rule {
    fn broken(self, story: impl Into<String>) -> Violation {
        Violation { rule: self, story: story.into() }
    }
}

/// What a clean schedule did. Any difference between two runs is likely to show in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub steps: u64,
    pub absences: u64,
}

pub type Verdict = Result<Tally, Violation>;

pub struct Check {
    /// The primitive, a slash, and the scenario.
    pub name: String,
    /// Its share of the schedules.
    pub weight: u64,
    scenario: Box<dyn Fn(&mut Random) -> Verdict>,
}

impl Check {
    pub fn run(&self, seed: u64) -> Verdict {
        (self.scenario)(&mut Random::new(seed))
    }
}
