//! loom models of the protocols in `raw`, `classic` and `permits`. Run them with `make loom`.
#![cfg(loom)]

mod support;

mod barrier;
mod classic;
mod condvar;
mod fair;
mod fork_lock;
mod kernel_mutex;
mod mutex;
mod once;
mod permits;
mod qlock;
mod rwlock;
mod semaphore;
mod shared_condvar;
mod spinlock;
mod upgrade;
mod word_lock;
