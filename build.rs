//! Compiles the C++ bridge against the libtorch that `torch-sys` found, and prepares the manual's pictures.

use base64::prelude::*;
use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

fn main() {
    println!("cargo:rerun-if-changed=build.rs");
    embed_pictures();
    if env::var_os("CARGO_FEATURE_DOC_ONLY").is_some() || env::var_os("DOCS_RS").is_some() {
        return;
    }
    let Some(lib) = libraries() else {
        println!(
            "cargo::error=libtorch was not found: set LIBTORCH to the folder of the libtorch that your tch needs"
        );
        return;
    };
    let include = variable("LIBTORCH_INCLUDE").map_or_else(|| lib.join(".."), PathBuf::from).join("include");
    let os = variable("CARGO_CFG_TARGET_OS").unwrap_or_default();

    if os == "macos" {
        println!("cargo:rustc-link-arg=-Wl,-rpath,{}", lib.display());
    }

    let mut build = cc::Build::new();
    build.cpp(true).std("c++20").warnings(false).opt_level(1);
    build.include(&include).include(include.join("torch/csrc/api/include"));
    build.define("_GLIBCXX_USE_CXX11_ABI", variable("LIBTORCH_CXX11_ABI").as_deref().unwrap_or("1"));
    // Some of libtorch's classes have another layout without NDEBUG than the library was built with.
    build.define("GLOG_USE_GLOG_EXPORT", None).define("NDEBUG", None);
    if variable("CARGO_CFG_TARGET_ENV").as_deref() == Some("msvc") {
        // libtorch's headers need exceptions that unwind, many sections, and standard C++.
        build.flags(["/EHsc", "/bigobj", "/permissive-"]);
    }
    println!("cargo:rerun-if-changed=src/bridge/cpp");
    let sources = env::current_dir().expect("the crate has a folder").join("src/bridge/cpp");
    build.include(&sources).file(sources.join("all.cpp"));
    // The tools' crate compiles its C++ in the same way.
    let compiler = build.get_compiler();
    let flags: Vec<_> = compiler.args().iter().map(|flag| flag.to_string_lossy()).collect();
    println!("cargo::metadata=flags={}", flags.join("\t"));
    // Whole, so that the start-up code in installation.cpp is kept though nothing calls it.
    build.link_lib_modifier("+whole-archive").compile("guided_filter_bridge");

    // torch-sys links statically for any other value, so its rule is followed exactly.
    let is_static =
        variable("LIBTORCH_STATIC").is_some_and(|value| !["0", "false", "FALSE"].contains(&&*value));
    // After the bridge, since GNU ld drops a library that nothing before it needs.
    if os == "linux" && !is_on("GUIDED_FILTER_RELOCATABLE") && !is_static {
        pin(
            &lib.join("libc10.so"),
            "c10",
            "namespace c10 { struct GradMode { static bool is_enabled(); }; bool GradMode::is_enabled() { return false; } }",
        );
        pin(&lib.join("libtorch_cpu.so"), "cpu", "namespace at { int get_num_threads() { return 0; } }");
        // GNU ld would otherwise take some of its symbols from libtorch.so, which is not pinned.
        println!("cargo:rustc-link-lib=dylib=c10");
    }
}

/// The folder of libtorch's libraries. On Windows torch-sys does not pass it on, so its rule is followed.
fn libraries() -> Option<PathBuf> {
    if let Some(lib) = variable("DEP_TCH_LIBTORCH_LIB") {
        return Some(lib.into());
    }
    let root = if variable("LIBTORCH_USE_PYTORCH").is_some() {
        let asked =
            Command::new("python").args(["-c", "import torch; print(torch.__path__[0])"]).output().ok()?;
        String::from_utf8(asked.stdout).ok().filter(|_| asked.status.success())?
    } else {
        variable("LIBTORCH_LIB").or_else(|| variable("LIBTORCH"))?
    };
    Some(Path::new(root.trim_end()).join("lib"))
}

/// Defines the manual's pictures as links that hold their data, since `cargo doc` copies no files.
fn embed_pictures() {
    let link = |name: &str| {
        let path = format!("docs/{name}.jpg");
        println!("cargo:rerun-if-changed={path}");
        // The code builds without its manual.
        let data = BASE64_STANDARD.encode(std::fs::read(path).unwrap_or_default());
        format!("[{name}.jpg]: data:image/jpeg;base64,{data}\n")
    };
    generated("readme-pictures.md", &["overview", "gallery"].map(link).concat());
    generated("tutorial-pictures.md", &link("radius-and-eps"));
}

fn variable(name: &str) -> Option<String> {
    println!("cargo:rerun-if-env-changed={name}");
    env::var(name).ok()
}

fn is_on(name: &str) -> bool {
    variable(name)
        .is_some_and(|value| !["", "0", "false", "no", "off"].contains(&&*value.trim().to_lowercase()))
}

fn out_dir() -> PathBuf {
    env::var_os("OUT_DIR").expect("cargo sets OUT_DIR").into()
}

fn generated(name: &str, source: &str) -> PathBuf {
    let file = out_dir().join(name);
    std::fs::write(&file, source).expect("OUT_DIR is writable");
    file
}

/// Makes every executable that depends on this crate load `library` by its full path.
///
/// Cargo does not pass an rpath on to dependent crates, but it does pass libraries. The linker
/// records a library under its soname, so we link a stand-in whose soname is the real library's
/// path. `source` defines one symbol that installation.cpp uses, which keeps the stand-in from being
/// dropped as unneeded. It is never loaded.
fn pin(library: &Path, name: &str, source: &str) {
    let (file, out) = (generated(&format!("pin_{name}.cpp"), source), out_dir());
    let mut command = cc::Build::new().cpp(true).get_compiler().to_command();
    command.args(["-shared", "-fPIC", "-Xlinker", "-soname", "-Xlinker"]).arg(library);
    command.arg(&file).arg("-o").arg(out.join(format!("libguided_filter_pin_{name}.so")));
    if command.status().is_ok_and(|status| status.success()) {
        println!("cargo:rustc-link-search=native={}", out.display());
        println!("cargo:rustc-link-lib=dylib=guided_filter_pin_{name}");
    } else {
        println!("cargo::error={command:?} failed: install a C++20 compiler, or set CXX to one");
    }
}
