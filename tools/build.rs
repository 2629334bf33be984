//! Compiles the tools' C++, with the flags that the layers' crate used for its own.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo:rerun-if-changed=src/bridge/cpp");
    // There are none when only the documentation is built.
    let Ok(flags) = env::var("DEP_GUIDED_FILTER_BRIDGE_FLAGS") else { return Ok(()) };
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    // group.cpp says why these are empty.
    for header in ["algorithm", "common/error", "context", "rendezvous/store", "transport/device"] {
        let file = out.join(format!("gloo/{header}.h"));
        fs::create_dir_all(file.parent().unwrap_or(Path::new("")))?;
        fs::write(file, "")?;
    }
    let mut build = cc::Build::new();
    build.cpp(true).warnings(false).flags(flags.split('\t')).include(out);
    build.file("src/bridge/cpp/all.cpp").compile("guided_filter_tools");
    Ok(())
}
