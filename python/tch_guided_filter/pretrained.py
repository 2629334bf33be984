"""The pretrained upsampler: one line in place of `interpolate`, with no training."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._upsampling import Prepared, Statistics, for_network, guide_of, prepared, upsampled

# The crate has the same file.
_LINES = [
    line.split() for line in Path(__file__).with_name("upsampler.txt").read_text().splitlines()
]
VALUES = {name: [float(value) for value in values] for name, *values in _LINES}
with torch.inference_mode(False):
    _WEIGHTS = torch.tensor(sum(VALUES.values(), []), dtype=torch.float32, device="cpu")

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
    """`guided_upsample(...).argmax(1)`, as `[N, H, W]`. It holds only a few channels at a time."""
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
    ready = prepared(image, coarse, 3, 0, size, extent, align_corners, statistics)
    guide, vectors = _guide(ready, coarse, weights)
    return upsampled(ready, guide, coarse, vectors, "auto")


def _argmax(
    image: Tensor,
    logits: Tensor,
    size: list[int] | None = None,
    extent: list[float] | None = None,
    align_corners: bool = False,
    statistics: Statistics | None = None,
    weights: Tensor = _WEIGHTS,
) -> Tensor:
    together = 8
    if not torch.jit.is_scripting():
        _checks.tensor("image", image)
        _checks.tensor("logits", logits)
    ready = prepared(image.detach(), logits, 3, 0, size, extent, align_corners, statistics)
    if not torch.jit.is_scripting():
        if not torch.jit.is_tracing() and logits.size(1) == 0:
            raise _checks.shape("logits", logits, "at least one channel")
        if not torch.jit.is_tracing() and not torch.compiler.is_compiling():
            together = min(max(2**21 // (image.size(2) * image.size(3)), 1), together)
    guide, vectors = _guide(ready, logits, weights)
    most: Tensor | None = None
    classes, index = torch.zeros([1], dtype=torch.int64, device=logits.device), 0
    for part in logits.detach().split(together, 1):
        for value in upsampled(ready, guide, part, vectors, "auto").unbind(1):
            # As in `argmax`, the first NaN wins.
            wins = (
                torch.ones_like(value, dtype=torch.bool)
                if most is None
                else ~((value <= most) | most.isnan())
            )
            most = value if most is None else torch.where(wins, value, most)
            classes, index = classes.expand_as(wins).masked_fill(wins, index), index + 1
    return classes


def _guide(
    image: Prepared, coarse: Tensor, weights: Tensor
) -> tuple[tuple[Tensor, Tensor], list[Tensor]]:
    """The guide, and `log_eps`, `gain` and `smoothing`."""
    if not torch.jit.is_scripting():
        if not torch.compiler.is_compiling() and not torch.jit.is_tracing():
            if _checks.is_ordinary(coarse) and not torch._C._len_torch_dispatch_stack():
                weights = _kept(coarse.device)
            else:
                weights = torch.tensor(
                    sum(VALUES.values(), []), dtype=torch.float32, device=coarse.device
                )
    parts = weights.to(coarse.device, image.standard.dtype).split([48, 16, 64, 4, 4, 1, 1])
    hidden = functional.conv2d(
        for_network(image, parts[0]), parts[0].reshape(16, 3, 1, 1), parts[1]
    )
    learned = functional.conv2d(hidden.relu(), parts[2].reshape(4, 16, 1, 1), parts[3])
    return guide_of(image, learned, coarse, "auto"), list(parts[4:])


@functools.cache
def _kept(device: torch.device) -> Tensor:
    """A GPU keeps the weights, since copying them would make it wait."""
    with torch.inference_mode(False):
        return _WEIGHTS.to(device)


vars(guided_upsample)["__prepare_scriptable__"] = lambda: _upsample
vars(guided_argmax)["__prepare_scriptable__"] = lambda: _argmax
torch.fx.wrap("_upsample")
torch.fx.wrap("_argmax")
