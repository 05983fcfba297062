//! The sem functions.
