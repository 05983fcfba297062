//! Generates `parkline.h` from `src/ffi` into `OUT_DIR`.
//!
//! What cbindgen cannot express (initializers, macros) lives in `.h` fragments beside the Rust
//! files, and is appended in the order of their paths. `make header` commits the result.
#![cfg_attr(not(feature = "c-api"), allow(unused))]

use std::path::{Path, PathBuf};
use std::{env, fs, io};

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

    let output = Path::new(&env::var("OUT_DIR")?).join("parkline.h");
    fs::write(&output, header)?;
    println!("cargo::rustc-env=PARKLINE_GENERATED_HEADER={}", output.display());
    Ok(())
}
