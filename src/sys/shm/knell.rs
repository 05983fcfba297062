//! A wake-up that the kernel sends when a thread dies.
//!
//! A thread's robust list has a field for a lock that it is about to take. If the thread dies while
//! that lock's word is 0, the kernel wakes one sleeper on the word (since Linux 5.5). No thread id
//! takes part, so it works between PID namespaces. It is a hint: some kernels send none.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::call;
use crate::arch::{self, AtomicU32, AtomicU64};
use crate::sys::clock::{Clock, Deadline, Nanos};

/// `futex_waitv`, which Linux 5.16 added. Its number is the same on both architectures.
const WAIT_ON_MANY: libc::c_long = 449;
const SHARED_32_BITS: u32 = 2;

static CANNOT_LISTEN: AtomicBool = AtomicBool::new(false);

/// The kernel's `struct robust_list_head`.
#[repr(C)]
struct Head {
    first: usize,
    word_offset: isize,
    pending: usize,
}

/// The kernel's `struct futex_waitv`.
#[repr(C)]
struct Awaited {
    expected: u64,
    address: usize,
    flags: u32,
    reserved: u32,
}

/// Rings if the thread dies before this is dropped.
#[derive(Debug)]
pub struct Knell {
    word: usize,
    /// Null if the thread has no robust list.
    head: *mut Head,
    displaced: usize,
}

impl Knell {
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
        Self { word, head, displaced }
    }

    /// Sleeps on the low half of `own` if it holds `expected`, for `span` or until `end` at most.
    /// Returns whether another thread's knell rang, or `None` if this kernel cannot wait for both.
    pub fn listen(
        &self,
        own: &AtomicU64,
        expected: u32,
        span: Nanos,
        end: Option<Deadline>,
    ) -> Option<bool> {
        if CANNOT_LISTEN.load(Relaxed) {
            return None;
        }
        let clock = end.map_or(Clock::Monotonic, |end| end.clock);
        let at = clock.now().saturating_add(span).min(end.map_or(Nanos::MAX, |end| end.at));
        let time = Deadline { clock, at }.to_timespec();
        // Of two that are woken, the kernel reports the later.
        let words = [(core::ptr::from_ref(own) as usize, expected.into()), (self.word, 0)].map(
            |(address, expected)| Awaited { expected, address, flags: SHARED_32_BITS, reserved: 0 },
        );
        let args = [
            words.as_ptr() as usize,
            words.len(),
            0,
            &raw const time as usize,
            clock.id() as usize,
            0,
        ];
        // SAFETY: the kernel checks the addresses and only reads.
        match -unsafe { arch::syscall(WAIT_ON_MANY, args) } as i32 {
            index @ ..=0 => Some(index != 0),
            libc::ETIMEDOUT | libc::EINTR => Some(false),
            libc::ENOSYS | libc::EPERM => {
                CANNOT_LISTEN.store(true, Relaxed);
                None
            }
            // A plain wait tells a change of `own` from a damaged knell, and sleeps through that.
            _ => None,
        }
    }
}

impl Drop for Knell {
    fn drop(&mut self) {
        if !self.head.is_null() {
            // SAFETY: the pointer keeps this object on the thread whose head it is.
            unsafe { (&raw mut (*self.head).pending).write_volatile(self.displaced) };
        }
    }
}
