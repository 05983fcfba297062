//! Keeps `parkline_*` out of the preload's exports.
//!
//! A cdylib exports the `no_mangle` items of its dependencies too. The preload's copies would then
//! capture the calls of a program that links `libparkline.so`, which may be another version.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg=-Wl,--exclude-libs,ALL");
}
