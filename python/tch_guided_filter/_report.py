"""Compares what runs on a device with the plain ops on the CPU."""

import time
from typing import Any

import torch
from torch import Tensor

from . import _library
from .guided_filter import FastGuidedFilter, GuidedFilter
from .upsampler import GuidedUpsampler

_RGB = {"guides": 3, "border": "reflect"}
_CASES: dict[str, dict[str, Any]] = {
    "grey guide": {},
    "RGB guide": _RGB,
    "grey, single precision": {"precision": "single"},
    "RGB, single precision": _RGB | {"precision": "single"},
    "grey, float16": {"dtype": torch.float16},
    "4 guides, weights": {"guides": 4, "weighted": True},
    "grey, r = 40": {"r": 40},
    "grey, r = 100": {"r": 100, "border": "symmetric"},
    "RGB, subsampled by 4": _RGB | {"subsample": 4},
    "RGB, upsampling by 8": _RGB | {"r": 1, "scale": 8},
    "guided_upsample": {"scale": 8, "precision": "single", "pretrained": True},
}


def _step(
    device: torch.device,
    backend: Any,
    *,
    guides: int = 1,
    r: int = 8,
    dtype: torch.dtype = torch.float32,
    weighted: bool = False,
    scale: int = 1,
    pretrained: bool = False,
    **options: Any,
) -> tuple[list[Tensor], float]:
    """The output and the gradients, and the seconds that they took."""
    generator = torch.Generator().manual_seed(0)
    sizes = [(channels, 136 // scale, 240 // scale) for channels in (guides, 1)]
    sizes += [(guides, 136, 240)] * (scale > 1) + [(1, 136, 240)] * weighted
    if pretrained:
        sizes = [(3, 136, 240), sizes[1]]
    x = [
        torch.rand(1, *size, generator=generator).to(device, dtype).requires_grad_()
        for size in sizes
    ]
    options |= {"mode": "joint", "backend": backend}
    layer: torch.nn.Module = (FastGuidedFilter if scale > 1 else GuidedFilter)(r, 1e-2, **options)
    if pretrained:
        layer = GuidedUpsampler.pretrained(backend=backend).to(device)
    start = time.perf_counter()
    with torch.enable_grad():
        output = layer(*x)
        found = [each.cpu() for each in (output, *torch.autograd.grad(output, x, output))]
    return [each.detach().double() for each in found], time.perf_counter() - start


def _device(name: str) -> torch.device:
    if name == "auto":
        found = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
        name = next((name for name in found if found[name]), "cpu")
    try:
        return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {name} is not available: {str(error).splitlines()[0]}") from None


def check(name: str) -> tuple[str, bool]:
    """A report on the device of this name, and whether it passed."""
    device, cpu, passed = _device(name), torch.device("cpu"), True
    route, kernels = (
        "Plain",
        f"not in use, since {_library.MISSING or 'there are none for this device'}",
    )
    if not _library.MISSING and _library.takes(torch.ones(1, device=device)):
        route = "Fused" if device == cpu else "Cuda"
        kernels = f"in use, with {_library.LIBRARY.tgf_instructions().decode()} on the CPU"
    lines = [f"kernels:         {kernels}", f"device:          {device}", ""]
    lines += [f"{'a step at 240x136':<26}{'route':<7}{'difference':>10}{'ms':>9}{'plain, ms':>11}"]
    for case, options in _CASES.items():
        found, wanted = _step(device, "auto", **options)[0], _step(cpu, "tensor", **options)[0]
        # A bound or a rectifier may go the other way at a pixel that is within rounding of it.
        p = 1 if "pretrained" in options else torch.inf
        errors = [torch.dist(a, b, p) / b.norm(p) for a, b in zip(found, wanted, strict=True)]
        error = torch.stack(errors).max().item()
        is_rough = device.type in ("mps", "xla") or "precision" in options or "dtype" in options
        is_right = error <= (2e-3 if is_rough else 1e-6)
        own, plain = (1e3 * _step(device, backend, **options)[1] for backend in ("auto", "tensor"))
        lines += [
            f"{case:<26}{route:<7}{error:>10.1e}{own:>9.2f}{plain:>11.2f}"
            + "  WRONG" * (not is_right)
        ]
        passed &= is_right
    if route == "Cuda" and (fault := _library.LIBRARY.tgf_fault(device.index).decode()):
        return "\n".join([*lines, f"The CUDA kernels were given up: {fault}"]), False
    return "\n".join([*lines, "The backends agree." if passed else "The backends differ."]), passed
