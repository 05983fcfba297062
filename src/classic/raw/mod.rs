//! The protocols that the Rust types and the C functions share. Not a stable interface.

pub mod fork_lock;
pub mod gate;
pub mod rcu_reader;
pub mod wait_queue;
