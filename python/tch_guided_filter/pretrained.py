"""The pretrained upsampler: one line in place of `interpolate`, with no training."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks, _library
from ._arguments import Statistics, checked
from ._dispatch import TWINS, run
from ._enlarging import guides, prepared, upsampled
from ._functional import is_channels_last
from ._numbers import VALUES
from ._plain import Task
from ._upsampling import for_network, standardised
from ._windows import is_for_onnx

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
    detail: int | None = None,
) -> Tensor:
    """Brings a coarse map, such as logits, masks or depth, to the size of `image`, with its edges.

    It stands in for bilinear `interpolate`, and gives the same where the map is a plane or the
    image is blank. Each output lies within the range of the cells within 2 of its own. A cell that
    is masked or not finite spreads as it does there. Gradients reach both arguments.
    `GuidedUpsampler.pretrained()` is the same function as a layer to fine-tune.

    Args:
        image: `[N or 1, bands, H, W]`, as integers or as floats, on any scale.
        coarse: `[N, C, h, w]`.
        size: the output's height and width, in place of the image's. It still covers the image.
        extent: what the coarse grid covers, in the image's pixels: `(top, left, height, width)`. It
            may be fractional, and may reach beyond the image, as a letterbox does.
        align_corners: as in `interpolate`.
        statistics: `(mean, std)` to standardise the image by, in its own units, in place of its
            own. Each is a number, or one for each band. Tiles of a picture then agree.
        detail: the most pixels that the guide has along a cell. By default that is 5, or 7 from a
            ratio of 11, which suits classes and depth. A large one gives the image's own, for hair.

    Returns:
        `[N, C, H, W]`, of the dtype of `coarse`.
    """
    options: tuple[Any, Any, bool, Any, Any] = size, extent, align_corners, statistics, detail
    return _upsample(image, coarse, *options)


def guided_argmax(
    image: Tensor,
    logits: Tensor,
    *,
    size: int | Sequence[int] | None = None,
    extent: Sequence[float] | None = None,
    align_corners: bool = False,
    statistics: tuple[Numbers, Numbers] | None = None,
    detail: int | None = None,
) -> Tensor:
    """`guided_upsample(...).argmax(1)`, as `[N, H, W]`. It never holds the upsampled logits."""
    options: tuple[Any, Any, bool, Any, Any] = size, extent, align_corners, statistics, detail
    return _argmax(image, logits, *options)


# TorchScript takes no keyword-only arguments, and no global tensor but as a default.
def _upsample(
    image: Tensor,
    coarse: Tensor,
    size: list[int] | None = None,
    extent: list[float] | None = None,
    align_corners: bool = False,
    statistics: Statistics | None = None,
    detail: int | None = None,
    weights: Tensor = _WEIGHTS,
) -> Tensor:
    if not torch.jit.is_scripting():
        weights = _weights_for(coarse)
    return enlarged(image, coarse, weights, size, extent, align_corners, statistics, detail, False)


def _argmax(
    image: Tensor,
    logits: Tensor,
    size: list[int] | None = None,
    extent: list[float] | None = None,
    align_corners: bool = False,
    statistics: Statistics | None = None,
    detail: int | None = None,
    weights: Tensor = _WEIGHTS,
) -> Tensor:
    if not torch.jit.is_scripting():
        weights = _weights_for(logits)
    best = enlarged(image, logits, weights, size, extent, align_corners, statistics, detail, True)
    return best[:, 0]


def enlarged(
    image: Tensor,
    coarse: Tensor,
    weights: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
    detail: int | None,
    classes: bool,
) -> Tensor:
    """The upsampled map or its `classes`. `weights` has all that are learned, in one vector."""
    if not torch.jit.is_scripting():
        return _routed(image, coarse, weights, size, extent, corners, statistics, detail, classes)
    return _in_plain_ops(image, coarse, weights, size, extent, corners, statistics, detail, classes)


def _routed(image: Tensor, coarse: Tensor, weights: Tensor, *options: Any) -> Tensor:
    size, extent, corners, statistics, detail, classes = options
    size, extent, statistics, detail = checked(image, coarse, size, extent, statistics, detail)
    _checks.floats("the layer", weights, coarse)
    is_recorded = torch.jit.is_tracing() or is_for_onnx()
    if classes:
        if not is_recorded and coarse.size(1) == 0:
            raise _checks.shape("logits", coarse, "at least one channel")
        image, coarse = image.detach(), coarse.detach()
    if is_recorded or not _library.takes(coarse) or coarse.numel() == 0:
        options = size, extent, corners, statistics, detail, classes
        return _in_plain_ops(image, coarse, weights, *options)

    if not image.is_floating_point() and image.dtype != torch.uint8:
        image = image.to(torch.promote_types(coarse.dtype, torch.float32))
    if statistics and max(map(len, statistics)) > 3:
        # The kernels take the statistics of three bands.
        wide = image.to(torch.promote_types(coarse.dtype, torch.float32))
        image, statistics = standardised(wide, statistics), ([0.0], [1.0])
    if len(weights) < len(_FLAT):
        weights = torch.cat([weights, _weights_for(coarse)[len(weights) :]])
    numbers = None
    if extent or statistics or detail:
        means, deviations = ((each * 3)[:3] for each in statistics or ([0.0], [0.0]))
        numbers = [*(extent or [0.0] * 4), *means, *deviations, float(detail or 0)]
    channels_last = is_channels_last(coarse) and not classes
    name, dtype = ("argmax", torch.int64) if classes else ("pretrained", coarse.dtype)
    task = Task(
        name, size or [], dtype, channels_last, True, corners=bool(corners), numbers=numbers
    )
    return run(task, "auto", image, coarse, None, weights.view(1, 1, 1, -1))


def _in_plain_ops(
    image: Tensor,
    coarse: Tensor,
    weights: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
    detail: int | None,
    classes: bool,
    is_first: bool = False,
) -> Tensor:
    colours, grid = prepared(image, coarse, size, extent, corners, statistics, detail, is_first)
    parts = weights[:138].to(coarse.device, colours.dtype).split([48, 16, 64, 4, 4, 1, 1])
    hidden = functional.conv2d(
        for_network(colours, parts[0]), parts[0].reshape(16, 3, 1, 1), parts[1]
    )
    learned = functional.conv2d(hidden.relu(), parts[2].reshape(4, 16, 1, 1), parts[3])
    guide, vectors = guides(colours, learned, coarse, "auto", is_first), list(parts[4:])
    if not classes:
        return upsampled(grid, guide, coarse, vectors, "auto", is_first)
    together = 8
    if not torch.jit.is_scripting():
        if not torch.jit.is_tracing() and not torch.compiler.is_compiling():
            together = min(max(2**21 // (image.size(2) * image.size(3)), 1), together)
    groups = coarse.split(together, 1)
    most, winners = upsampled(grid, guide, groups[0], vectors, "auto", is_first).max(1, True)
    for index in range(1, len(groups)):
        output = upsampled(grid, guide, groups[index], vectors, "auto", is_first)
        value, winner = output.max(1, True)
        # As in `argmax`, the first NaN wins.
        stays = (value <= most) | most.isnan()
        most, winners = (
            torch.where(stays, most, value),
            torch.where(stays, winners, winner + index * together),
        )
    return winners


def _twin(task: Task, image: Tensor, coarse: Tensor, _: None, weights: Tensor) -> Tensor:
    numbers, is_first = task.numbers or [], task.name in ("enlarge", "classes")
    if is_first and len(numbers) == 6:
        # Those tasks leave out what they do not have.
        numbers = [0.0] * 4 + numbers
    numbers = numbers + [0.0] * (11 - len(numbers))
    extent = numbers[:4] if any(numbers[:4]) else None
    bands = image.size(1) if image.size(1) <= 3 else 1
    statistics = (numbers[4 : 4 + bands], numbers[7 : 7 + bands]) if numbers[7] else None
    size, detail = task.sides or list(image.shape[2:]), int(numbers[10]) or None
    options = size, extent, task.corners, statistics, detail, task.dtype == torch.int64
    return _in_plain_ops(image, coarse, weights.view(-1), *options, is_first)


TWINS.update(pretrained=_twin, argmax=_twin, enlarge=_twin, classes=_twin)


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
