"""Runs the Rust programs on this machine's libtorch."""

import os
import subprocess
import sys
from pathlib import Path

import torch
from part import Part


def main() -> None:
    part, passed = Part("programs"), True
    built_for = Path(__file__).with_name("torch-version").read_text().strip()
    if torch.__version__.split(".")[:2] != built_for.split(".")[:2]:
        part.write(
            f"The programs were built for torch {built_for}, and this is {torch.__version__}. "
            "Make the kit again, with --torch."
        )
        sys.exit(1)
    folders = [str(Path(torch.__file__).with_name("lib")), os.environ.get("LD_LIBRARY_PATH", "")]
    variables = os.environ | {"LD_LIBRARY_PATH": ":".join(filter(None, folders))}
    device, steps = str(part.device), "20" if part.is_quick else "200"
    commands = [
        ["guided-filter", "devices", "--check", "--device", device],
        ["batched_inference", "--device", device, "--output", str(part.folder / "masks")],
        ["train_upsampling", str(part.folder / "train_upsampling"), device, "--steps", steps],
    ]
    for command in commands:
        part.write(f"```text\n$ {' '.join(command)}")
        pipe, both = subprocess.PIPE, subprocess.STDOUT
        with subprocess.Popen(
            command, env=variables, stdout=pipe, stderr=both, text=True
        ) as process:
            for line in process.stdout or ():
                part.write(line.rstrip())
        part.write(f"status {process.returncode}\n```\n")
        passed &= process.returncode == 0
    sys.exit(not passed)


if __name__ == "__main__":
    main()
