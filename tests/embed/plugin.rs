//! A Rust plug-in with 1 MiB of thread-local data, which embeds the crate.

use std::cell::Cell;

use parkline::{ReentrantMutex, RwLock};

thread_local! {
    static SCRATCH: [Cell<u8>; 1 << 20] = const { [const { Cell::new(0) }; 1 << 20] };
}

#[derive(Default)]
pub struct Kept {
    table: RwLock<i64>,
    recursive: ReentrantMutex<()>,
}

#[unsafe(no_mangle)]
pub extern "C" fn create() -> Box<Kept> {
    Box::default()
}

#[unsafe(no_mangle)]
pub extern "C" fn work(kept: &Kept) -> i64 {
    SCRATCH.with(|scratch| std::hint::black_box(scratch)[0].set(1));
    let _held = (kept.recursive.lock(), kept.recursive.lock());
    *kept.table.write() += 1;
    (0..300).map(|_| *kept.table.read()).fold(0, i64::max)
}
