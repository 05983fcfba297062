//! libc's `syscall`, through which Rust, GLib, Qt, C++20 and others reach `futex` for their own locks.

use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{c_int, c_long, c_void};
use parkline_trace::Kind;

use crate::object::Object;
use crate::unwind::Caller;
use crate::{steps, wakeups};

type Syscall = unsafe extern "C" fn(c_long, usize, usize, usize, usize, usize, usize) -> c_long;

const LOCK_PI2: c_int = 13;

static NEXT: AtomicPtr<c_void> = AtomicPtr::new(before_load as Syscall as *mut c_void);

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn look_up() {
        crate::interpose::look_up("syscall\0", &NEXT);
    }
    look_up
};

/// An allocator may call while it starts up, so this asks the loader for nothing.
unsafe extern "C" fn before_load(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    // SAFETY: the caller vouches for the arguments, and `errno` is this thread's own.
    unsafe {
        match parkline::arch::syscall(number, [a, b, c, d, e, f]) {
            error @ -4095..0 => {
                *libc::__errno_location() = -error as c_int;
                -1
            }
            result => result as c_long,
        }
    }
}

/// Any other call goes on by a jump, since one such as `vfork` must find the stack as it was.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall() {
    // The seventh argument is on the stack. It is pushed twice to keep that aligned.
    #[cfg(target_arch = "x86_64")]
    call_in_frame!(
        ["cmp edi, {number}", "je 2f", "jmp [rip + {next}]", "2:"],
        ["push [rbp + 16]", "push [rbp + 16]", "lea rdi, [rbp + 16]"],
        futex, number = const libc::SYS_futex, next = sym NEXT
    );
    #[cfg(target_arch = "aarch64")]
    call_in_frame!(
        ["cmp w0, {number}", "b.eq 2f", "adrp x16, {next}", "ldr x16, [x16, :lo12:{next}]", "br x16", "2:"],
        ["add x0, sp, 16"],
        futex, number = const libc::SYS_futex, next = sym NEXT
    );
}

unsafe extern "C" fn futex(
    stack_pointer: *const usize,
    word: usize,
    operation: usize,
    value: usize,
    timeout: usize,
    other: usize,
    mask: usize,
) -> c_long {
    // SAFETY: `syscall` above is the only caller.
    let caller = unsafe { Caller::above_frame_record(stack_pointer) };
    // SAFETY: `NEXT` always holds such a function, and the caller vouches for the arguments.
    let call = || unsafe {
        let next = core::mem::transmute::<*mut c_void, Syscall>(NEXT.load(Relaxed));
        next(libc::SYS_futex, word, operation, value, timeout, other, mask)
    };
    let is_shared = operation as c_int & libc::FUTEX_PRIVATE_FLAG == 0;
    let object = Object::new(Kind::Futex, word as *const u32, is_shared);
    match operation as c_int & libc::FUTEX_CMD_MASK {
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAIT_REQUEUE_PI => {
            steps::sleep(object, timeout != 0, value as u32, caller, call)
        }
        libc::FUTEX_LOCK_PI | LOCK_PI2 => steps::sleep(object, timeout != 0, 0, caller, call),
        libc::FUTEX_TRYLOCK_PI => call(),
        _ => {
            wakeups::waking(object, caller);
            call()
        }
    }
}
