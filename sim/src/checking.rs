//! Runs the rule checks over many seeds, and reports the first violation of each kind.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use parkline_sim::check::{Check, Tally, Verdict, checks_of_parkline};
use parkline_sim::machine::cpu;

use crate::{Failure, Options};

/// One schedule in so many runs twice, to show that seeds can be replayed.
const REPEAT_PERIOD: u64 = 64;

fn run(check: &Check, seed: u64) -> Result<Verdict, Failure> {
    catch_unwind(AssertUnwindSafe(|| check.run(seed)))
        .map_err(|_| format!("`replay {} --seed {seed}` panics", check.name).into())
}

pub fn check(options: &Options) -> Result<bool, Failure> {
    let checks = options.select(checks_of_parkline(), |check| &check.name)?;
    let total_weight: u64 = checks.iter().map(|check| check.weight).sum();
    let (mut tally, mut passed, mut failed) = (Tally::default(), 0, 0);
    for check in &checks {
        let count = (options.schedules * check.weight).div_ceil(total_weight);
        let mut violations = BTreeMap::new();
        for seed in (0..count).map(|index| options.seed.wrapping_add(index)) {
            let verdict = run(check, seed)?;
            if seed % REPEAT_PERIOD == 1 && verdict != run(check, seed)? {
                return Err(format!(
                    "{} runs in two ways with seed {seed}: does a static in src/raw bypass `arch`?",
                    check.name
                )
                .into());
            }
            match verdict {
                Ok(run) => {
                    tally = Tally {
                        steps: tally.steps + run.steps,
                        absences: tally.absences + run.absences,
                    };
                    passed += 1;
                }
                Err(it) => violations.entry(it.rule).or_insert((0, seed, it.story)).0 += 1,
            }
        }
        for (rule, (times, seed, story)) in violations {
            println!(
                "{rule:?} in {times} of {count}: replay {} --seed {seed}\n    {story}",
                check.name
            );
            failed += times;
        }
    }
    println!(
        "{} checks; the clean schedules took {} steps, and had {} absences.",
        checks.len(),
        tally.steps,
        tally.absences
    );
    println!("schedules: {passed} passed, {failed} failed");
    Ok(failed == 0)
}

/// Runs one schedule, and prints each step.
pub fn replay(options: &Options) -> Result<bool, Failure> {
    let checks = checks_of_parkline();
    let check = checks.iter().find(|check| options.names == [check.name.as_str()]);
    let check = check.ok_or("`replay` needs the whole name of one check, such as mutex/stalls")?;
    cpu::set_logging(true);
    let verdict = run(check, options.seed)?;
    println!("{verdict:?}");
    Ok(verdict.is_ok())
}
