//! The kernel mutex.
