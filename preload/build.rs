//! How the preload is linked.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let link = |option| println!("cargo::rustc-link-arg=-Wl,{option}");
    // A cdylib exports the `no_mangle` items of its dependencies too. The preload's copies would
    // then capture the calls of a program that links `libparkline.so`, which may be another version.
    link("--exclude-libs,ALL");
    // The library knows its copies by this name, and lists its own functions from this table.
    link("-soname,libparkline_preload.so");
    link("--hash-style=gnu");
    // libc's symbols may come to lead here, and the crate need not prepare for an unloading.
    link("-z,nodelete");
    if std::env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64") {
        // Every return goes where its call came from, so a process can keep its shadow stack.
        link("-z,shstk");
    }
}
