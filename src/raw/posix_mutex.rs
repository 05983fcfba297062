//! The posix mutex.
