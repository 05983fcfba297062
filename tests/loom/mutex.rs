//! The mutex.
