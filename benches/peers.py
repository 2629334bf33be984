"""The other implementations in torch, and their side of each measurement."""

import ctypes
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kornia
import torch
from guided_filter_pytorch.guided_filter import FastGuidedFilter, GuidedFilter
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from workloads import Work

Forward = Callable[..., torch.Tensor]

# guided-filter-pytorch builds a legacy `Variable`, around which torch.compile splits its graph.
warnings.filterwarnings("ignore", "Dynamo does not know how to trace")


@dataclass(frozen=True)
class Peer:
    name: str
    border: str
    forward: Forward


def peers(work: Work) -> Iterator[Peer]:
    """Every peer that can do `work`."""
    upsampling = len(work.shapes) == 3
    torch.compiler.reset()
    if not work.joint:
        layer = (FastGuidedFilter if upsampling else GuidedFilter)(work.radius, work.eps)
        yield from _eager_and_compiled("guided-filter-pytorch", "shrink", layer)
    if upsampling:
        return

    def with_kornia(guide: torch.Tensor, image: torch.Tensor) -> torch.Tensor:
        shape, side = image.shape, 2 * work.radius + 1
        if not work.joint:
            guide, image = (t.reshape(-1, 1, *shape[2:]) for t in (guide, image))
        output = kornia.filters.guided_blur(guide, image, side, work.eps, separable=True)
        return torch.reshape(output, shape)

    yield from _eager_and_compiled("kornia", "reflect", with_kornia)


def _eager_and_compiled(name: str, border: str, forward: Forward) -> Iterator[Peer]:
    yield Peer(name, border, forward)
    yield Peer(f"{name}, compiled", border, torch.compile(forward, dynamic=False))


def floor(*x: torch.Tensor) -> torch.Tensor:
    """One elementwise op that reads the full-size inputs and writes an output."""
    if len(x) == 3:
        return x[2] * 2
    if x[0].shape == x[1].shape:
        return x[0] * x[1]
    return torch.addcmul(x[0][:, :1], x[0][:, 1:2], x[0][:, 2:])


def bilinear(size: tuple[int, ...], low: torch.Tensor) -> torch.Tensor:
    output: torch.Tensor = torch.nn.functional.interpolate(low, size, mode="bilinear")
    return output


def bilinear_argmax(size: tuple[int, ...], low: torch.Tensor) -> torch.Tensor:
    """`max` is several times faster than `argmax`."""
    return bilinear(size, low).max(1).indices


def run(forward: Forward, x: list[torch.Tensor], step: bool) -> list[torch.Tensor]:
    """The output, then any gradients. In a step, the last of `x` is the output's gradient."""
    results = [forward(*(x[:-1] if step else x))]
    if step:
        results += torch.autograd.grad(results[0], x[:-1], x[-1].detach())
    if not x[0].is_cpu:
        torch.accelerator.synchronize(x[0].device)
    return results


def peak(call: Callable[[], object]) -> int | None:
    """The growth of the resident set over a call, as in worker.rs."""
    if not Path("/proc/self/clear_refs").exists():
        return None
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS:")
    call()
    return _status("VmHWM:") - before


def _status(key: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(key)[1].split()[0])


class Census(TorchDispatchMode):
    """Counts by the rules of src/bridge/cpp/census.cpp."""

    launches = 0
    bytes_moved = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not (func.is_view or any(w in func.name() for w in ("empty", "resize", "_unsafe_view"))):
            self.launches += 1
            for tensor in tree_leaves((args, kwargs, result)):
                if isinstance(tensor, torch.Tensor):
                    read = [n for n, gap in zip(tensor.shape, tensor.stride(), strict=True) if gap]
                    self.bytes_moved += tensor.element_size() * torch.Size(read).numel()
        return result


def count(forward: Forward, x: list[torch.Tensor]) -> dict[str, Any]:
    """As `count` in worker.rs."""
    saved = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    counts: dict[str, Any] = {}
    for name in ("forward", "step"):
        with Census() as census:
            run(forward, x if name == "step" else x[:-1], name == "step")
        counts[name] = [census.launches, census.bytes_moved]
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward(*x[:-1])
    return counts | {"saved": sum(saved.values())}
