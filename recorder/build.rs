//! Keeps the `parkline_*` functions of the crate that it depends on out of the recorder's exports,
//! and marks the library as one that is never unloaded.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg=-Wl,--exclude-libs,ALL,-z,nodelete");
    if std::env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64") {
        println!("cargo::rustc-link-arg=-Wl,-z,shstk");
    }
}
