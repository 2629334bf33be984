"""Compares what runs on a device with the plain ops on the CPU."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from . import _library
from .guided_filter import BoxFilter, FastGuidedFilter, GuidedFilter
from .upsampler import GuidedUpsampler

T = TypeVar("T")
HEADING = f"{'a step':<26}{'route':<7}{'difference':>10}{'ms':>9}{'plain, ms':>11}"


@dataclass(frozen=True)
class Case:
    """One call, and its backward pass."""

    name: str
    # "filter", "box", "fast" for `FastGuidedFilter`, or "pretrained".
    kind: str = "filter"
    guides: int = 1
    channels: int = 1
    r: int = 8
    size: tuple[int, int] = 136, 240
    dtype: torch.dtype = torch.float32
    weighted: bool = False
    # The layer's keyword arguments.
    options: dict[str, Any] = field(default_factory=dict)

    def arguments(self, device: torch.device) -> list[Tensor]:
        guide, input = (self.guides, *self.size), (self.channels, *self.size)
        low = self.size[0] // 8, self.size[1] // 8
        sizes = {
            "filter": [guide, input] + [(1, *self.size)] * self.weighted,
            "box": [input],
            "fast": [(self.guides, *low), (self.channels, *low), guide],
            "pretrained": [guide, (self.channels, *low)],
        }
        generator = torch.Generator().manual_seed(0)
        tensors = [torch.rand(1, *size, generator=generator) for size in sizes[self.kind]]
        return [x.to(device, self.dtype).requires_grad_() for x in tensors]

    def layer(self, device: torch.device, backend: Any) -> torch.nn.Module:
        if self.kind == "pretrained":
            return GuidedUpsampler.pretrained(backend=backend).to(device)
        if self.kind == "box":
            return BoxFilter(self.r, backend=backend, **self.options)
        make = FastGuidedFilter if self.kind == "fast" else GuidedFilter
        return make(self.r, 1e-2, mode="joint", backend=backend, **self.options)

    def difference(self, found: list[Tensor]) -> float:
        """That of a step's results from those of the plain ops on the CPU, as a share of them."""
        cpu = torch.device("cpu")
        wanted = step(self.layer(cpu, "tensor"), self.arguments(cpu))
        # A bound or a rectifier may go the other way at a pixel that is within rounding of it.
        p = 1 if self.kind == "pretrained" else torch.inf
        pairs = [(a.cpu().double(), b.double()) for a, b in zip(found, wanted, strict=True)]
        return float(torch.stack([torch.dist(a, b, p) / b.norm(p) for a, b in pairs]).max())

    def tolerance(self, device: torch.device) -> float:
        is_single = self.options.get("precision") == "single" or device.type in ("mps", "xla")
        is_rough = is_single or self.kind == "pretrained" or self.dtype == torch.float16
        return 2e-3 if is_rough else 1e-6


_REFLECT, _SINGLE = {"border": "reflect"}, {"precision": "single"}
CASES = [
    Case("grey guide"),
    Case("RGB guide", guides=3, options=_REFLECT),
    Case("grey, single precision", options=_SINGLE),
    Case("RGB, single precision", guides=3, options=_REFLECT | _SINGLE),
    Case("grey, float16", dtype=torch.float16),
    Case("4 guides, weights", guides=4, weighted=True),
    Case("grey, r = 40", r=40),
    Case("grey, r = 100", r=100, options={"border": "symmetric"}),
    Case("RGB, subsampled by 4", guides=3, options={"border": "reflect", "subsample": 4}),
    Case("RGB, upsampling by 8", "fast", guides=3, r=1, options=_REFLECT),
    Case("guided_upsample", "pretrained", guides=3),
]


def step(layer: Callable[..., Tensor], x: list[Tensor]) -> list[Tensor]:
    """The output, and the gradients of `x`."""
    with torch.enable_grad():
        output = layer(*x)
        return [output.detach(), *torch.autograd.grad(output, x, output.detach())]


@dataclass(frozen=True)
class Usage:
    """What the kernels have done with some calls."""

    taken: int = 0
    declined: int = 0
    # The names of the CUDA kernels that have run.
    launched: frozenset[str] = frozenset()

    @property
    def route(self) -> str:
        if not self.taken:
            return "Plain"
        if self.declined:
            return "Hybrid"
        return "Cuda" if self.launched else "Fused"

    @property
    def is_whole(self) -> bool:
        return self.taken > 0 and not self.declined


def watched(work: Callable[[], T]) -> tuple[T, Usage]:
    if _library.MISSING:
        return work(), Usage()
    _library.LIBRARY.tgf_watch()
    try:
        # On a GPU, autograd would otherwise run the backward pass on a thread of its own.
        with torch.autograd.set_multithreading_enabled(False):
            result = work()
    finally:
        taken, declined, *launched = _library.LIBRARY.tgf_usage().decode().split()
    return result, Usage(int(taken), int(declined), frozenset(launched))


@dataclass(frozen=True)
class Row:
    text: str
    is_right: bool
    usage: Usage


def measure(case: Case, device: torch.device) -> Row:
    x = case.arguments(device)
    own, plain = case.layer(device, "auto"), case.layer(device, "tensor")
    # The first call also launches the kernels for their own check.
    step(own, x), step(plain, x)
    found, usage = watched(lambda: step(own, x))
    error = case.difference(found)
    is_right = error <= case.tolerance(device)
    times = f"{_milliseconds(own, x):>9.2f}{_milliseconds(plain, x):>11.2f}"
    text = f"{case.name:<26}{usage.route:<7}{error:>10.1e}{times}"
    return Row(text if is_right else f"{text}  WRONG", is_right, usage)


def _milliseconds(layer: torch.nn.Module, x: list[Tensor]) -> float:
    start = time.perf_counter()
    # Reading a value waits for the device.
    step(layer, x)[-1][0, 0, 0, 0].item()
    return 1e3 * (time.perf_counter() - start)


def device_of(name: str) -> torch.device:
    if name == "auto":
        found = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
        name = next((name for name in found if found[name]), "cpu")
    try:
        return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {name} is not available: {str(error).splitlines()[0]}") from None


def _index(device: torch.device) -> int:
    return -1 if device.type == "cpu" else device.index


def _why_no_kernels(device: torch.device) -> str:
    if _library.MISSING:
        return _library.MISSING
    if not _library.takes(torch.ones(1, device=device)):
        return "there are none for this device"
    is_off = _library.LIBRARY.tgf_is_off(_index(device))
    return "GUIDED_FILTER_CUDA_KERNELS turns them off" if is_off else ""


def _verdict(rows: list[Row], device: torch.device) -> tuple[str, bool]:
    if not all(row.is_right for row in rows):
        return "The backends differ.", False
    if _why_no_kernels(device):
        return "No kernel was checked. The plain ops agree with the CPU's.", True
    if fault := _library.LIBRARY.tgf_fault(_index(device)).decode():
        return f"The CUDA kernels were given up: {fault}", False
    if not all(row.usage.is_whole for row in rows):
        return "The kernels did not take every call. Is memory short?", False
    return "The backends agree.", True


def check(name: str) -> tuple[str, bool]:
    """A report on the device of this name, and whether it passed."""
    device = device_of(name)
    rows = [measure(case, device) for case in CASES]
    if any(row.usage.taken for row in rows):
        kernels = f"in use, with {_library.LIBRARY.tgf_instructions().decode()} on the CPU"
    else:
        kernels = f"not in use, since {_why_no_kernels(device) or 'they took no call'}"
    verdict, passed = _verdict(rows, device)
    lines = [f"kernels:         {kernels}", f"device:          {device}", "", HEADING]
    return "\n".join([*lines, *(row.text for row in rows), verdict]), passed
