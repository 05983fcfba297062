//! The program's own figure, taken from its output.

use std::cell::OnceCell;

use regex_lite::{Regex, RegexBuilder};
use serde::Serialize;

use super::capture::Capture;
use crate::output::escape;

/// Only this much of the end of a stream is searched.
const SEARCHED: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Better {
    Higher,
    Lower,
}

pub struct Metric {
    pub pattern: Regex,
    /// Unless it is given, the first figure settles it.
    better: OnceCell<Better>,
}

pub fn parse_pattern(text: &str) -> Result<Regex, regex_lite::Error> {
    RegexBuilder::new(text).multi_line(true).crlf(true).build()
}

impl Metric {
    pub fn new(pattern: Regex, better: Option<Better>) -> Self {
        Self { pattern, better: better.map(OnceCell::from).unwrap_or_default() }
    }

    pub fn better(&self) -> Better {
        *self.better.get().expect("a figure has been read")
    }

    /// The figure as something of which less is better.
    pub fn cost(&self, figure: f64) -> f64 {
        if self.better() == Better::Higher { figure.recip() } else { figure }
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
        let found = groups.iter().skip(1).flatten().next().or(groups.get(0))?;
        let quoted = escape(found.as_str().chars().take(80).collect::<String>());
        let numbers = Regex::new(r"-?\.?\d([\d.,]*\d)?([eE][-+]?\d+)?").ok()?;
        let places: Vec<_> = numbers.find_iter(found.as_str()).collect();
        let numbers: Vec<_> = places.iter().map(|it| number(it.as_str())).collect();
        Some(match numbers[..] {
            [Some(figure)] if figure.is_normal() && figure > 0.0 => {
                let before = text[..found.start() + places[0].start()].rsplit('\n').next()?;
                let after = text[found.start() + places[0].end()..].split('\n').next()?;
                match self.better.get().copied().or_else(|| direction(before, after)) {
                    Some(better) => Ok(figure).inspect(|_| _ = self.better.set(better)),
                    None => Err(format!(
                        "printed \"{quoted}\" for --metric, which may be a time or a rate (add \
                         --better higher or --better lower)"
                    )),
                }
            }
            [Some(_)] => Err(format!("printed \"{quoted}\" for --metric, which must be above 0")),
            _ => Err(format!(
                "printed \"{quoted}\" for --metric, which is not one number (put the number's part \
                 of the pattern in parentheses)"
            )),
        })
    }
}

/// Which way a number is better, by the unit after it, or else by the label before it.
fn direction(before: &str, after: &str) -> Option<Better> {
    const RATE: &str = r"(/|\bper )\s*(s|secs?|seconds?|ms|min|minute|h)\b|\b([tqrf]ps|[kmg]bps|iops|[mg]flops|throughput|bandwidth)\b";
    const TIME: &str =
        r"([nuµm]?s|[nuµm]?secs?|(nano|micro|milli)?seconds?|micros|millis|min|minutes)\b";
    let finds = |pattern: &str, text: &str| {
        RegexBuilder::new(pattern).case_insensitive(true).build().is_ok_and(|it| it.is_match(text))
    };
    let label = before.rsplit([',', ';', '|']).next().unwrap_or_default();
    let is_time = finds(&format!(r"[(\[]{TIME}|\b(latency|time|elapsed|duration|p\d\d+)\b"), label);
    match (finds(RATE, label), is_time) {
        _ if finds(&format!(r"^\s*{TIME}"), after) => Some(Better::Lower),
        _ if finds(&format!(r"^\s*([\w-]+ ?)?({RATE})"), after) => Some(Better::Higher),
        (true, false) => Some(Better::Higher),
        (false, true) => Some(Better::Lower),
        _ => None,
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
        Metric::new(parse_pattern(pattern).unwrap(), Some(Better::Higher)).find(text)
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
    fn a_time_is_better_lower_a_rate_higher_and_anything_else_is_unclear() {
        let direction = |line: &str| line.split_once('#').and_then(|it| direction(it.0, it.1));
        let times = ["p99 # ms", "#ns/op", "9 ops/s, latency: #", "avg (ms): #", "total time: #s"];
        let rates =
            ["TPS: #", "# ops/sec", "Requests/sec: #", "time 3s, # MB/s", "n: 9 (# per sec.)"];
        assert_eq!(times.map(direction), [Some(Better::Lower); 5]);
        assert_eq!(rates.map(direction), [Some(Better::Higher); 5]);
        assert_eq!(["score #", "errors: #", "# sessions"].map(direction), [None; 3]);
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for text in ["0", "-3", "nan", "1e999", "1,5", "0,125", "1.2.3", "p99 12"] {
            assert!(find(".+", text).unwrap().is_err(), "{text}");
        }
    }
}
