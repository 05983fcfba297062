//! Which threads read. Each takes a slot at its first section; slots are reused, never unmapped.
//!
//! | `owner` | Meaning |
//! |---|---|
//! | `FREE` | Nobody's. |
//! | `SWEEPING` | Being checked by a thread that believes its owner dead. |
//! | other | The owner's process generation (high half) and kernel id (low half). |
//!
//! There is no thread-exit hook: the kernel is asked who has gone when slots run out or a reader
//! stalls a writer. So sections work in destructors, signal handlers and `malloc`.

use core::ptr;
use core::sync::atomic::AtomicPtr;

use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::arch::{self, AtomicU64};
use crate::classic::raw::rcu_reader::Reader;
use crate::sys::thread::{kernel_id, with_local};
use crate::sys::{broken, process};

const FREE: u64 = 0;
const SWEEPING: u64 = 1;
const SLOTS_IN_A_CHUNK: usize = 31;

/// Two cache lines, which some processors fetch as a pair.
#[repr(C, align(128))]
pub struct Slot {
    pub reader: Reader,
    owner: AtomicU64,
}

/// One page. All-zero bytes are a chunk of free slots.
#[repr(C)]
struct Chunk {
    slots: [Slot; SLOTS_IN_A_CHUNK],
    next: AtomicPtr<Chunk>,
}

static CHUNKS: AtomicPtr<Chunk> = AtomicPtr::new(ptr::null_mut());

pub fn slots() -> impl Iterator<Item = &'static Slot> {
    // Acquire pairs with the release in `grow`.
    // SAFETY: a link is null or a chunk, and chunks are never unmapped.
    let follow = |link: &AtomicPtr<Chunk>| unsafe { link.load(Acquire).as_ref() };
    core::iter::successors(follow(&CHUNKS), move |chunk| follow(&chunk.next))
        .flat_map(|chunk| &chunk.slots)
}

fn grow() {
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    let kind = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;
    let args = [0, size_of::<Chunk>(), access, kind, usize::MAX, 0];
    // SAFETY: maps fresh memory. A raw call, since a replaced `mmap` may itself read.
    let chunk = match unsafe { arch::syscall(libc::SYS_mmap, args) } {
        ..0 => broken(),
        address => address as *mut Chunk,
    };
    // Release pairs with the acquire in `slots`.
    let _ = CHUNKS.fetch_update(Release, Relaxed, |first| {
        // SAFETY: the chunk is mapped, and zeroes are valid for it.
        unsafe { (*chunk).next.store(first, Relaxed) };
        Some(chunk)
    });
}

fn this_thread() -> u64 {
    u64::from(process::generation()) << 32 | u64::from(kernel_id())
}

/// False when in doubt: a filter may refuse the call, or `_Fork` have skipped `in_child`.
fn has_exited(owner: u64) -> bool {
    if (owner >> 32) as u32 != process::generation() {
        return false;
    }
    // SAFETY: neither call takes a pointer, and signal 0 is only a question.
    unsafe {
        let process = arch::syscall(libc::SYS_getpid, [0; 6]) as usize;
        let args = [process, owner as u32 as usize, 0, 0, 0, 0];
        arch::syscall(libc::SYS_tgkill, args) == -libc::ESRCH as isize
    }
}

impl Slot {
    fn free(&self) {
        self.reader.abandon();
        // Release pairs with the acquire in `take_slot`.
        self.owner.store(FREE, Release);
    }

    /// Frees the slot if its thread has gone, and says whether it did.
    pub fn sweep(&self) -> bool {
        let owner = self.owner.load(Relaxed);
        if !has_exited(owner)
            || self.owner.compare_exchange(owner, SWEEPING, Relaxed, Relaxed).is_err()
        {
            return false;
        }
        // Meanwhile a new thread with the same id may have been given this very slot.
        let exited = has_exited(owner);
        if exited {
            self.free()
        } else {
            self.owner.store(owner, Relaxed)
        }
        exited
    }
}

/// Finds a slot for the calling thread. Aborts if no page can be mapped for it.
pub fn take_slot() -> &'static Slot {
    let me = this_thread();
    // Acquire pairs with the release in `Slot::free`.
    let take = |slot: &&Slot| {
        slot.owner.load(Relaxed) == FREE
            && slot.owner.compare_exchange(FREE, me, Acquire, Relaxed).is_ok()
    };
    loop {
        if let Some(slot) = slots().find(take) {
            return slot;
        }
        // Leaving a quarter free spreads the cost of a sweep over many threads.
        let (all, freed) = (slots().count(), slots().filter(|slot| slot.sweep()).count());
        let missing = (all / 4 + 1).saturating_sub(freed);
        (0..missing.div_ceil(SLOTS_IN_A_CHUNK)).for_each(|_| grow());
    }
}

/// The calling thread's slot, if it has one.
#[inline(always)]
pub fn own_slot() -> Option<&'static Slot> {
    // SAFETY: the word is 0, or the address of a slot.
    with_local(|local| unsafe { (local.rcu[super::OWN].get() as *const Slot).as_ref() })
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = at_load;

extern "C" fn at_load() {
    // SAFETY: the handler touches only the slots.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

/// Only the forking thread came along, and its sections stay open.
extern "C" fn in_child() {
    let (own, generation) = (own_slot(), u64::from(process::generation()));
    for slot in slots() {
        // A thread that an earlier handler started is already of this generation.
        let owner = slot.owner.load(Relaxed);
        if own.is_some_and(|own| ptr::eq(own, slot)) {
            slot.owner.store(this_thread(), Relaxed);
        } else if owner != FREE && owner >> 32 != generation {
            slot.free();
        }
    }
}
