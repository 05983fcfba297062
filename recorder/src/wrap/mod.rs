//! The exports. Each has the contract of its namesake, and returns what the next definition returns.

mod cond;
mod free;
mod futex;
mod mutex;
mod process;
mod rwlock;
mod sem;
mod thread;
