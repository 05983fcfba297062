//! The shared condvar.
