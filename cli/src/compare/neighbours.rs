//! How much of the processors other programs took while the comparison ran.

use std::time::Instant;

use super::family::{self, Usage};

/// The kernel counts in ticks, which say little about a shorter time.
const MIN_SECONDS: f64 = 1.0;
/// The share of the processors from which other work is worth a warning.
const BUSY: f64 = 0.15;

pub struct Neighbours {
    started: Instant,
    /// The seconds that others had used by then.
    before: Option<f64>,
}

impl Neighbours {
    pub fn watch() -> Self {
        Self { started: Instant::now(), before: others().map(|(seconds, _)| seconds) }
    }

    pub fn warning(&self) -> Option<String> {
        let (elapsed, (now, processors)) = (self.started.elapsed().as_secs_f64(), others()?);
        let share = (now - self.before?) / elapsed / processors as f64;
        (elapsed >= MIN_SECONDS && share >= BUSY).then(|| {
            format!(
                "the machine was busy: other programs took {:.0}% of the processors, which changes \
                 how locks behave",
                share.min(1.0) * 100.0
            )
        })
    }
}

/// The busy seconds of the processors that we may use, less our own, and their number.
fn others() -> Option<(f64, usize)> {
    // SAFETY: all zero is an empty set, and the call writes no more than its size.
    let allowed = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        (libc::sched_getaffinity(0, size_of_val(&set), &mut set) == 0).then_some(set)?
    };
    // SAFETY: the number is within the set.
    let is_allowed =
        |cpu| cpu < libc::CPU_SETSIZE as usize && unsafe { libc::CPU_ISSET(cpu, &allowed) };
    let (ticks, processors) = busy_ticks(&std::fs::read_to_string("/proc/stat").ok()?, is_allowed);
    let ours = Usage::of(libc::RUSAGE_SELF).cpu() + Usage::of(libc::RUSAGE_CHILDREN).cpu();
    (processors > 0).then(|| (ticks as f64 * family::tick() - ours, processors))
}

/// User, nice, system and stolen time. Interrupts are left out, as the program may cause them.
fn busy_ticks(stat: &str, is_allowed: impl Fn(usize) -> bool) -> (u64, usize) {
    let processors = stat.lines().filter_map(|line| {
        let (cpu, rest) = line.strip_prefix("cpu")?.split_once(' ')?;
        let ticks: Vec<u64> = rest.split(' ').map_while(|field| field.parse().ok()).collect();
        is_allowed(cpu.parse().ok()?)
            .then(|| [0, 1, 2, 7].iter().filter_map(|at| ticks.get(*at)).sum::<u64>())
    });
    processors.fold((0, 0), |(sum, count), ticks| (sum + ticks, count + 1))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_work_on_the_allowed_processors_counts() {
        let stat =
            "cpu  9 9 9 9 9 9 9 9\ncpu0 1 2 4 900 90 90 90 8 0 0\ncpu1 50 0 0 0 0 0 0 0\nintr 7";
        assert_eq!(super::busy_ticks(stat, |cpu| cpu == 0), (15, 1));
        assert_eq!(super::busy_ticks(stat, |_| true), (65, 2));
    }
}
