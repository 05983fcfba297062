//! The condvar.
