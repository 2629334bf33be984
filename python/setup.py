"""Builds the kernels into the package, if there is a Rust that can.

GUIDED_FILTER_KERNELS=1 makes it an error if there is none, and 0 leaves the kernels out.
If GUIDED_FILTER_EMULATE_CUDA is set, they can also run their CUDA code on the CPU, for the tests.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.command.sdist import sdist

HERE = Path(__file__).resolve().parent
# A source package has the kernels inside it, and a checkout has them beside it.
ROOT = HERE if (HERE / "kernels").exists() else HERE.parent
OLDEST_RUST = (1, 94)


def has_rust() -> bool:
    try:
        version = subprocess.run(["cargo", "--version"], capture_output=True, text=True).stdout
    except OSError:
        return False
    return tuple(map(int, re.findall(r"\d+", version)[:2])) >= OLDEST_RUST


def wants_kernels() -> bool:
    asked = os.environ.get("GUIDED_FILTER_KERNELS", "").strip().lower()
    if asked in ("0", "false", "no", "off"):
        return False
    if has_rust() and (ROOT / "kernels" / "Cargo.toml").exists():
        return True
    reason = "the kernels need a whole checkout, and Rust 1.94 or newer from https://rustup.rs"
    if asked:
        sys.exit(f"error: {reason}")
    print(f"warning: building without the kernels: {reason}", file=sys.stderr)
    return False


class Cargo(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + (".dll" if os.name == "nt" else ".so")

    def build_extension(self, ext: Extension) -> None:
        # A folder of its own, since these settings would make the crate's own build start over.
        target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
        target /= "python"
        cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
        # The library holds no path of the machine that built it.
        hidden = {Path.home(): "~", ROOT: ".", cargo_home: "cargo", target: "target"}
        flags = os.environ.get("RUSTFLAGS", "").split()
        flags += [f"--remap-path-prefix={path}={name}" for path, name in hidden.items()]
        variables = os.environ | {
            "CARGO_PROFILE_RELEASE_STRIP": "symbols",
            "CARGO_ENCODED_RUSTFLAGS": "\x1f".join(flags),
        }
        command = ["cargo", "build", "--release", "--target-dir", str(target)]
        # In a source package, cargo drops what the lock file has for the other crates.
        command += ["--locked"] * (ROOT != HERE)
        command += ["--features", "cuda-emulation"] * ("GUIDED_FILTER_EMULATE_CUDA" in os.environ)
        if subprocess.run(command, cwd=HERE, env=variables).returncode:
            sys.exit("error: cargo failed. GUIDED_FILTER_KERNELS=0 installs without the kernels.")
        name = {"darwin": "lib{}.dylib", "win32": "{}.dll"}.get(sys.platform, "lib{}.so")
        output = Path(self.get_ext_fullpath(ext.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(target / "release" / name.format("tch_guided_filter_python"), output)


class ForAnyPython(bdist_wheel):
    """The library does not use Python's C API."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


class WithKernels(sdist):
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        # The tests need a checkout.
        super().make_release_tree(
            base_dir, [file for file in files if Path(file).parts[0] != "tests"]
        )
        for folder in HERE / "src", ROOT / "kernels":
            shutil.copytree(folder, Path(base_dir, folder.name), dirs_exist_ok=True)
        shutil.copy(ROOT / "Cargo.lock", base_dir)
        manifest = (HERE / "Cargo.toml").read_text().replace("../kernels", "kernels")
        Path(base_dir, "Cargo.toml").write_text(manifest + "\n[workspace]\n" * (ROOT != HERE))


setup(
    ext_modules=[Extension("tch_guided_filter.kernels", [])] if wants_kernels() else [],
    cmdclass={"build_ext": Cargo, "bdist_wheel": ForAnyPython, "sdist": WithKernels},
)
