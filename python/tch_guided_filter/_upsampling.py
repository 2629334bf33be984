"""The path that both kinds of `GuidedUpsampler` take: a guide, a fit, and its application."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._arguments import Statistics, checked
from ._averaged import averaged_fit
from ._bounds import bounds_of, finished
from ._dispatch import run
from ._functional import applied, is_channels_last, is_single, working
from ._grid import Grid, grid_of, sample
from ._plain import Task, cleaned, stored
from ._windows import is_for_onnx


class Prepared(NamedTuple):
    """An image, ready for the guide's network."""

    standard: Tensor
    # None if the guide has the image's own pixels.
    grid: Grid | None
    # Above 0 where the image was not finite. The pretrained kind takes such pixels as 0.
    bad: Tensor | None


def prepared(
    image: Tensor,
    coarse: Tensor,
    colours: int,
    channels: int,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
) -> Prepared:
    """For a layer of so many `channels`, which are 0 for the pretrained kind."""
    if not torch.jit.is_scripting():
        size, extent, statistics = checked(
            image, coarse, colours, channels, size, extent, statistics
        )
    # A NaN would reach every parameter's gradient, so it is taken out here.
    x, bad_pixels = cleaned(image.to(torch.promote_types(coarse.dtype, torch.float32)))
    if statistics is None:
        x = x - x.mean(3, keepdim=True).mean(2, keepdim=True)
        x = x * ((x * x).mean(3, keepdim=True).mean(2, keepdim=True) + 1e-8).rsqrt()
    else:
        one = torch.ones_like(x[:, :1, :1, :1])
        mean, deviation = [
            torch.cat([one * value for value in each], 1) for each in [statistics[0], statistics[1]]
        ]
        x = (x - mean) / deviation
    bad: Tensor | None = None
    if channels > 0:
        bad = bad_pixels.any(1, keepdim=True).to(torch.float32)
        if size is None and extent is None and not corners:
            return Prepared(x, None, bad)
    grid = grid_of(image, coarse, size, extent, corners, channels == 0)
    x = sample(x, grid.guide_in_image).expand(-1, colours, -1, -1)
    return Prepared(x, grid, None if bad is None else sample(bad, grid.guide_in_image))


def for_network(image: Prepared, like: Tensor) -> Tensor:
    """Convolutions of few channels are faster channels-last."""
    if not torch.jit.is_scripting():
        _checks.floats("the layer", like, image.standard)
    return stored(image.standard.to(like.dtype), True)


def guide_of(
    image: Prepared, learned: Tensor, coarse: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    """The guide, from what the network has `learned` of the image, and its mean over each cell."""
    padding = [0, 0, 0, 0, 0, learned.size(1) - image.standard.size(1)]
    guide = learned.to(image.standard.dtype) + functional.pad(image.standard / 4, padding)
    # The limit on its length keeps a highlight from being extrapolated far beyond the fitted cells.
    guide = guide * ((guide * guide).sum(1, keepdim=True) + 0.1).rsqrt()
    if is_for_onnx() and image.bad is None:
        rows, columns = coarse.size(2), coarse.size(3)
        cells = guide.reshape(-1, 4, rows, guide.size(2) // rows, columns, guide.size(3) // columns)
        return guide, cells.mean(3).mean(4)
    return guide, _cells(guide, coarse, backend)


def _cells(x: Tensor, coarse: Tensor, backend: str) -> Tensor:
    task = Task("cells", list(coarse.shape[2:]), x.dtype, False, x.dtype != torch.float64)
    return run(task, backend, None, x)


def _lines(
    low: Tensor, p: Tensor, vectors: list[Tensor], backend: str, is_pretrained: bool
) -> tuple[Tensor, Tensor]:
    """`a` and `b` of a line for each cell, through its value."""
    log_eps, gain, smoothing = [each.to(p.dtype)[:, None, None] for each in vectors]
    single = is_single("double", p.dtype, p)
    wide = working(single)
    if is_pretrained:
        maps = averaged_fit(low.to(wide), p.to(wide), log_eps.to(wide))
    else:
        task = Task("averaged", [3, 3], wide, False, single, "shrink", 1.0, True)
        # Within these bounds `exp` gives neither zero nor infinity in float32.
        maps = run(task, backend, low, p, log_eps.clamp(-80, 80).exp()[None])
    maps = maps.to(p.dtype).reshape(p.size(0), low.size(1) + 1, p.size(1), p.size(2), p.size(3))
    a, b = maps[:, :-1], maps[:, -1] + 0.3 * p if is_pretrained else maps[:, -1]
    explained = (a * low[:, :, None]).sum(1)
    return (a * gain).transpose(1, 2), p + smoothing * (explained + b - p) - gain * explained


def upsampled(
    image: Prepared,
    guide: tuple[Tensor, Tensor],
    coarse: Tensor,
    vectors: list[Tensor],
    backend: str,
) -> Tensor:
    """`vectors` are `log_eps`, `gain` and `smoothing`."""
    if not torch.jit.is_scripting():
        _checks.choices(backend=backend)
    (pixels, low), grid, bad = guide, image.grid, image.bad
    p = coarse.to(low.dtype)
    if bad is None and grid is not None:
        if not torch.jit.is_tracing() and p.size(1) == 0:
            return sample(coarse, grid.output_in_cells) + low[:0].sum().to(coarse.dtype)
        bounds = bounds_of(p)
        a, b = _lines(low, bounds.filled, vectors, backend, True)
        output = finished(applied(a, b, pixels, False, backend, low, p.dtype), bounds, grid)
    else:
        assert bad is not None
        p, bad_cells = cleaned(p)
        a, b = _lines(low, p, vectors, backend, False)
        spoiled = (
            functional.max_pool2d(_cells(bad, coarse, backend) + bad_cells.to(bad.dtype), 5, 1, 2)
            > 0
        )
        b = b.masked_fill(spoiled, float("nan"))
        if grid is None:
            return applied(a, b, pixels, False, backend, coarse, coarse.dtype)
        output = sample(applied(a, b, pixels, False, backend, low, p.dtype), grid.output_in_guide)
    return stored(output.to(coarse.dtype), is_channels_last(coarse))
