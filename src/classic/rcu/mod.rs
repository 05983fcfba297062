//! Read-copy-update: readers that never wait, and write no memory that another reader uses.
//!
//! A writer publishes a new version, and frees the old one after a *grace period*, when every read
//! section that could have seen it has ended. Threads need no registration. Sections nest, use no
//! atomic read-modify-write, and may run in signal handlers. A forked child keeps the forking
//! thread's sections and forgets the rest. A reader that never ends its section stops all freeing.
//!
//! ```
//! use parkline::classic::rcu::Rcu;
//!
//! let routes = Rcu::new(vec!["10.0.0.0/8"]);
//! std::thread::scope(|scope| {
//!     scope.spawn(|| routes.read(|table| assert_eq!(table[0], "10.0.0.0/8")));
//!     routes.update(|table| [&table[..], &["192.168.0.0/16"]].concat());
//! });
//! assert_eq!(routes.read(|table| table.len()), 2);
//! ```

mod barrier;
mod cell;
pub(crate) mod deferred;
mod registry;

use core::sync::atomic::compiler_fence;

pub use cell::{Rcu, barrier, defer, read, synchronize};

use super::raw::rcu_reader::Reader;
use super::raw::rcu_slot::Slot;
use crate::arch::Ordering::SeqCst;
use crate::arch::fence;
use crate::sys::thread::with_local;
use crate::sys::{Errno, broken};

/// In `Local::rcu`: the thread's slot, or 0 before its first section.
const OWN: usize = 0;
/// In `Local::rcu`: the same if its sections need no fence, otherwise 0.
const UNFENCED: usize = 1;

/// The calling thread's reader, if it has begun a section before and needs no fence.
#[inline(always)]
pub(crate) fn unfenced_reader() -> Option<&'static Reader> {
    // SAFETY: the word is 0, or the address of a slot.
    let slot = with_local(|local| unsafe { (local.rcu[UNFENCED].get() as *const Slot).as_ref() });
    slot.map(|slot| &slot.reader)
}

#[inline(always)]
pub(crate) fn read_lock() {
    match unfenced_reader() {
        Some(reader) => reader.enter(),
        None => read_lock_slowly(),
    }
    // A writer's `membarrier` turns this into a full fence.
    compiler_fence(SeqCst);
}

#[cold]
fn read_lock_slowly() {
    registry::own_slot().unwrap_or_else(register).reader.enter();
    // Pairs with the fence in `fence_with_readers`.
    fence(SeqCst);
}

/// Runs with signals blocked, so that a handler cannot give the thread a second slot.
fn register() -> &'static Slot {
    super::signal::without_signals(|| {
        let slot = registry::own_slot().unwrap_or_else(registry::take_slot);
        let address = core::ptr::from_ref(slot) as usize;
        let unfenced = if barrier::readers_fence() { 0 } else { address };
        with_local(|local| {
            local.rcu[OWN].set(address);
            local.rcu[UNFENCED].set(unfenced);
        });
        slot
    })
}

/// Aborts outside a section.
#[inline(always)]
pub(crate) fn read_unlock() {
    registry::own_slot().unwrap_or_else(|| broken()).reader.leave();
}

fn refuse_inside_section() -> Result<(), Errno> {
    let inside = registry::own_slot().is_some_and(|slot| slot.reader.is_reading());
    if inside { Err(libc::EDEADLK) } else { Ok(()) }
}

/// Waits for a grace period. Fails with `EDEADLK` in a section, or with `membarrier`'s error.
pub(crate) fn wait_for_readers() -> Result<(), Errno> {
    refuse_inside_section()?;
    barrier::fence_with_readers()?;
    for slot in registry::slots() {
        slot.reader.await_section_end(|| registry::sweep_stalled(slot));
    }
    Ok(())
}
