//! The named semaphore.
