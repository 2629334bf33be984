"""What each part of the kit has: its options, its time, and its file in the report."""

import argparse
import time
from pathlib import Path

import torch
from tch_guided_filter._report import device_of

# Importing torch takes some of a part's time.
START_SECONDS = 10


class Part:
    def __init__(self, name: str) -> None:
        parser = argparse.ArgumentParser()
        parser.add_argument("--output", type=Path)
        parser.add_argument("--device")
        parser.add_argument("--quick", action="store_true")
        parser.add_argument("--seconds", type=float)
        arguments = parser.parse_args()
        self.folder: Path = arguments.output
        self.is_quick: bool = arguments.quick
        self.end: float = time.monotonic() + arguments.seconds - START_SECONDS
        self.file = (self.folder / f"{name}.md").open("w", encoding="utf-8", buffering=1)
        try:
            self.device = device_of(arguments.device)
        except ValueError as error:
            self.write(f"error: {error}; without a GPU, give --device cpu")
            raise SystemExit(1) from None
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)

    @property
    def seconds_left(self) -> float:
        return self.end - time.monotonic()

    def write(self, line: str = "") -> None:
        print(line, flush=True)
        print(line, file=self.file)


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()}".splitlines()[0][:300]
