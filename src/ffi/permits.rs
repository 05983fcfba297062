//! The permits functions.
