//! The spinlock.
