//! Generates `parkline.h` from `src/ffi` into `OUT_DIR`, and gives `libparkline.so` its SONAME and flags.
//!
//! What cbindgen cannot express (initializers, macros) lives in `.h` fragments beside the Rust
//! files, and is appended in the order of their paths. `make header` commits the result.
#![cfg_attr(not(feature = "c-api"), allow(unused))]

use std::path::{Path, PathBuf};
use std::{env, fs, io};

/// The number changes only if the ABI breaks. `packaging/install` reads it from the library.
const SONAME: &str = "libparkline.so.0";

/// Names and marks the library, and links that name to it so that programs run from the build folder.
fn name_library(out: &Path) {
    // Not `rustc-cdylib-link-arg`, which Cargo also applies to the libraries of our dependents.
    println!("cargo::rustc-link-arg=-Wl,-soname,{SONAME}");
    // It stays loaded for good, so its threads and tables outlive any plug-in that links it.
    println!("cargo::rustc-link-arg=-Wl,-z,nodelete");
    // Every return goes to where its call came from, but Rust's own objects lack the mark that says so.
    if env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64") {
        println!("cargo::rustc-link-arg=-Wl,-z,shstk");
    }
    // Cargo marks the sources that it downloads. Their dependents get no libparkline.so.
    let downloaded = Path::new(".cargo-ok").exists();
    // `out` is PROFILE/build/PACKAGE/out.
    let build = out.ancestors().nth(2).filter(|folder| folder.ends_with("build"));
    if let Some(build) = build.filter(|_| !downloaded) {
        // The link may exist already. If it cannot be made, Rust programs still build.
        let _ = std::os::unix::fs::symlink("libparkline.so", build.with_file_name(SONAME));
    }
}

fn fragments(folder: &Path, found: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            fragments(&path, found)?;
        } else if path.extension().is_some_and(|extension| extension == "h") {
            found.push(path);
        }
    }
    Ok(())
}

#[cfg(not(feature = "c-api"))]
fn main() {}

#[cfg(feature = "c-api")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=src/ffi");
    println!("cargo::rerun-if-changed=cbindgen.toml");

    let config = cbindgen::Config::from_file("cbindgen.toml")?;
    let mut generated = Vec::new();
    let builder = cbindgen::Builder::new().with_config(config).with_src("src/ffi/mod.rs");
    builder.generate()?.write(&mut generated);
    let mut header = String::from_utf8(generated)?;

    let mut paths = Vec::new();
    fragments(Path::new("src/ffi"), &mut paths)?;
    paths.sort();
    let guard_end = header.split_off(header.rfind("#endif").ok_or("no include guard")?);
    for path in paths {
        header += &fs::read_to_string(path)?;
        header += "\n";
    }
    header += &guard_end;

    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    name_library(&out);
    let output = out.join("parkline.h");
    fs::write(&output, header)?;
    println!("cargo::rustc-env=PARKLINE_GENERATED_HEADER={}", output.display());
    Ok(())
}
