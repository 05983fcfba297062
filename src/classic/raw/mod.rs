//! The protocols that the Rust types and the C functions share. Not a stable interface.

pub mod fifo_condvar;
pub mod gate;
pub mod monitor;
pub mod rcu_callbacks;
pub mod rcu_reader;
pub mod rcu_slot;
pub mod ring;
pub mod ring_lock;
#[cfg(not(loom))]
pub mod signal;
