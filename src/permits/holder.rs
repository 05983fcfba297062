//! What a holder's number says.
//!
//! | Bits | Version 1 | Version 2 |
//! |---|---|---|
//! | 0–21 | The process id | The process id |
//! | 22–41 | A serial number | The process's PID namespace, or 0 if that is unknown |
//! | 42–61 | The serial number's high bits | A serial number |
//! | 62 | 0 | `LOCKLESS`: the holder could not take a lock of its own |

use super::host::Holder;
use crate::sys::shm::peer::{NAMESPACE_BITS, Namespace, PID_BITS};

const SERIAL_SHIFT: u32 = PID_BITS + NAMESPACE_BITS;
const LOCKLESS: u64 = 1 << 62;

/// Serial numbers run from 1 to this, and round again.
pub(super) const LAST_SERIAL: u64 = (LOCKLESS >> SERIAL_SHIFT) - 1;
const LAST_SERIAL_OF_VERSION_1: u64 = (LOCKLESS >> PID_BITS) - 1;

impl Holder {
    /// The calling process's holder, after `before` others, in a file of `version`.
    pub(super) fn new(version: u32, before: u64, namespace: Option<Namespace>) -> Self {
        let above = match version {
            1 => (before % LAST_SERIAL_OF_VERSION_1 + 1) << PID_BITS,
            _ => {
                (before % LAST_SERIAL + 1) << SERIAL_SHIFT
                    | u64::from(namespace.map_or(0, Namespace::get)) << PID_BITS
            }
        };
        Self(above | u64::from(crate::sys::process::id()))
    }

    pub(super) fn lockless(self) -> Self {
        Self(self.0 | LOCKLESS)
    }

    pub(super) fn is_lockless(self, version: u32) -> bool {
        version > 1 && self.0 & LOCKLESS != 0
    }

    pub(super) fn process_id(self) -> u32 {
        (self.0 % (1 << PID_BITS)) as u32
    }

    pub(super) fn namespace(self, version: u32) -> Option<Namespace> {
        Namespace::new((self.0 >> PID_BITS) as u32 % (1 << NAMESPACE_BITS)).filter(|_| version > 1)
    }
}
