//! The speed-up, and whether it stands out from the noise.
//!
//! Each pair of runs gives one log(glibc time / parkline time). Logarithms treat twice as fast and
//! twice as slow alike, and pairing cancels drift. The speed-up is their mean, with Student's t
//! interval, taken back out of logarithms.
//!
//! Stopping as soon as an interval shows a winner would give chance a try after every pair. So
//! [`Speedup::is_settled`] asks for a narrow interval, which takes far more evidence than a verdict.

use serde::Serialize;
use statrs::distribution::{ContinuousCDF, StudentsT};

/// At 95%, one comparison of equals in twenty would name a winner.
pub const CONFIDENCE: f64 = 0.99;
/// A smaller ratio, however steady, can come from memory layout or from loading one more library.
const MARGIN: f64 = 1.02;
/// With no winner, an interval within this ratio of 1 leaves no difference that matters.
pub const NEGLIGIBLE: f64 = 1.05;
/// An interval is narrow if it reaches no further than this ratio from its centre.
const NARROW: f64 = 1.025;
/// Fewer pairs say too little of their own spread to stop on.
pub const MIN_PAIRS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Faster,
    Slower,
    Unclear,
}

/// Above 1, parkline is faster.
#[derive(Clone, Copy, Serialize)]
pub struct Speedup {
    #[serde(rename = "speedup")]
    pub estimate: f64,
    #[serde(rename = "speedup_low")]
    pub low: f64,
    #[serde(rename = "speedup_high")]
    pub high: f64,
    #[serde(skip)]
    pairs: usize,
}

impl Speedup {
    /// From at least two pairs of positive costs.
    pub fn of(glibc: &[f64], parkline: &[f64]) -> Self {
        let logs: Vec<_> = glibc.iter().zip(parkline).map(|(old, new)| (old / new).ln()).collect();
        let centre = mean(&logs);
        let standard_error = standard_deviation(&logs) / (logs.len() as f64).sqrt();
        let reach = critical_t(CONFIDENCE, logs.len() - 1) * standard_error;
        // JSON has no infinity.
        let [estimate, low, high] =
            [centre, centre - reach, centre + reach].map(|log| log.clamp(-700.0, 700.0).exp());
        Self { estimate, low, high, pairs: logs.len() }
    }

    pub fn verdict(&self) -> Verdict {
        if self.low > MARGIN {
            Verdict::Faster
        } else if self.high < 1.0 / MARGIN {
            Verdict::Slower
        } else {
            Verdict::Unclear
        }
    }

    pub fn is_negligible(&self) -> bool {
        self.verdict() == Verdict::Unclear && self.low > 1.0 / NEGLIGIBLE && self.high < NEGLIGIBLE
    }

    /// Whether there is an answer, and its interval is narrow outright or beside the difference.
    pub fn is_settled(&self) -> bool {
        let reach = (self.high / self.estimate).ln();
        let is_narrow = reach <= NARROW.ln().max(self.estimate.ln().abs() / 4.0);
        let has_answer = self.verdict() != Verdict::Unclear || self.is_negligible();
        self.pairs >= MIN_PAIRS && is_narrow && has_answer
    }
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

/// The indexes of the values that lie far from the rest: by a fifth of the median, and by five
/// standard deviations as the median deviation estimates them.
pub fn outliers(values: &[f64]) -> Vec<usize> {
    let centre = median(values);
    let deviations: Vec<_> = values.iter().map(|value| (value - centre).abs()).collect();
    let limit = (5.0 * 1.4826 * median(&deviations)).max(centre / 5.0);
    (0..values.len()).filter(|at| values.len() >= 5 && deviations[*at] > limit).collect()
}

/// Of a sample of at least two.
pub fn standard_deviation(values: &[f64]) -> f64 {
    let centre = mean(values);
    let squares: f64 = values.iter().map(|value| (value - centre).powi(2)).sum();
    (squares / (values.len() - 1) as f64).sqrt()
}

/// The t for which Student's distribution has `confidence` between -t and t.
fn critical_t(confidence: f64, freedom: usize) -> f64 {
    let distribution =
        StudentsT::new(0.0, 1.0, freedom as f64).expect("there are two pairs or more");
    distribution.inverse_cdf(confidence.midpoint(1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn critical_values_match_the_published_table() {
        let table = [(1, 63.657), (2, 9.925), (3, 5.841), (9, 3.250), (30, 2.750), (99_999, 2.576)];
        for (freedom, expected) in table {
            assert!((critical_t(0.99, freedom) - expected).abs() < 1e-3, "{freedom}");
        }
    }

    #[test]
    fn swapping_the_sides_inverts_the_result() {
        let (slow, fast) = ([2.0, 2.2, 1.9, 2.1], [1.0, 1.0, 1.0, 1.1]);
        let (gain, loss) = (Speedup::of(&slow, &fast), Speedup::of(&fast, &slow));
        assert_eq!((gain.verdict(), loss.verdict()), (Verdict::Faster, Verdict::Slower));
        assert!((gain.estimate - 1.9988).abs() < 1e-3);
        assert!((gain.low * loss.high - 1.0).abs() < 1e-9);
    }

    #[test]
    fn drift_does_not_hide_a_gain() {
        let speedup = Speedup::of(&[1.2, 2.41, 4.79, 9.6], &[1.0, 2.0, 4.0, 8.0]);
        assert_eq!(speedup.verdict(), Verdict::Faster);
    }

    #[test]
    fn an_outlier_an_order_effect_or_a_tiny_steady_gap_is_unclear() {
        for (glibc, parkline) in [
            ([1.0, 1.0, 1.0, 50.0], [1.0; 4]),
            ([2.0, 1.0, 2.0, 1.0], [1.0, 2.0, 1.0, 2.0]),
            ([1.0; 4], [1.005; 4]),
            ([1.0; 4], [1.0; 4]),
        ] {
            assert_eq!(Speedup::of(&glibc, &parkline).verdict(), Verdict::Unclear, "{glibc:?}");
        }
    }

    #[test]
    fn only_a_value_far_from_the_rest_is_an_outlier() {
        assert_eq!((median(&[3.0, 1.0, 2.0]), median(&[4.0, 1.0, 2.0, 3.0])), (2.0, 2.5));
        assert_eq!(outliers(&[1.0, 1.1, 3.0, 0.9, 1.05, 0.95]), [2]);
        assert!(outliers(&[1.0, 1.0, 1.1, 1.0, 1.0]).is_empty());
        assert!(outliers(&[1.0, 2.0, 3.0, 4.0, 5.0]).is_empty());
    }

    #[test]
    fn noise_names_a_winner_at_most_once_in_a_hundred() {
        let mut state = 1u64;
        let mut time = || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            // A floor with a long tail above it, as real times have.
            1.0 - 0.3 * (((state >> 11) + 1) as f64 / (1u64 << 53) as f64).ln()
        };
        let mut times = || std::array::from_fn::<_, 10, _>(|_| time());
        let verdicts = (0..5000).map(|_| Speedup::of(&times(), &times()).verdict());
        let winners = verdicts.filter(|verdict| *verdict != Verdict::Unclear).count();
        assert!(winners <= 50, "{winners} of 5000");
    }
}
