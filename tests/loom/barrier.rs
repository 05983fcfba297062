//! The barrier.
