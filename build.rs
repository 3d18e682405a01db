//! Has the linker put together the functions that a resting server runs. The kernel maps a binary in large
//! pieces, so otherwise nearly all of it would be resident. See docs/performance.md.

use std::path::Path;
use std::process::Command;
use std::{env, fs, io};

const FUNCTIONS: &str = "link-order/functions.txt";
/// What runs although the list lacks it: C's start-up code, a static glibc, and instructions that Valgrind hides.
const UNLISTED: &str =
    "*crt*.o(.text) *(.text.startup .text.startup.*) *libc.a:*(.text .text.*) *(.text._R*4sha2*7x86_sha*)";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-env-changed=MOLD_PATH");
    if !is_the_known_build() {
        return Ok(());
    }
    println!("cargo::rerun-if-changed={FUNCTIONS}");
    let script = Path::new(&variable("OUT_DIR")).join("order.ld");
    fs::write(&script, linker_script(&fs::read_to_string(FUNCTIONS)?))?;
    println!("cargo::rustc-link-arg-bins=-T{}", script.display());
    if glibc_reads_packed_relocations() {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
    Ok(())
}

/// A release build with Rust's own linker, and the symbol names that the patterns are for. Other linkers may
/// refuse the script.
fn is_the_known_build() -> bool {
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    variable("PROFILE") == "release"
        && ["HOST", "TARGET"].map(variable) == ["x86_64-unknown-linux-gnu"; 2]
        && flags.contains("symbol-mangling-version=v0")
        && !(flags.contains("link") || flags.contains("fuse-ld"))
        && ["RUSTC_LINKER", "MOLD_PATH"].map(variable) == [""; 2]
        && Path::new(FUNCTIONS).exists()
}

/// Each function has a section that is named for it. Compilers add `unlikely.` to some, and suffixes after a dot.
fn linker_script(functions: &str) -> String {
    let mut script = format!("SECTIONS {{ .text.resting : {{\n{UNLISTED}\n");
    for group in functions.replace('\r', "").split("\n\n") {
        let mut sections = Vec::new();
        for pattern in group.lines().filter(|line| !line.starts_with('#')) {
            let suffixes: &[&str] = if pattern.ends_with('*') { &[""] } else { &["", ".*"] };
            for suffix in suffixes {
                sections.push(format!(".text.{pattern}{suffix} .text.unlikely.{pattern}{suffix}"));
            }
        }
        if !sections.is_empty() {
            script += &format!("*({})\n", sections.join("\n"));
        }
    }
    script + "} } INSERT BEFORE .text;\n"
}

/// The loader reads all relocations, which take a megabyte unless they are packed.
fn glibc_reads_packed_relocations() -> bool {
    let Ok(output) = Command::new("getconf").arg("GNU_LIBC_VERSION").output() else { return false };
    let version = String::from_utf8_lossy(&output.stdout);
    let minor = version.trim().strip_prefix("glibc 2.").and_then(|minor| minor.parse::<u32>().ok());
    minor.is_some_and(|minor| minor >= 36)
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}
