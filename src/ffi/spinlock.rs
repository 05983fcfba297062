//! The spinlock functions.
