//! Another Rust static library, with its own allocator, unwinding and copy of std.

#[global_allocator]
static ALLOCATOR: std::alloc::System = std::alloc::System;

/// Returns 1 once it has caught its own panic.
#[unsafe(no_mangle)]
pub extern "C" fn neighbour_catches() -> i32 {
    std::panic::catch_unwind(|| std::panic::resume_unwind(Box::new("thrown"))).is_err().into()
}
