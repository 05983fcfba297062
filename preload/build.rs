//! How the preload is linked.

mod link;

use std::env;
use std::error::Error;

use link::link;

/// Set for a build that is to serve a glibc from before 2.34 in every program. Elsewhere that library is
/// empty, and loading it would slow the start of each process.
const WITH_LIBPTHREAD: &str = "PARKLINE_WITH_LIBPTHREAD";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=layout.ld");
    println!("cargo::rerun-if-env-changed={WITH_LIBPTHREAD}");
    // The library knows its copies by this name, and lists its own functions from this table.
    link("-soname,libparkline_preload.so");
    link("--hash-style=gnu");
    // lld would let the relocated data straddle two pages, and GNU ld put the symbols beside code.
    link(if link::is_x86()? { "-z,separate-loadable-segments" } else { "-z,separate-code" });
    if env::var("PROFILE")? == "release" {
        println!("cargo::rustc-link-arg=-T{}/layout.ld", env::var("CARGO_MANIFEST_DIR")?);
    }
    match env::var_os(WITH_LIBPTHREAD) {
        Some(_) => link::for_preloading(&["libpthread.so.0", "libc.so.6"]),
        None => link::for_preloading(&["libc.so.6"]),
    }
}
