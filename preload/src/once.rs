//! The once functions.
