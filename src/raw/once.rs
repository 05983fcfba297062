//! The once.
