//! How the preload is linked.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

fn link(option: &str) {
    println!("cargo::rustc-link-arg=-Wl,{option}");
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-changed=layout.ld");
    // A cdylib exports the `no_mangle` items of its dependencies too. The preload's copies would
    // then capture the calls of a program that links `libparkline.so`, which may be another version.
    link("--exclude-libs,ALL");
    // The library knows its copies by this name, and lists its own functions from this table.
    link("-soname,libparkline_preload.so");
    link("--hash-style=gnu");
    // libc's symbols may come to lead here, and the crate need not prepare for an unloading.
    link("-z,nodelete");
    if env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64" {
        // Every return goes where its call came from, so a process can keep its shadow stack.
        link("-z,shstk");
        // lld, the default here, would let the relocated data straddle two pages.
        link("-z,separate-loadable-segments");
    }
    if env::var("PROFILE")? == "release" {
        println!("cargo::rustc-link-arg=-T{}/layout.ld", env::var("CARGO_MANIFEST_DIR")?);
        leave_out_runtime(&PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?))?;
    }
    Ok(())
}

/// Every process loads the preload, and std's panic reporting would be most of what that costs: it
/// needs libgcc_s, hundreds of relocations and dozens of symbols. So the ways into it lead to
/// `src/runtime.rs` instead, and the linker drops the rest. `no_std` cannot do this, as Cargo builds
/// one `parkline` for the whole workspace.
fn leave_out_runtime(out: &Path) -> Result<(), Box<dyn Error>> {
    link("--defsym=rust_eh_personality=parkline_pass_frame");
    link("--defsym=_Unwind_Resume=parkline_abort");
    match panic_handler_symbol(out)? {
        Some(symbol) => link(&format!("--defsym={symbol}=parkline_abort")),
        None => println!("cargo::warning=unknown panic handler: the preload will load more slowly"),
    }
    // GNU ld keeps a library that only dropped code needs, so `-lgcc_s` finds this script first.
    fs::write(out.join("libgcc_s.so"), "GROUP(-lgcc_eh -lgcc)\n")?;
    println!("cargo::rustc-link-search=native={}", out.display());
    // C's start files only serve unloading and profiling.
    println!("cargo::rustc-link-arg=-nostartfiles");
    link("--defsym=__dso_handle=parkline_no_handle");
    Ok(())
}

/// The symbol through which `core` panics. It differs between compilers, so this one is asked.
fn panic_handler_symbol(out: &Path) -> Result<Option<String>, Box<dyn Error>> {
    let source = out.join("handler.rs");
    let handler = "#[panic_handler] fn handler(_: &core::panic::PanicInfo) -> ! { loop {} }";
    fs::write(&source, format!("#![no_std] {handler}"))?;
    let compiled = Command::new(env::var_os("RUSTC").ok_or("RUSTC is not set")?)
        .args(["--crate-type=lib", "--emit=asm=-", "--target", &env::var("TARGET")?, "--out-dir"])
        .args([out, &source])
        .output()?;
    let assembly = String::from_utf8_lossy(&compiled.stdout);
    let mut labels = assembly.lines().filter_map(|line| line.strip_suffix(':'));
    Ok(labels.find(|label| label.ends_with("rust_begin_unwind")).map(str::to_owned))
}
