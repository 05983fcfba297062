//! Embeds the preload and the recorder in the command, because `cargo install` installs only
//! executables.
//!
//! Stable Cargo cannot depend on another package's shared library, so this runs a second Cargo
//! inside `OUT_DIR`. Release builds do so unless `PARKLINE_EMBED_PRELOAD` is 0, as `make` sets it;
//! other builds do so if it is 1. `PARKLINE_EMBED_RECORDER` names a recorder that is built already.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const SWITCH: &str = "PARKLINE_EMBED_PRELOAD";
const BUILT_RECORDER: &str = "PARKLINE_EMBED_RECORDER";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-env-changed={SWITCH}");
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let wanted = match env::var(SWITCH).unwrap_or_default().as_str() {
        "" => env::var("PROFILE")? == "release",
        "0" => false,
        "1" => true,
        other => return Err(format!("{SWITCH} must be 0 or 1, not {other}").into()),
    };
    let build = |name| if wanted { build(name, &out.join("nested")) } else { Ok(Vec::new()) };
    println!("cargo::rerun-if-env-changed={BUILT_RECORDER}");
    let recorder = match env::var(BUILT_RECORDER) {
        Ok(path) => {
            println!("cargo::rerun-if-changed={path}");
            fs::read(&path).map_err(|error| format!("cannot read {path}: {error}"))?
        }
        Err(_) => build("recorder")?,
    };
    fs::write(out.join("embedded-recorder"), recorder)?;
    Ok(fs::write(out.join("embedded-preload"), build("preload")?)?)
}

fn build(name: &str, folder: &Path) -> Result<Vec<u8>, Box<dyn Error>> {
    let manifest = format!("../{name}/Cargo.toml");
    if !Path::new(&manifest).exists() {
        return Err(format!("{manifest} is missing; build in a checkout, or set {SWITCH}=0").into());
    }
    for source in ["Cargo.toml", "Cargo.lock", "src", "trace", "preload", name] {
        println!("cargo::rerun-if-changed=../{source}");
    }
    let target = env::var("TARGET")?;
    let mut cargo = Command::new(env::var_os("CARGO").ok_or("CARGO is not set")?);
    cargo.args([
        "build",
        "--release",
        "--locked",
        "--manifest-path",
        &manifest,
        "--target",
        &target,
    ]);
    // The outer Cargo holds the lock on any folder that the user's configuration names.
    cargo.arg("--target-dir").arg(folder).env("CARGO_BUILD_BUILD_DIR", folder);
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER");
    if let Some(linker) = env::var_os("RUSTC_LINKER") {
        let name = target.to_uppercase().replace(['-', '.'], "_");
        cargo.env(format!("CARGO_TARGET_{name}_LINKER"), linker);
    }
    if !cargo.stdout(std::io::stderr()).status()?.success() {
        return Err(format!("the {name} did not build; set {SWITCH}=0 to leave it out").into());
    }
    Ok(fs::read(folder.join(target).join(format!("release/libparkline_{name}.so")))?)
}
