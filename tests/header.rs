//! The committed C header.
#![cfg(all(feature = "c-api", not(loom)))]

const COMMITTED: &str = include_str!("../include/parkline.h");

#[test]
fn the_committed_header_is_current() {
    let generated = include_str!(env!("PARKLINE_GENERATED_HEADER"));
    assert!(COMMITTED == generated, "include/parkline.h is stale: run `make header`");
}

#[test]
fn every_function_is_documented() {
    let lines: Vec<_> = COMMITTED.lines().collect();
    let declares = |line: &str| {
        line.starts_with(char::is_alphabetic) && line.contains("parkline_") && line.contains('(')
    };
    let functions: Vec<_> = lines.windows(2).filter(|pair| declares(pair[1])).collect();
    assert!(!functions.is_empty());
    for pair in functions {
        assert!(pair[0].ends_with("*/"), "no comment on {}", pair[1]);
    }
}
