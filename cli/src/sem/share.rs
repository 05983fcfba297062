//! A number of permits, as people type it: `4`, or `50%` of some whole.

use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy)]
pub enum Share {
    Count(u32),
    Percent(f64),
}

impl Share {
    pub fn parse(text: &str) -> Result<Self> {
        const HOW: &str = "give a whole number or a percentage, such as 4 or 50%";
        let Some(number) = text.trim().strip_suffix('%') else {
            return text.trim().parse().map(Self::Count).ok().context(HOW);
        };
        let percent: f64 = number.trim_end().parse().ok().context(HOW)?;
        ensure!(percent > 0.0 && percent.is_finite(), "a percentage must be above 0");
        Ok(Self::Percent(percent))
    }

    /// A limit: a percentage is of the processors that this process may use, rounded down.
    pub fn as_limit(self) -> u32 {
        let processors = || std::thread::available_parallelism().map_or(1, |it| it.get() as u32);
        self.of(processors, f64::floor)
    }

    /// A need: a percentage is of `count`, rounded up.
    pub fn as_weight(self, count: u32) -> u32 {
        self.of(|| count, f64::ceil)
    }

    fn of(self, whole: impl FnOnce() -> u32, round: fn(f64) -> f64) -> u32 {
        match self {
            Self::Count(count) => count,
            Self::Percent(percent) => (round(percent * f64::from(whole()) / 100.0) as u32).max(1),
        }
    }
}
