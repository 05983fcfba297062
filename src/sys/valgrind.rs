//! Valgrind's client requests and function wrapping. Both are instruction sequences that do
//! nothing on a real processor.

use core::arch::{asm, naked_asm};

const CHANGE_ERROR_DISABLEMENT: usize = 0x1801;
/// Helgrind's requests. DRD answers the next three too.
const RACE_CHECKER: usize = tool(b"HG");
const CLEAN_MEMORY: usize = RACE_CHECKER;
const HAPPENS_BEFORE: usize = RACE_CHECKER + 256 + 33;
const HAPPENS_AFTER: usize = RACE_CHECKER + 256 + 34;
/// Helgrind's and DRD's forms of one request.
const STOP_CHECKING: [usize; 2] = [RACE_CHECKER + 256 + 39, tool(b"DR") + 2];
const UNANSWERED: usize = usize::MAX;

const fn tool(letters: &[u8; 2]) -> usize {
    (letters[0] as usize) << 24 | (letters[1] as usize) << 16
}

/// Marks the next instruction as one for Valgrind.
#[cfg(target_arch = "x86_64")]
macro_rules! preamble {
    () => {
        "rol rdi, 3; rol rdi, 13; rol rdi, 61; rol rdi, 51"
    };
}
#[cfg(target_arch = "aarch64")]
macro_rules! preamble {
    () => {
        "ror x12, x12, 3; ror x12, x12, 13; ror x12, x12, 51; ror x12, x12, 61"
    };
}

fn request(code: usize, first: usize, second: usize) -> usize {
    let block = [code, first, second, 0, 0, 0];
    let mut answer = UNANSWERED;
    // SAFETY: the rotations come full circle, and Valgrind only reads the block.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!(preamble!(), "xchg rbx, rbx", in("rax") &block, inout("rdx") answer);
        #[cfg(target_arch = "aarch64")]
        asm!(preamble!(), "orr x10, x10, x10", in("x4") &block, inout("x3") answer);
    }
    answer
}

/// Whether the tool is Helgrind or DRD.
pub fn is_checking_races() -> bool {
    static NOTHING: u8 = 0;
    request(CLEAN_MEMORY, &raw const NOTHING as usize, 0) != UNANSWERED
}

/// What this thread has done so far precedes any later [`acquire`] of `channel`.
pub fn release(channel: usize) {
    request(HAPPENS_BEFORE, channel, 0);
}

/// See [`release`].
pub fn acquire(channel: usize) {
    request(HAPPENS_AFTER, channel, 0);
}

/// No race is reported on these bytes until they are allocated anew.
pub fn stop_checking(address: usize, size: usize) {
    for code in STOP_CHECKING {
        request(code, address, size);
    }
}

/// Nothing that this thread does is reported until the matching [`unmute`].
pub fn mute() {
    request(CHANGE_ERROR_DISABLEMENT, 1, 0);
}

/// See [`mute`].
pub fn unmute() {
    request(CHANGE_ERROR_DISABLEMENT, -1isize as usize, 0);
}

/// The integer arguments of a call.
pub type Arguments = [usize; 6];

/// The function that Valgrind has called a wrapper in place of.
#[derive(Clone, Copy)]
pub struct Wrapped(usize);

impl Wrapped {
    /// # Safety
    /// Valgrind must have called the caller as a wrapper, and it must have called nothing yet.
    #[inline(always)]
    pub unsafe fn current() -> Self {
        let address;
        // SAFETY: Valgrind sets the one register.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!(preamble!(), "xchg rcx, rcx", out("rax") address);
            #[cfg(target_arch = "aarch64")]
            asm!(preamble!(), "orr x11, x11, x11", out("x3") address);
        }
        Self(address)
    }

    pub fn address(self) -> usize {
        self.0
    }

    /// Calls the function itself. A cancellation may unwind through this.
    ///
    /// # Safety
    /// The arguments must keep its contract.
    pub unsafe fn call(self, arguments: &Arguments) -> usize {
        let [a, b, c, d, e, f] = *arguments;
        // SAFETY: the caller's promise.
        unsafe { call_unwrapped(a, b, c, d, e, f, self.0) }
    }
}

#[unsafe(naked)]
unsafe extern "C" fn call_unwrapped(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
    function: usize,
) -> usize {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        "mov rax, [rsp + 8]",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        preamble!(),
        "xchg rdx, rdx",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        "str x30, [sp, -16]!",
        ".cfi_adjust_cfa_offset 16",
        ".cfi_rel_offset x30, 0",
        "mov x8, x6",
        preamble!(),
        "orr x12, x12, x12",
        "ldr x30, [sp], 16",
        ".cfi_adjust_cfa_offset -16",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    );
}
