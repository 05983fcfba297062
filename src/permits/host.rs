//! What the permits' protocol needs from outside. The kernel provides it, or a loom model.

use crate::sys::Errno;

/// One open handle in one process. No two are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder(pub u64);

/// What the protocol asks of the kernel.
pub trait Host {
    /// Tells the living from the dead. `permit` is one that the holder has, if it is not waiting.
    fn is_alive(&self, holder: Holder, permit: Option<u32>) -> Result<bool, Errno>;

    /// False if [`is_alive`](Self::is_alive) may miss a death that another process would see.
    fn sees_all(&self) -> bool {
        true
    }

    /// Finds memory for a slot that may never have been used. False if there is none.
    fn reserve(&self, _slot: usize) -> bool {
        true
    }
}
