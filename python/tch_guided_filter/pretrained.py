"""The pretrained upsampler: one line in place of `interpolate`, with no training."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks, _library
from ._arguments import Statistics, checked
from ._dispatch import TWINS, run
from ._enlarging import guides, prepared, upsampled
from ._functional import is_channels_last
from ._plain import Task
from ._upsampling import for_network
from ._windows import is_for_onnx

# The crate has the same file.
_LINES = [
    line.split() for line in Path(__file__).with_name("upsampler.txt").read_text().splitlines()
]
VALUES = {name: [float(value) for value in values] for name, *values in _LINES}
_FLAT = tuple(value for values in VALUES.values() for value in values)
with torch.inference_mode(False):
    _WEIGHTS = torch.tensor(_FLAT, dtype=torch.float32, device="cpu")
# Each device keeps the weights, since copying them would make a GPU wait.
_KEPT: dict[torch.device, Tensor] = {}

Numbers = float | Sequence[float] | Tensor


def guided_upsample(
    image: Tensor,
    coarse: Tensor,
    *,
    size: int | Sequence[int] | None = None,
    extent: Sequence[float] | None = None,
    align_corners: bool = False,
    statistics: tuple[Numbers, Numbers] | None = None,
) -> Tensor:
    """Brings a coarse map, such as logits, masks or depth, to the size of `image`, with its edges.

    It stands in for bilinear `interpolate`. Each output lies within the range of the cells within 2
    of its own, and a cell that is not finite spreads as it does there. Gradients reach both.
    `GuidedUpsampler.pretrained()` is the same function as a layer to fine-tune.

    Args:
        image: `[N or 1, 1 or 3, H, W]`, as bytes or as floats on any scale.
        coarse: `[N, C, h, w]`.
        size: the output's height and width, in place of the image's. It still covers the image.
        extent: what the coarse grid covers, in the image's pixels: `(top, left, height, width)`. It
            may be fractional, and may reach beyond the image, as a letterbox does.
        align_corners: as in `interpolate`.
        statistics: `(mean, std)` to standardise the image by, in its own units, in place of its
            own. Each is a number, or one for each channel. Tiles of a picture then agree.

    Returns:
        `[N, C, H, W]`, of the dtype of `coarse`.
    """
    options: tuple[Any, Any, bool, Any] = size, extent, align_corners, statistics
    return _upsample(image, coarse, *options)


def guided_argmax(
    image: Tensor,
    logits: Tensor,
    *,
    size: int | Sequence[int] | None = None,
    extent: Sequence[float] | None = None,
    align_corners: bool = False,
    statistics: tuple[Numbers, Numbers] | None = None,
) -> Tensor:
    """`guided_upsample(...).argmax(1)`, as `[N, H, W]`. It never holds the upsampled logits."""
    options: tuple[Any, Any, bool, Any] = size, extent, align_corners, statistics
    return _argmax(image, logits, *options)


# TorchScript takes no keyword-only arguments, and no global tensor but as a default.
def _upsample(
    image: Tensor,
    coarse: Tensor,
    size: list[int] | None = None,
    extent: list[float] | None = None,
    align_corners: bool = False,
    statistics: Statistics | None = None,
    weights: Tensor = _WEIGHTS,
) -> Tensor:
    if not torch.jit.is_scripting():
        weights = _weights_for(coarse)
    return enlarged(image, coarse, weights, size, extent, align_corners, statistics, False)


def _argmax(
    image: Tensor,
    logits: Tensor,
    size: list[int] | None = None,
    extent: list[float] | None = None,
    align_corners: bool = False,
    statistics: Statistics | None = None,
    weights: Tensor = _WEIGHTS,
) -> Tensor:
    if not torch.jit.is_scripting():
        weights = _weights_for(logits)
    return enlarged(image, logits, weights, size, extent, align_corners, statistics, True)[:, 0]


def enlarged(
    image: Tensor,
    coarse: Tensor,
    weights: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
    classes: bool,
) -> Tensor:
    """The upsampled map or its `classes`, with all of the `weights` in one vector."""
    if not torch.jit.is_scripting():
        return _routed(image, coarse, weights, size, extent, corners, statistics, classes)
    return _in_plain_ops(image, coarse, weights, size, extent, corners, statistics, classes)


def _routed(image: Tensor, coarse: Tensor, weights: Tensor, *options: Any) -> Tensor:
    size, extent, corners, statistics, classes = options
    size, extent, statistics = checked(image, coarse, size, extent, statistics)
    _checks.floats("the layer", weights, coarse)
    is_recorded = torch.jit.is_tracing() or is_for_onnx()
    if classes:
        if not is_recorded and coarse.size(1) == 0:
            raise _checks.shape("logits", coarse, "at least one channel")
        image, coarse = image.detach(), coarse.detach()
    if (
        is_recorded
        or coarse.dtype == torch.float64
        or not _library.takes(coarse)
        or coarse.numel() == 0
    ):
        return _in_plain_ops(image, coarse, weights, size, extent, corners, statistics, classes)
    numbers = (extent or []) + [value for each in statistics or () for value in (each * 3)[:3]]
    task = Task(
        "enlarge",
        size or [],
        coarse.dtype,
        is_channels_last(coarse),
        True,
        corners=bool(corners),
        numbers=numbers or None,
    )
    if classes:
        task = Task("classes", task.sides, torch.int64, False, *task[4:])
    return run(task, "auto", image.expand(-1, 3, -1, -1), coarse, None, weights.view(1, 1, 1, -1))


def _in_plain_ops(
    image: Tensor,
    coarse: Tensor,
    weights: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
    classes: bool,
) -> Tensor:
    standard, grid = prepared(image, coarse, size, extent, corners, statistics)
    parts = weights.to(coarse.device, standard.dtype).split([48, 16, 64, 4, 4, 1, 1])
    hidden = functional.conv2d(
        for_network(standard, parts[0]), parts[0].reshape(16, 3, 1, 1), parts[1]
    )
    learned = functional.conv2d(hidden.relu(), parts[2].reshape(4, 16, 1, 1), parts[3])
    guide, vectors = guides(standard, learned, coarse, "auto"), list(parts[4:])
    if not classes:
        return upsampled(grid, guide, coarse, vectors, "auto")
    together = 8
    if not torch.jit.is_scripting():
        if not torch.jit.is_tracing() and not torch.compiler.is_compiling():
            together = min(max(2**21 // (image.size(2) * image.size(3)), 1), together)
    groups = coarse.split(together, 1)
    most, winners = upsampled(grid, guide, groups[0], vectors, "auto").max(1, keepdim=True)
    for index in range(1, len(groups)):
        value, winner = upsampled(grid, guide, groups[index], vectors, "auto").max(1, keepdim=True)
        # As in `argmax`, the first NaN wins.
        stays = (value <= most) | most.isnan()
        most, winners = (
            torch.where(stays, most, value),
            torch.where(stays, winners, winner + index * together),
        )
    return winners


def _twin(task: Task, image: Tensor, coarse: Tensor, _: None, weights: Tensor) -> Tensor:
    numbers, size = task.numbers or [], task.sides or list(image.shape[2:])
    extent = numbers[:4] if len(numbers) in (4, 10) else None
    statistics = (numbers[-6:-3], numbers[-3:]) if len(numbers) >= 6 else None
    classes = task.name == "classes"
    return _in_plain_ops(
        image, coarse, weights.view(-1), size, extent, task.corners, statistics, classes
    )


TWINS.update(enlarge=_twin, classes=_twin)


def _weights_for(coarse: Tensor) -> Tensor:
    _checks.tensor("coarse", coarse)
    device = coarse.device
    if torch.jit.is_tracing():
        return _WEIGHTS.to(device)
    if (
        torch.compiler.is_compiling()
        or not _checks.is_ordinary(coarse)
        or torch._C._len_torch_dispatch_stack()
    ):
        # A compiler makes this a constant on the device. `_WEIGHTS` would be an input on the CPU.
        return torch.tensor(_FLAT, dtype=torch.float32, device=device)
    if device not in _KEPT:
        if _is_capturing(coarse):
            # A CUDA graph cannot hold a copy from the host. What it fills in is the graph's own.
            return torch.cat([coarse.new_full((1,), value, dtype=torch.float32) for value in _FLAT])
        with torch.inference_mode(False):
            _KEPT[device] = _WEIGHTS.to(device)
    return _KEPT[device]


def _is_capturing(x: Tensor) -> bool:
    return bool(x.is_cuda and torch.cuda.is_current_stream_capturing())


vars(guided_upsample)["__prepare_scriptable__"] = lambda: _upsample
vars(guided_argmax)["__prepare_scriptable__"] = lambda: _argmax
torch.fx.wrap("_upsample")
torch.fx.wrap("_argmax")
