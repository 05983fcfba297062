//! The barrier functions.
