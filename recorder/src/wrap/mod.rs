//! The exports. Each has the contract of its namesake, and returns what the next definition returns.

mod cond;
pub mod free;
mod futex;
mod memory;
mod mutex;
mod own;
mod process;
mod rwlock;
mod sem;
mod thread;
