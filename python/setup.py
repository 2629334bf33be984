"""Builds the Rust library beside this file, and puts it in the package."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import distributions
from pathlib import Path
from typing import NoReturn

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

HERE = Path(__file__).resolve().parent
(TORCH,) = tomllib.loads((HERE / "pyproject.toml").read_text())["project"]["dependencies"]


def stop(reason: str) -> NoReturn:
    sys.exit(f"error: tch-guided-filter cannot be built: {reason}")


def require_tools() -> None:
    if not (HERE.parent / "src" / "lib.rs").exists():
        stop(
            "the Rust crate is not beside this folder. Run `pip wheel python/` in a whole checkout."
        )
    if not shutil.which("cargo"):
        stop("cargo was not found. Install Rust from https://rustup.rs.")
    if not shutil.which(shlex.split(os.environ.get("CXX") or "c++")[0]):
        stop("there is no C++ compiler. Install GCC 12 or newer (Debian: apt install g++).")


def find_torch() -> Path | None:
    """Also looks in the environment that pip hides from a build, which saves gigabytes."""
    for found in distributions(name="torch", path=[*sys.path, sysconfig.get_path("platlib")]):
        if f"torch=={found.version.split('+')[0]}" != TORCH:
            stop(f"torch {found.version} is installed. Run `pip install {TORCH}` first.")
        return Path(str(found.locate_file("torch"))).resolve()
    return None


class Cargo(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def build_extension(self, ext: Extension) -> None:
        torch = find_torch() or stop(f"torch is missing. Run `pip install {TORCH}` first.")
        # A folder of its own, since these settings would make the crate's own build start over.
        target = (
            Path(os.environ.get("CARGO_TARGET_DIR", HERE.parent / "target")).resolve() / "python"
        )
        cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
        # The library takes the libtorch that Python has loaded, and holds no path of this machine.
        hidden = {
            Path.home(): "~",
            HERE.parent: ".",
            cargo_home: "cargo",
            torch: "torch",
            target: "target",
        }
        rust = os.environ.get("RUSTFLAGS", "").split()
        rust += [f"--remap-path-prefix={path}={name}" for path, name in hidden.items()]
        cpp = shlex.join(f"-ffile-prefix-map={path}={name}" for path, name in hidden.items())
        variables = {name: value for name, value in os.environ.items() if "LIBTORCH" not in name}
        variables |= {
            "LIBTORCH": str(torch),
            "GUIDED_FILTER_RELOCATABLE": "1",
            "CARGO_PROFILE_RELEASE_STRIP": "symbols",
            "CARGO_ENCODED_RUSTFLAGS": "\x1f".join(rust),
            "CC_SHELL_ESCAPED_FLAGS": "1",
            "CXXFLAGS": f"{os.environ.get('CXXFLAGS', '')} {cpp}",
        }
        command = ["cargo", "build", "--release", "--locked", "--target-dir", str(target)]
        if subprocess.run(command, cwd=HERE, env=variables).returncode:
            stop("cargo failed. The reason is above.")
        suffix = "dylib" if sys.platform == "darwin" else "so"
        output = Path(self.get_ext_fullpath(ext.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(target / "release" / f"libtch_guided_filter_python.{suffix}", output)


class ForAnyPython(bdist_wheel):
    """The library does not use Python's C API."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


require_tools()
setup(
    ext_modules=[Extension("tch_guided_filter.libtch_guided_filter", [])],
    cmdclass={"build_ext": Cargo, "bdist_wheel": ForAnyPython},
    setup_requires=[] if find_torch() else [TORCH],
)
