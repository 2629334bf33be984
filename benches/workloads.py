"""The workloads, and this crate's side of each measurement."""

import json
import math
import subprocess
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file

Shape = tuple[int, int, int, int]


@dataclass(frozen=True)
class Work:
    """Shapes are guide and input, with the full-size guide after them for FastGuidedFilter."""

    name: str
    shapes: tuple[Shape, ...]
    joint: bool = False
    radius: int = 8
    eps: float = 1e-2
    border: str = "shrink"
    subsample: int = 1
    step: bool = False

    def inputs(self) -> list[torch.Tensor]:
        """In a step, the output's gradient comes last."""
        shapes = [*self.shapes, self.output_shape] if self.step else self.shapes
        generator = torch.Generator().manual_seed(0)
        return [torch.rand(shape, generator=generator) for shape in shapes]

    @property
    def output_shape(self) -> Shape:
        return self.shapes[1][:2] + self.shapes[-1][2:]

    @property
    def output_bytes(self) -> int:
        return 4 * math.prod(self.output_shape)


@dataclass(frozen=True)
class Setup:
    """The backend is "auto", "tensor", or "single" for the tensor backend in f32."""

    device: str
    threads: int
    backend: str = "auto"
    instructions: str | None = None


@dataclass(frozen=True)
class Timing:
    """The median time, and the growth in resident bytes over one call where it is known."""

    seconds: float
    peak: int | None


def middle(timings: list[Timing]) -> Timing:
    return sorted(timings, key=lambda timing: timing.seconds)[len(timings) // 2]


class Ours:
    """Runs worker.rs."""

    def __init__(self, worker: Path) -> None:
        self.worker = worker

    def instruction_sets(self) -> list[str]:
        listing = subprocess.check_output([self.worker], text=True)
        return listing.strip("[]\n").split(", ")

    def problem_with(self, setup: Setup) -> str | None:
        """What the worker says if it cannot run with `setup`, such as a missing device."""
        try:
            self._call(Work("", pair(1, 1, 1, 4, 4)), setup, census=True)
        except subprocess.CalledProcessError:
            return f"cannot benchmark on {setup.device} with {setup.threads} threads"
        return None

    def time(self, work: Work, setup: Setup) -> Timing:
        return Timing(**self._call(work, setup))

    def time_in_turns(self, *cases: tuple[Work, Setup]) -> list[Timing]:
        """Alternates between the cases, so that a busy moment on the machine hits them alike."""
        rounds = [[self.time(*case) for case in cases] for _ in range(3)]
        return [middle(list(timings)) for timings in zip(*rounds, strict=True)]

    def time_with_results(self, work: Work, setup: Setup) -> tuple[Timing, list[torch.Tensor]]:
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/outputs.safetensors"
            timing = Timing(**self._call(work, setup, outputs=path))
            return timing, [result.clone() for _, result in sorted(load_file(path).items())]

    def count(self, work: Work, setup: Setup) -> dict[str, Any]:
        return self._call(work, setup, census=True)

    def _call(
        self, work: Work, setup: Setup, outputs: str | None = None, census: bool = False
    ) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            inputs = f"{folder}/inputs.safetensors"
            save_file({str(index): x for index, x in enumerate(work.inputs())}, inputs)
            files = {"inputs": inputs, "outputs": outputs, "census": census}
            request = json.dumps(asdict(work) | asdict(setup) | files)
            reply: dict[str, Any] = json.loads(subprocess.check_output([self.worker, request]))
            return reply


def pair(batch: int, guides: int, channels: int, height: int, width: int) -> tuple[Shape, ...]:
    return (batch, guides, height, width), (batch, channels, height, width)


UPSAMPLING = (*pair(1, 3, 3, 256, 256), (1, 3, 2048, 2048))

# Each takes the border of the peer that is usually fastest at it.
GREY = Work("Grey 1080×1920", pair(1, 1, 1, 1080, 1920))
JOINT = Work("RGB guide, joint, 1080×1920", pair(1, 3, 1, 1080, 1920), True, border="symmetric")
STEP = Work("Step, 4×3×512², per channel", pair(4, 3, 3, 512, 512), step=True)
JOINT_STEP = Work(
    "Step, 4×3×512² guide, joint", pair(4, 3, 1, 512, 512), True, border="reflect", step=True
)
FAST = Work("Upsampling 3×256² to 2048²", UPSAMPLING, radius=1)
FAST_STEP = Work("Step, the same upsampling", UPSAMPLING, radius=1, step=True)
HEADLINE = [GREY, JOINT, STEP, JOINT_STEP, FAST, FAST_STEP]
