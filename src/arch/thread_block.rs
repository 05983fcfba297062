//! The storage behind each thread's block. Each processor's file has the code that finds it.

/// Bytes in the block.
pub const THREAD_BLOCK_SIZE: usize = 448;

/// Names the block after a Rust symbol, so that two versions of the crate can share a program.
pub(super) static THREAD_BLOCK: u8 = 0;

core::arch::global_asm!(
    ".pushsection .tbss,\"awT\",%nobits",
    ".globl {name}.tls",
    ".hidden {name}.tls",
    ".type {name}.tls,%object",
    ".balign 16",
    "{name}.tls: .zero {size}",
    ".popsection",
    name = sym THREAD_BLOCK,
    size = const THREAD_BLOCK_SIZE,
);
