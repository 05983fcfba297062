//! The recorder is linked as the preload is.

#[path = "../preload/link.rs"]
mod link;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    link::for_preloading(&["libdl.so.2", "libpthread.so.0", "libc.so.6"])
}
