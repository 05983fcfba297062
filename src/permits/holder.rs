//! What a holder's number says.
//!
//! | Bits | Meaning |
//! |---|---|
//! | 0–21 | The process id |
//! | 22–41 | The process's PID namespace, or 0 if that is unknown |
//! | 42–61 | A serial number |
//! | 62 | `LOCKLESS`: the holder could not take a lock of its own |

use super::host::Holder;
use crate::sys::shm::pid::{NAMESPACE_BITS, Namespace, PID_BITS};

const SERIAL_SHIFT: u32 = PID_BITS + NAMESPACE_BITS;
const LOCKLESS: u64 = 1 << 62;

/// Serial numbers run from 1 to this, and round again.
pub(super) const LAST_SERIAL: u64 = (LOCKLESS >> SERIAL_SHIFT) - 1;

impl Holder {
    /// The calling process's holder, after `before` others.
    pub(super) fn new(before: u64, namespace: Option<Namespace>) -> Self {
        let namespace = u64::from(namespace.map_or(0, Namespace::get)) << PID_BITS;
        let serial = (before % LAST_SERIAL + 1) << SERIAL_SHIFT;
        Self(serial | namespace | u64::from(crate::sys::process::id()))
    }

    pub(super) fn lockless(self) -> Self {
        Self(self.0 | LOCKLESS)
    }

    pub(super) fn is_lockless(self) -> bool {
        self.0 & LOCKLESS != 0
    }

    pub(super) fn process_id(self) -> u32 {
        (self.0 % (1 << PID_BITS)) as u32
    }

    pub(super) fn namespace(self) -> Option<Namespace> {
        Namespace::new((self.0 >> PID_BITS) as u32 % (1 << NAMESPACE_BITS))
    }
}
