#!/usr/bin/env python3
"""Checks and times tch-guided-filter on this machine's GPU, within 8 minutes.

It needs Python and torch, and no Rust and no network. Each part writes its own file in the report
as it goes, and runs in a process of its own, so that a crash loses nothing.
"""

import argparse
import os
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from pathlib import Path

KIT = Path(__file__).resolve().parent
# Each part, and the seconds from the start by which it must have ended.
DEADLINES = {"checks": 190, "times": 380, "programs": 465}


def unpack(folder: Path) -> dict[str, str]:
    """Unpacks the wheels and the programs, and returns the environment that finds them."""
    for wheel in KIT.glob("wheels/*.whl"):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder)
    with tarfile.open(KIT / "programs.tar.xz") as programs:
        programs.extraction_filter = getattr(tarfile, "data_filter", None)
        programs.extractall(folder)
    path = os.pathsep.join([str(folder), str(KIT / "parts"), os.environ.get("PYTHONPATH", "")])
    return os.environ | {
        "PYTHONPATH": path.rstrip(os.pathsep),
        "PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "GUIDED_FILTER_CACHE": str(folder / "cache"),
        "GUIDED_FILTER_SAMPLES": str(folder / "samples"),
    }


def run_part(name: str, options: list[str], log: Path, env: dict[str, str], seconds: float) -> str:
    command = [sys.executable, "-B", "-m", name, *options, "--seconds", str(seconds)]
    with log.open("w") as errors:
        process = subprocess.Popen(command, env=env, stderr=errors, start_new_session=True)
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        return "FAILED: it ran out of time"
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    return "passed" if status == 0 else f"FAILED with status {status}. See {name}.md and {log.name}"


def main() -> None:
    start, parser = time.monotonic(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", required=True, type=Path, help="the folder for the report")
    parser.add_argument("--device", default="cuda", help="cuda (default), cuda:N or cpu")
    parser.add_argument("--quick", action="store_true", help="time only the small works")
    arguments = parser.parse_args()
    report, outcomes = arguments.output.resolve(), {}
    try:
        report.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"error: {error}; give --output a folder that can be written")
    options = ["--output", str(report), "--device", arguments.device]
    options += ["--quick"] * arguments.quick
    with tempfile.TemporaryDirectory() as folder:
        env = unpack(Path(folder))
        for name, deadline in DEADLINES.items():
            seconds = start + deadline - time.monotonic()
            outcomes[name] = run_part(name, options, report / f"{name}.log", env, seconds)
            summary = "".join(f"- {part}: {outcome}\n" for part, outcome in outcomes.items())
            (report / "summary.md").write_text(summary)
    print(f"\n{summary}The report is in {report}, after {time.monotonic() - start:.0f} s.")
    sys.exit(any(outcome != "passed" for outcome in outcomes.values()))


if __name__ == "__main__":
    main()
