//! The cond functions.
