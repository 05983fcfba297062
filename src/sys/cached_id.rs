//! The calling thread's id as glibc has it cached, which is what its mutexes show as their owner.
//!
//! It differs from the kernel's after a raw `clone`, and sandboxes repair it by searching the thread's
//! control block for a mutex's owner. So it is read from that block each time.

use crate::arch::{ID_OFFSET, thread_pointer, thread_word};

/// More words than any control block has before its id.
const WORDS: usize = 512;

#[inline(always)]
pub fn get() -> u32 {
    known().unwrap_or_else(find)
}

/// [`get`] without a call. `None` until `get` has run once, and perhaps in its caller.
#[inline(always)]
pub fn known() -> Option<u32> {
    let offset = ID_OFFSET.get();
    // SAFETY: `find` has seen the id at that offset, and every thread's block has one layout.
    (offset != 0).then(|| unsafe { thread_word(offset) })
}

/// The id in `block`. A thread's CPU clock is named after it, so asking takes no system call.
///
/// # Safety
/// `block` must be readable as far as a control block's id.
unsafe fn id_in(block: libc::pthread_t) -> u32 {
    const CLOCK_KIND_BITS: u32 = 3;
    let mut clock = !0;
    // SAFETY: glibc only reads the id.
    unsafe { libc::pthread_getcpuclockid(block, &mut clock) };
    !(clock >> CLOCK_KIND_BITS) as u32
}

/// Learns where the id is by asking glibc about a block whose every word holds its own index.
#[cold]
#[inline(never)]
fn find() -> u32 {
    #[repr(align(64))]
    struct Probe([u32; WORDS]);
    static PROBE: Probe = {
        let (mut words, mut index) = ([0; WORDS], 0);
        while index < WORDS {
            words[index] = index as u32;
            index += 1;
        }
        Probe(words)
    };
    // SAFETY: a `pthread_t` is the address of a control block, which the probe stands in for.
    unsafe {
        let own = libc::pthread_self();
        let (id, index) = (id_in(own), id_in(PROBE.0.as_ptr() as libc::pthread_t) as usize);
        if (1..WORDS).contains(&index) && (own as *const u32).add(index).read() == id {
            let address = own as usize + index * size_of::<u32>();
            ID_OFFSET.note(address.wrapping_sub(thread_pointer()) as isize);
        }
        id
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_thread_finds_its_own_id_without_a_call() {
        let id = || nix::unistd::gettid().as_raw() as u32;
        assert_eq!(super::get(), id());
        let check = move || assert_eq!((super::get(), super::known()), (id(), Some(id())));
        std::thread::spawn(check).join().unwrap();
    }
}
