//! Keeps the `parkline_*` functions of the crate that it depends on out of the recorder's exports.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg=-Wl,--exclude-libs,ALL");
}
