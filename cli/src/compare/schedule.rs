//! Which side runs when, and when there have been enough runs.

use std::fmt;
use std::time::Duration;

use super::statistics::{MIN_PAIRS, Speedup};

pub const MAX_RUNS: usize = 100_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Glibc,
    Parkline,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Glibc, Self::Parkline];

    /// Going first can help or hurt, so the sides take turns at it.
    pub fn order(round: usize) -> [Self; 2] {
        let mut order = Self::BOTH;
        order.rotate_left(round % 2);
        order
    }
}

impl fmt::Display for Side {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self {
            Self::Glibc => "glibc",
            Self::Parkline => "parkline",
        })
    }
}

#[derive(Clone, Copy)]
pub enum Plan {
    Runs(usize),
    Budget(Duration),
}

/// Why there were no more runs.
#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stop {
    Runs,
    Narrow,
    Budget,
}

impl Plan {
    /// Whether to stop, given each side's costs so far.
    pub fn stop(self, [glibc, parkline]: &[Vec<f64>; 2], elapsed: Duration) -> Option<Stop> {
        let pairs = glibc.len();
        match self {
            Self::Runs(runs) => (pairs >= runs).then_some(Stop::Runs),
            // After an even number, each side has gone first as often as the other.
            Self::Budget(_) if pairs < MIN_PAIRS || pairs % 2 == 1 => None,
            Self::Budget(_) if Speedup::of(glibc, parkline).is_settled() => Some(Stop::Narrow),
            Self::Budget(budget) => {
                (elapsed >= budget || pairs >= MAX_RUNS).then_some(Stop::Budget)
            }
        }
    }
}

/// Whole comparisons, on seeded timings.
#[cfg(test)]
mod tests {
    use super::super::statistics::Verdict;
    use super::*;

    const COMPARISONS: u64 = 300;

    struct Random(u64);

    impl Random {
        /// SplitMix64, in (0, 1].
        fn uniform(&mut self) -> f64 {
            self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            (((mixed ^ mixed >> 31) >> 11) + 1) as f64 / (1u64 << 53) as f64
        }

        fn normal(&mut self) -> f64 {
            (-2.0 * self.uniform().ln()).sqrt() * (std::f64::consts::TAU * self.uniform()).cos()
        }
    }

    /// A run's relative time, from the run's number and a state that starts at 0.
    type Machine = fn(&mut Random, f64, &mut f64) -> f64;

    const TEN_PERCENT: Machine = |random, _, _| 1.0 + 0.1 * random.normal();
    const TWO_PERCENT: Machine = |random, _, _| 1.0 + 0.02 * random.normal();

    /// Compares a program that takes `seconds` on glibc, under a budget of a minute.
    fn simulate(machine: Machine, seconds: f64, gain: f64) -> Vec<(Speedup, usize)> {
        let compare = |seed: u64| {
            let (mut random, mut state) = (Random(seed << 32), 0.0);
            let (mut costs, mut elapsed, mut run) = ([vec![], vec![]], Duration::ZERO, 0.0);
            while Plan::Budget(Duration::from_secs(60)).stop(&costs, elapsed).is_none() {
                for side in Side::order(costs[0].len()) {
                    let time = seconds * machine(&mut random, run, &mut state);
                    let time = if side == Side::Parkline { time / gain } else { time };
                    costs[side as usize].push(time);
                    elapsed += Duration::from_secs_f64(time);
                    run += 1.0;
                }
            }
            (Speedup::of(&costs[0], &costs[1]), costs[0].len())
        };
        (0..COMPARISONS).map(compare).collect()
    }

    fn percent(results: &[(Speedup, usize)], counts: impl Fn(&Speedup) -> bool) -> f64 {
        let count = results.iter().filter(|(speedup, _)| counts(speedup)).count();
        100.0 * count as f64 / results.len() as f64
    }

    #[test]
    fn equal_sides_get_a_winner_at_most_twice_in_a_hundred() {
        let machines: [(&str, Machine); 8] = [
            ("2% noise", TWO_PERCENT),
            ("10% noise", TEN_PERCENT),
            ("a long tail", |random, _, _| 1.0 - 0.3 * random.uniform().ln()),
            ("rare stalls", |random, _, _| if random.uniform() < 0.05 { 4.0 } else { 1.0 }),
            ("slowing down", |random, run, _| (1.0 + 0.03 * run) * (1.0 + 0.05 * random.normal())),
            ("warming up", |random, run, _| 1.0 + (-run / 5.0).exp() + 0.03 * random.normal()),
            ("a random walk", |random, _, level| {
                *level += 0.05 * random.normal();
                level.exp()
            }),
            ("a neighbour that comes and goes", |random, _, level| {
                *level = if random.uniform() < 0.1 { 1.0 - *level } else { *level };
                1.0 + *level + 0.03 * random.normal()
            }),
        ];
        for (name, machine) in machines {
            for seconds in [0.5, 5.0] {
                let results = simulate(machine, seconds, 1.0);
                let winners = percent(&results, |it| it.verdict() != Verdict::Unclear);
                println!("{name}, runs of {seconds} s: {winners:.1}% name a winner");
                assert!(winners <= 2.0);
            }
        }
    }

    #[test]
    fn a_tenth_gained_or_lost_under_a_tenth_of_noise_is_found_nine_times_in_ten() {
        for (gain, verdict) in [(1.1, Verdict::Faster), (1.0 / 1.1, Verdict::Slower)] {
            let results = simulate(TEN_PERCENT, 0.4, gain);
            let found = percent(&results, |it| it.verdict() == verdict);
            let covered = percent(&results, |it| (it.low..it.high).contains(&gain));
            println!("{gain:.2}: {found:.1}% find it, and {covered:.1}% of intervals hold it");
            assert!(found >= 90.0 && covered >= 97.0);
        }
    }

    #[test]
    fn a_difference_that_matters_is_not_called_negligible() {
        for machine in [TWO_PERCENT, TEN_PERCENT] {
            assert!(percent(&simulate(machine, 0.5, 1.06), Speedup::is_negligible) <= 2.0);
        }
    }

    #[test]
    fn a_plain_answer_comes_long_before_the_budget_ends() {
        let (equal, doubled) = (simulate(TWO_PERCENT, 0.1, 1.0), simulate(TEN_PERCENT, 0.1, 2.0));
        assert!(percent(&equal, Speedup::is_negligible) >= 99.0);
        assert!(percent(&doubled, |it| it.verdict() == Verdict::Faster) >= 99.0);
        assert!(equal.iter().chain(&doubled).all(|(_, pairs)| (MIN_PAIRS..=40).contains(pairs)));
    }
}
