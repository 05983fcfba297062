//! What the permits' protocol needs from outside. The kernel provides it, or a loom model.

use crate::sys::Errno;

/// One open handle in one process. No two are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder(pub u64);

impl Holder {
    /// Stands for whoever took a permit from one of the name's earlier files.
    pub const INHERITED: Self = Self(1 << 63);
}

/// How a file stands to the name that it was opened by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Named,
    /// It was unlinked on purpose, and is a set of permits of its own.
    Detached,
    /// It was deleted, and its users belong in the name's next file.
    Lost,
}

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

    /// Fails if the file has been cut short or overwritten.
    fn check(&self) -> Result<(), Errno> {
        Ok(())
    }

    /// Shows the name's later files that the caller has a permit, until it unmarks that or dies.
    fn mark(&self, permit: u32);

    fn unmark(&self, permit: u32);

    /// The permits that are marked, in any of the name's files.
    fn marked(&self) -> Vec<u32>;

    fn standing(&self) -> Standing;
}
