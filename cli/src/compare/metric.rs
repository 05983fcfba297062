//! The program's own figure, taken from its output.

use regex_lite::{Regex, RegexBuilder};
use serde::Serialize;

use super::capture::Capture;
use crate::output::escape;

/// Only this much of the end of a stream is searched.
const SEARCHED: u64 = 16 << 20;

#[derive(Clone, Copy, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Better {
    Higher,
    Lower,
}

pub struct Metric {
    pub pattern: Regex,
    pub better: Better,
}

pub fn parse_pattern(text: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(text).multi_line(true).crlf(true).build()
}

impl Metric {
    /// The figure as something of which less is better.
    pub fn cost(&self, figure: f64) -> f64 {
        if self.better == Better::Higher { figure.recip() } else { figure }
    }

    /// From the first of `streams` that has a match. An error follows the program's name.
    pub fn read(&self, streams: [&Capture; 2]) -> Result<f64, String> {
        for stream in streams {
            let tail =
                stream.tail(SEARCHED).map_err(|it| format!("left unreadable output ({it})"))?;
            if let Some(found) = self.find(&String::from_utf8_lossy(&tail)) {
                return found;
            }
        }
        Err("printed nothing that --metric matches".into())
    }

    /// The number in the last match: in its first group that took part, or else in all of it.
    fn find(&self, text: &str) -> Option<Result<f64, String>> {
        let groups = self.pattern.captures_iter(text).last()?;
        let found = groups.iter().skip(1).flatten().next().or(groups.get(0))?.as_str();
        let quoted = escape(found.chars().take(80).collect::<String>());
        let numbers = Regex::new(r"-?\.?\d([\d.,]*\d)?([eE][-+]?\d+)?").ok()?;
        let numbers: Vec<_> = numbers.find_iter(found).map(|it| number(it.as_str())).collect();
        Some(match numbers[..] {
            [Some(figure)] if figure.is_normal() && figure > 0.0 => Ok(figure),
            [Some(_)] => Err(format!("printed \"{quoted}\" for --metric, which must be above 0")),
            _ => Err(format!(
                "printed \"{quoted}\" for --metric, which is not one number (put the number's part \
                 of the pattern in parentheses)"
            )),
        })
    }
}

/// Commas may only set off thousands: a decimal comma would otherwise be misread.
fn number(text: &str) -> Option<f64> {
    let is_grouped =
        || Regex::new(r"^[1-9]\d{0,2}(,\d{3})+(\.\d+)?$").is_ok_and(|it| it.is_match(text));
    (!text.contains(',') || is_grouped()).then(|| text.replace(',', "").parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(pattern: &str, text: &str) -> Option<Result<f64, String>> {
        Metric { pattern: parse_pattern(pattern).unwrap(), better: Better::Higher }.find(text)
    }

    #[test]
    fn the_figure_is_the_number_in_the_last_match() {
        for (pattern, text, figure) in [
            (r"TPS: (\d+)", "TPS: 1\nTPS: 25\n", 25.0),
            (r"\S+ ops/s", "did 1,234,567.5 ops/s", 1_234_567.5),
            (r"^p99 (.*)$", "p50 1ms\r\np99 2.5e-3s.\r\n", 0.0025),
            (r"a=(\S+)|b=(\S+)", "b=.5", 0.5),
        ] {
            assert_eq!(find(pattern, text), Some(Ok(figure)), "{pattern}");
        }
        assert_eq!(find("x", "y"), None);
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in ["0", "-3", "nan", "1e999", "1,5", "0,125", "1.2.3", "p99 12"] {
            assert!(find(".+", text).unwrap().is_err(), "{text}");
        }
    }
}
