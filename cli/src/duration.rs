//! Spans of time on the command line. Every option that takes one uses this parser.

use std::time::Duration;

const UNITS: [(&str, f64); 5] =
    [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86400.0)];

/// Reads seconds (`2.5`), a number with a unit (`5s`, `2m`), or a sum of those (`1h30m`).
pub fn parse(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().or_else(|| sum_of_units(text));
    let span = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    span.ok_or("give a number of seconds, such as 2.5, or a time such as 500ms, 5s, 2m or 1h")
}

fn sum_of_units(mut text: &str) -> Option<f64> {
    let mut seconds = 0.0;
    loop {
        let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
        let (unit, scale) = UNITS.iter().find(|(unit, _)| rest.starts_with(unit))?;
        seconds += number.parse::<f64>().ok()? * scale;
        text = &rest[unit.len()..];
        if text.is_empty() {
            return Some(seconds);
        }
    }
}

/// [`parse`], for an option to which no time at all means nothing.
pub fn parse_positive(text: &str) -> Result<Duration, &'static str> {
    let span = Some(parse(text)?).filter(|span| !span.is_zero());
    span.ok_or("give a number of seconds above 0, such as 2.5, or a time such as 5s, 2m or 1h")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_units_and_sums_are_read() {
        let cases = [
            ("0", 0),
            ("2.5", 2500),
            ("1e1", 10_000),
            ("250ms", 250),
            ("5s", 5000),
            (".5m", 30_000),
            ("1h30m", 5_400_000),
            ("1d", 86_400_000),
        ];
        for (text, millis) in cases {
            assert_eq!(parse(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "s", "-1", "-1s", "5x", "5 s", "1m30", "1..2s", "nan", "inf", "1e99", "5é"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
        assert!(parse_positive("0s").is_err() && parse_positive("1ms").is_ok());
    }
}
