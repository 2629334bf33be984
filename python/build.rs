//! Compiles the operators' registration against the libtorch that `torch-sys` found.

use std::path::Path;

fn main() {
    println!("cargo:rerun-if-changed=src/operators.cpp");
    if std::env::var_os("CARGO_FEATURE_DOC_ONLY").is_some() {
        return;
    }
    let Some(lib) = std::env::var_os("DEP_TCH_LIBTORCH_LIB") else {
        return println!("cargo::error=libtorch was not found: build this crate with `pip install`");
    };
    let include = Path::new(&lib).with_file_name("include");
    let mut build = cc::Build::new();
    build.cpp(true).std("c++20").warnings(false).opt_level(1).define("NDEBUG", None);
    build.include(&include).include(include.join("torch/csrc/api/include")).file("src/operators.cpp");
    // Whole, since nothing calls the registration: it runs when the library is loaded.
    build.link_lib_modifier("+whole-archive").compile("operators");
}
