//! Read sections, and the wait for their end.

use core::sync::atomic::compiler_fence;

use super::{barrier, registry};
use crate::arch::Ordering::SeqCst;
use crate::arch::fence;
use crate::classic::raw::rcu_reader::Reader;
use crate::classic::raw::rcu_slot::Slot;
use crate::sys::thread::with_local;
use crate::sys::{Errno, broken};

/// In `Local::rcu`: the thread's slot if its sections need no fence, otherwise 0.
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
    crate::classic::signal::without_signals(|| {
        let slot = registry::own_slot().unwrap_or_else(registry::take_slot);
        let address = core::ptr::from_ref(slot) as usize;
        let unfenced = if barrier::readers_fence() { 0 } else { address };
        with_local(|local| {
            local.rcu[registry::OWN].set(address);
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

pub(super) fn refuse_inside_section() -> Result<(), Errno> {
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
