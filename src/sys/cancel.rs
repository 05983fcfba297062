//! POSIX thread cancellation.
//!
//! glibc cancels a thread by unwinding its stack, Rust frames included, without running their
//! destructors. Clean-up therefore goes on glibc's own list, and the frames own nothing.

/// Proof that the frames up to the C caller may be unwound.
#[derive(Clone, Copy, Debug)]
pub struct Unwindable(());

/// Whether a wait is a cancellation point.
#[derive(Clone, Copy, Debug)]
pub enum Cancel {
    Never,
    Point(Unwindable),
}

impl Cancel {
    /// # Safety
    /// Wherever the result is used, no frame up to the C caller may own a destructor.
    #[inline]
    pub const unsafe fn point() -> Self {
        Self::Point(Unwindable(()))
    }

    /// Acts on a pending request.
    #[inline]
    pub fn test(self) {
        if let Self::Point(_) = self {
            // SAFETY: the frames above may be unwound.
            unsafe { pthread_testcancel() }
        }
    }

    /// Runs `body`. If the thread is cancelled inside, `cleanup` runs before the caller's handlers.
    #[inline]
    pub fn guard<C: Fn(), R>(self, cleanup: &C, body: impl FnOnce() -> R) -> R {
        unsafe extern "C" fn run<C: Fn()>(cleanup: *const ()) {
            // SAFETY: glibc passes back the reference below, while its frame is still there.
            unsafe { (*cleanup.cast::<C>())() }
        }
        if let Self::Never = self {
            return body();
        }
        let mut buffer = CleanupBuffer::default();
        // SAFETY: the buffer stays in this frame until it is popped or unwound.
        unsafe { _pthread_cleanup_push(&raw mut buffer, run::<C>, (cleanup as *const C).cast()) };
        let result = body();
        // SAFETY: the buffer is the last one pushed.
        unsafe { _pthread_cleanup_pop(&raw mut buffer, 0) };
        result
    }
}

/// glibc's `struct _pthread_cleanup_buffer`.
#[repr(C)]
#[derive(Default)]
pub(super) struct CleanupBuffer {
    routine: usize,
    argument: usize,
    /// The cancellation type, which `_pthread_cleanup_push` and `_pthread_cleanup_pop` leave alone.
    pub spare: libc::c_int,
    pub previous: *mut CleanupBuffer,
}

unsafe extern "C" {
    fn pthread_testcancel();
    pub(super) fn _pthread_cleanup_push(
        buffer: *mut CleanupBuffer,
        routine: unsafe extern "C" fn(*const ()),
        argument: *const (),
    );
    pub(super) fn _pthread_cleanup_pop(buffer: *mut CleanupBuffer, execute: libc::c_int);
}
