//! One file per primitive: its `repr(C)` state and its protocol.
//!
//! These are the primitives that the preload, the C API and the Rust types share. A protocol with one
//! user lies beside that user: in `classic::raw`, and in `permits`.

// What the primitives are built from.
pub mod event_count;
pub mod fork_generation;
pub mod fork_lock;
pub mod recheck;
pub mod reservation;
pub mod spin;
pub mod wait_list;
pub mod wait_queue;
pub mod word_lock;

// The primitives.
pub mod barrier;
pub mod condvar;
pub mod kernel_mutex;
pub mod mutex;
#[cfg(not(loom))]
pub mod named_semaphore;
pub mod once;
pub mod posix_mutex;
pub mod qlock;
pub mod rwlock;
pub mod semaphore;
pub mod shared_condvar;
pub mod spinlock;
