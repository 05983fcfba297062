//! Which threads read. Each takes a slot at its first section; slots are reused, never freed.
//!
//! There is no thread-exit hook: the kernel is asked who has gone when slots run out or a reader
//! stalls a writer. So sections work in destructors, signal handlers and `malloc`.

use core::mem::MaybeUninit;
use core::ptr;
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::arch;
use crate::arch::Ordering::{Acquire, Relaxed, Release};
use crate::classic::raw::rcu_slot::Slot;
use crate::sys::thread::{kernel_id, with_local};
use crate::sys::{broken, memory, process};

/// In `Local::rcu`: the thread's slot, or 0 before its first section.
pub const OWN: usize = 0;

const SLOTS_IN_A_CHUNK: usize = 31;

/// One page. All-zero bytes are a chunk of free slots.
#[repr(C)]
struct Chunk {
    slots: [Slot; SLOTS_IN_A_CHUNK],
    next: AtomicPtr<Chunk>,
}

static CHUNKS: AtomicPtr<Chunk> = AtomicPtr::new(ptr::null_mut());

pub fn slots() -> impl Iterator<Item = &'static Slot> {
    // Acquire pairs with the release in `grow`.
    // SAFETY: a link is null or a chunk, and chunks are never freed.
    let follow = |link: &AtomicPtr<Chunk>| unsafe { link.load(Acquire).as_ref() };
    core::iter::successors(follow(&CHUNKS), move |chunk| follow(&chunk.next))
        .flat_map(|chunk| &chunk.slots)
}

/// The first chunks are statics, which cost nothing until they are used and go with an unloaded module.
fn new_chunk() -> *mut Chunk {
    const STATIC_CHUNKS: usize = 64;
    static mut FIRST: MaybeUninit<[Chunk; STATIC_CHUNKS]> = MaybeUninit::zeroed();
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    match TAKEN.fetch_add(1, Relaxed) {
        index @ ..STATIC_CHUNKS => (&raw mut FIRST).cast::<Chunk>().wrapping_add(index),
        _ => memory::map_zeroes(size_of::<Chunk>()).unwrap_or_else(|| broken()).cast(),
    }
}

/// Adds `count` chunks, unless another thread has added any since `first` was the first. Otherwise
/// each of a crowd of new readers would add its own.
fn grow(mut first: *mut Chunk, count: usize) {
    for _ in 0..count {
        if CHUNKS.load(Relaxed) != first {
            return;
        }
        let chunk = new_chunk();
        // SAFETY: the chunk is mapped, and zeroes are valid for it.
        unsafe { (*chunk).next.store(first, Relaxed) };
        // Release pairs with the acquire in `slots`. A thread that loses here leaves a page unused.
        if CHUNKS.compare_exchange(first, chunk, Release, Relaxed).is_ok() {
            first = chunk;
        }
    }
}

/// False when in doubt, as when a filter refuses the call.
fn has_exited(kernel_id: u32) -> bool {
    let args = [process::id() as usize, kernel_id as usize, 0, 0, 0, 0];
    // SAFETY: the call takes no pointer, and signal 0 is only a question.
    unsafe { arch::syscall(libc::SYS_tgkill, args) == -libc::ESRCH as isize }
}

/// An exited main thread takes signals for as long as its process lives, so `has_exited` misses it.
/// But it can hold no priority-inheritance futex, which the kernel says when asked for one. gVisor
/// says so only in `/proc`.
fn is_exited_main_thread(kernel_id: u32) -> bool {
    let mut word = kernel_id;
    let operation = libc::FUTEX_TRYLOCK_PI | libc::FUTEX_PRIVATE_FLAG;
    let args = [&raw mut word as usize, operation as usize, 0, 0, 0, 0];
    if kernel_id != process::id() {
        return false;
    }
    // SAFETY: the word outlives the call, which cannot block, or take a lock that names a holder.
    let mut has_exited = unsafe { arch::syscall(libc::SYS_futex, args) } == -libc::ESRCH as isize;
    crate::sys::sandbox::each_line(c"/proc/self/status", |it| {
        has_exited |= it.starts_with(b"State:\tZ")
    });
    has_exited
}

/// Frees a slot whose section holds up a writer, if its thread has gone.
pub fn sweep_stalled(slot: &Slot) {
    slot.sweep(|kernel_id| has_exited(kernel_id) || is_exited_main_thread(kernel_id));
}

/// Finds a slot for the calling thread. Aborts if no page can be mapped for it.
pub fn take_slot() -> &'static Slot {
    loop {
        let first = CHUNKS.load(Relaxed);
        if let Some(slot) = slots().find(|slot| slot.try_take(kernel_id())) {
            return slot;
        }
        // Leaving a quarter free spreads the cost of a sweep over many threads.
        let (all, freed) = (slots().count(), slots().filter(|slot| slot.sweep(has_exited)).count());
        let missing = (all / 4 + 1).saturating_sub(freed);
        grow(first, missing.div_ceil(SLOTS_IN_A_CHUNK));
    }
}

/// The calling thread's slot, if it has one.
#[inline(always)]
pub fn own_slot() -> Option<&'static Slot> {
    // SAFETY: the word is 0, or the address of a slot.
    with_local(|local| unsafe { (local.rcu[OWN].get() as *const Slot).as_ref() })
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
    if let Some(own) = own_slot() {
        own.keep_in_child(kernel_id());
    }
    slots().for_each(Slot::free_if_inherited);
}
