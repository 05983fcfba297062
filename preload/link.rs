//! How a library that is preloaded is linked. The recorder's build script shares this file.
//!
//! Every child of a program inherits `LD_PRELOAD`, whatever its libc. So a release build asks the loader
//! for no version of any symbol, and for nothing but weakly that musl or an old glibc may lack.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// Calls of these return 0 where they are missing. Before glibc 2.34, most are in libpthread.
const OPTIONAL: &str = "__register_atfork _dl_find_object _pthread_cleanup_pop _pthread_cleanup_push dlvsym \
    pthread_condattr_getclock pthread_condattr_getpshared pthread_getcpuclockid pthread_getspecific \
    pthread_key_create pthread_mutexattr_getprotocol pthread_mutexattr_getpshared \
    pthread_mutexattr_getrobust pthread_mutexattr_gettype pthread_setspecific \
    pthread_testcancel pthread_timedjoin_np";

pub fn link(option: &str) {
    println!("cargo::rustc-link-arg=-Wl,{option}");
}

/// `needed` names the parts of glibc that the loader must load with the library. musl ignores them.
pub fn for_preloading(needed: &[&str]) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=build.rs");
    // A cdylib exports the `no_mangle` items of its dependencies too. Its copies would then capture the
    // calls of a program that links `libparkline.so`, which may be another version.
    link("--exclude-libs,ALL");
    // Others' symbols may come to lead here.
    link("-z,nodelete");
    if is_x86()? {
        // Every return goes where its call came from, so a process can keep its shadow stack.
        link("-z,shstk");
    }
    if env::var("PROFILE")? == "release" {
        let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
        println!("cargo::rustc-link-search=native={}", out.display());
        leave_out_runtime(&out)?;
        stand_in_for_libc(&out, needed)?;
    }
    Ok(())
}

pub fn is_x86() -> Result<bool, env::VarError> {
    Ok(env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64")
}

/// The linker gets empty libraries under glibc's names, so it records no versions.
fn stand_in_for_libc(out: &Path, needed: &[&str]) -> Result<(), Box<dyn Error>> {
    fs::write(out.join("libc.so"), "GROUP(-l:libc_nonshared.a)\n")?;
    for part in ["dl", "m", "pthread", "rt", "util"] {
        fs::write(out.join(format!("lib{part}.so")), "/* Empty. */\n")?;
    }
    link("--no-as-needed");
    for soname in needed {
        let stand_in = out.join(format!("empty-{soname}"));
        let mut compiler = Command::new(env::var_os("RUSTC_LINKER").unwrap_or("cc".into()));
        compiler.args([
            "-shared",
            "-nostdlib",
            "-xc",
            "/dev/null",
            &format!("-Wl,-soname,{soname}"),
        ]);
        if !compiler.arg("-o").arg(&stand_in).status()?.success() {
            return Err(format!("cannot make a stand-in for {soname}").into());
        }
        println!("cargo::rustc-link-arg={}", stand_in.display());
    }

    let jump = match is_x86()? {
        true => "mov __real_NAME@GOTPCREL(%rip), %rax; test %rax, %rax; jz 1f; jmp *%rax; 1: ret",
        false => {
            "adrp x16, :got:__real_NAME; ldr x16, [x16, :got_lo12:__real_NAME]; cbz x16, 1f; br x16; \
             1: mov x0, 0; ret"
        }
    };
    let mut stubs = String::from(".section .note.GNU-stack,\"\",%progbits\n");
    for name in OPTIONAL.split_whitespace() {
        link(&format!("--wrap={name}"));
        let stub = format!(
            ".section .text.NAME,\"ax\",%progbits; .weak __real_NAME; .globl __wrap_NAME\n\
             .hidden __wrap_NAME; .balign 16; __wrap_NAME: .cfi_startproc; {jump}; .cfi_endproc\n"
        );
        stubs += &stub.replace("NAME", name);
    }
    fs::write(out.join("optional.s"), stubs)?;
    println!("cargo::rustc-link-arg={}", out.join("optional.s").display());
    Ok(())
}

/// Every process loads the preload, and std's panic reporting would be most of what that costs: it
/// needs libgcc_s, hundreds of relocations and dozens of symbols. So the ways into it lead to
/// `runtime.rs` instead, and the linker drops the rest. `no_std` cannot do this, as Cargo builds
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
