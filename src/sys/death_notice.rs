//! A wake-up that the kernel sends when a thread dies.
//!
//! A thread's robust list has a field for a lock that it is about to take. If the thread dies while
//! that lock's word is 0, the kernel wakes one sleeper on the word (since Linux 5.5). No thread id
//! takes part, so it works between PID namespaces. It is a hint: some kernels send none.

use core::cell::OnceCell;

use super::shm::call;
use crate::arch::{AtomicU32, AtomicU64};
use crate::sys::clock::{Clock, Deadline, Nanos};
use crate::sys::futex::{Futex, Scope, Wake};
use crate::sys::futex_waitv::wait_for_any;
use crate::sys::sandbox::Confinement;

/// The kernel's `struct robust_list_head`.
#[repr(C)]
struct Head {
    first: usize,
    word_offset: isize,
    pending: usize,
}

/// What has ended a sleep.
#[derive(Clone, Copy, Debug)]
pub enum Heard {
    /// Another thread's notice.
    Death,
    Own(Wake),
}

/// Is sent if the thread dies before this is dropped.
#[derive(Debug)]
pub struct DeathNotice {
    word: usize,
    /// Null if the thread has no robust list.
    head: *mut Head,
    displaced: usize,
    is_filtered: OnceCell<bool>,
}

impl DeathNotice {
    /// # Safety
    /// `word` must stay mapped until the drop.
    pub unsafe fn arm(word: &AtomicU32) -> Self {
        let word = core::ptr::from_ref(word) as usize;
        let (mut head, mut size, mut displaced) = (core::ptr::null_mut::<Head>(), 0usize, 0);
        // SAFETY: the kernel writes the two results. A registered head is this thread's own, and
        // lives as long as it does.
        unsafe {
            let args = [0, &raw mut head as usize, &raw mut size as usize];
            if call(libc::SYS_get_robust_list, args).is_ok() && !head.is_null() {
                displaced = (*head).pending;
                (&raw mut (*head).pending)
                    .write_volatile(word.wrapping_sub_signed((*head).word_offset));
            }
        }
        Self { word, head, displaced, is_filtered: OnceCell::new() }
    }

    /// Sleeps on the low half of `own` if it holds `expected`, for `span` or until `end` at most.
    /// Gives `None` if this kernel cannot wait for both.
    pub fn listen(
        &self,
        own: &AtomicU64,
        expected: u32,
        span: Nanos,
        end: Option<Deadline>,
    ) -> Option<Heard> {
        // Few seccomp filters know the call, and some kill for what they do not know.
        if *self.is_filtered.get_or_init(|| Confinement::read().has_filters) {
            return None;
        }
        let clock = end.map_or(Clock::Monotonic, |end| end.clock);
        let at = clock.now().saturating_add(span).min(end.map_or(Nanos::MAX, |end| end.at));
        let notices = Futex::at(self.word as *const AtomicU32, Scope::Shared);
        // Of two that are woken, the kernel reports the later.
        let words = [(Futex::low_half(own, Scope::Shared), expected), (notices, 0)];
        match wait_for_any(words, Deadline { clock, at }) {
            Ok(0) => Some(Heard::Own(Wake::Woken)),
            Ok(_) => Some(Heard::Death),
            Err(libc::ETIMEDOUT) => Some(Heard::Own(Wake::Elapsed)),
            Err(libc::EINTR) => Some(Heard::Own(Wake::Interrupted)),
            // A plain wait tells a change of `own` from a damaged word, and sleeps through that.
            _ => None,
        }
    }
}

impl Drop for DeathNotice {
    fn drop(&mut self) {
        if !self.head.is_null() {
            // SAFETY: the pointer keeps this object on the thread whose head it is.
            unsafe { (&raw mut (*self.head).pending).write_volatile(self.displaced) };
        }
    }
}
