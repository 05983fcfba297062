//! The speed-up, and whether it stands out from the noise.
//!
//! Each pair of runs gives one log(glibc time / parkline time). Logarithms treat twice as fast and
//! twice as slow alike, and pairing cancels drift. The speed-up is their mean, with Student's t
//! interval, taken back out of logarithms.

use std::f64::consts::FRAC_PI_2;

use serde::Serialize;

/// At 95%, one comparison of equals in twenty would name a winner.
pub const CONFIDENCE: f64 = 0.99;
/// A smaller ratio, however steady, can come from memory layout or from loading one more library.
pub const NEGLIGIBLE: f64 = 1.02;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Faster,
    Slower,
    Unclear,
}

/// Above 1, parkline is faster.
pub struct Speedup {
    pub estimate: f64,
    pub low: f64,
    pub high: f64,
}

impl Speedup {
    /// From at least two pairs of positive times.
    pub fn of(glibc: &[f64], parkline: &[f64]) -> Self {
        let logs: Vec<_> = glibc.iter().zip(parkline).map(|(old, new)| (old / new).ln()).collect();
        let centre = mean(&logs);
        let standard_error = standard_deviation(&logs) / (logs.len() as f64).sqrt();
        let reach = critical_t(CONFIDENCE, logs.len() - 1) * standard_error;
        Self { estimate: centre.exp(), low: (centre - reach).exp(), high: (centre + reach).exp() }
    }

    pub fn verdict(&self) -> Verdict {
        if self.low > NEGLIGIBLE {
            Verdict::Faster
        } else if self.high < 1.0 / NEGLIGIBLE {
            Verdict::Slower
        } else {
            Verdict::Unclear
        }
    }
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// Of a sample of at least two.
pub fn standard_deviation(values: &[f64]) -> f64 {
    let centre = mean(values);
    let squares: f64 = values.iter().map(|value| (value - centre).powi(2)).sum();
    (squares / (values.len() - 1) as f64).sqrt()
}

/// The t for which Student's distribution has `confidence` between -t and t.
///
/// With t = √freedom · tan(angle), the density is proportional to cos(angle)^(freedom - 1), so this
/// bisects on the angle.
fn critical_t(confidence: f64, freedom: usize) -> f64 {
    let wanted = confidence * cosine_power_integral(freedom - 1, FRAC_PI_2);
    let (mut low, mut high) = (0.0, FRAC_PI_2);
    for _ in 0..50 {
        let middle = (low + high) / 2.0;
        if cosine_power_integral(freedom - 1, middle) < wanted {
            low = middle;
        } else {
            high = middle;
        }
    }
    (freedom as f64).sqrt() * low.tan()
}

/// The integral of cos^power from 0 to `angle`, by the reduction formula.
fn cosine_power_integral(power: usize, angle: f64) -> f64 {
    let (sine, cosine) = angle.sin_cos();
    let base = if power.is_multiple_of(2) { angle } else { sine };
    (2 + power % 2..=power).step_by(2).fold(base, |integral, n| {
        (cosine.powi(n as i32 - 1) * sine + (n - 1) as f64 * integral) / n as f64
    })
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
