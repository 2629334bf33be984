"""The path that both kinds of `GuidedUpsampler` take: a guide, a fit, and its application."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._bounds import bounds_of, finished
from ._dispatch import run
from ._functional import applied, is_channels_last, is_single, working
from ._grid import Grid, grid_of, sample
from ._plain import Task, cleaned, stored

Statistics = tuple[list[float], list[float]]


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
        if channels:
            _checks.image("coarse", coarse)
            _checks.channels("coarse", coarse, channels)
            _checks.image("image", image, coarse)
            _checks.channels("image", image, colours)
        else:
            _check_any(image, coarse, size is not None or extent is not None)
        size, extent, statistics = _options(image, size, extent, statistics)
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
    return guide, _cells(guide, coarse, backend)


def _cells(x: Tensor, coarse: Tensor, backend: str) -> Tensor:
    task = Task("cells", list(coarse.shape[2:]), x.dtype, False, x.dtype != torch.float64)
    return run(task, backend, None, x)


def _lines(low: Tensor, p: Tensor, vectors: list[Tensor], backend: str) -> tuple[Tensor, Tensor]:
    """`a` and `b` of a line for each cell, through its value."""
    log_eps, gain, smoothing = [each.to(p.dtype)[:, None, None] for each in vectors]
    single = is_single("double", p.dtype, p)
    task = Task("averaged", [3, 3], working(single), False, single, "shrink", 1.0, True)
    # Within these bounds `exp` gives neither zero nor infinity in float32.
    maps = run(task, backend, low, p, log_eps.clamp(-80, 80).exp()[None]).to(p.dtype)
    maps = maps.reshape(p.size(0), low.size(1) + 1, p.size(1), p.size(2), p.size(3))
    a, b = maps[:, :-1], maps[:, -1]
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
        a, b = _lines(low, bounds.filled, vectors, backend)
        output = finished(applied(a, b, pixels, False, backend, low, p.dtype), bounds, grid)
    else:
        assert bad is not None
        p, bad_cells = cleaned(p)
        a, b = _lines(low, p, vectors, backend)
        spoiled = (
            functional.max_pool2d(_cells(bad, coarse, backend) + bad_cells.to(bad.dtype), 5, 1, 2)
            > 0
        )
        b = b.masked_fill(spoiled, float("nan"))
        if grid is None:
            return applied(a, b, pixels, False, backend, coarse, coarse.dtype)
        output = sample(applied(a, b, pixels, False, backend, low, p.dtype), grid.output_in_guide)
    return stored(output.to(coarse.dtype), is_channels_last(coarse))


def _check_any(image: Tensor, coarse: Tensor, is_sized: bool) -> None:
    """The checks of the pretrained kind, which takes bytes, and any number of channels."""
    _checks.floats("coarse", coarse)
    _checks.tensor("image", image)
    is_bytes = image.dtype == torch.uint8
    _checks.floats("image", image.new_empty((), dtype=torch.float32) if is_bytes else image, coarse)
    if image.dim() != 4:
        raise _checks.shape(
            "image", image, "four dimensions, [N, 3, H, W]; add any with `unsqueeze`"
        )
    if coarse.dim() != 4:
        raise _checks.shape(
            "coarse",
            coarse,
            "shape [N, C, h, w]; for a ViT's tokens [N, h·w, C], drop the class token, and use "
            "`.transpose(1, 2).unflatten(2, (h, w))`",
        )
    if torch.jit.is_tracing():
        return
    (batch, colours, rows, columns), (samples, _, height, width) = image.shape, coarse.shape
    if height == 0 or width == 0:
        raise _checks.shape("coarse", coarse, "at least one row and column")
    # A compiler would have to make a guard of this.
    if not is_sized and not torch.compiler.is_compiling() and rows < height and columns < width:
        raise _checks.shape(
            "image",
            image,
            f"at least the height or the width of coarse, {list(coarse.shape)}; "
            "the image comes first, so swap the two",
        )
    if colours != 3 and colours != 1:
        needed = "1 or 3 channels, as [N, 3, H, W]; drop any alpha, or `permute` the channels"
        raise _checks.shape("image", image, needed)
    if rows == 0 or columns == 0 or (batch != samples and batch != 1):
        needed = f"pixels, and batch size 1 or that of coarse, {list(coarse.shape)}"
        raise _checks.shape("image", image, needed)


def _options(
    image: Tensor, size: Any, extent: Any, statistics: Any
) -> tuple[list[int] | None, list[float] | None, Statistics | None]:
    """Checks them, and brings them into the types that TorchScript has."""
    if size is not None:
        is_traced = isinstance(size, tuple | list) and any(
            isinstance(each, torch.SymInt | Tensor) for each in size
        )
        size = list(size) if is_traced and len(size) == 2 else _checks.pair("size", size, 1)
    if extent is not None:
        given, extent = extent, _numbers("extent", extent)
        if len(extent) != 4 or not all(abs(each) < 1e9 for each in extent) or min(extent[2:]) <= 0:
            raise ValueError(
                f"extent is {given}, but must be a finite top and left, "
                "and a positive height and width"
            )
    if statistics is not None:
        given, colours = statistics, len(image.unbind(1))
        statistics = (
            [_numbers("statistics", each) for each in given]
            if isinstance(given, tuple | list)
            else []
        )
        fit = [
            len(each) in (1, colours) and all(abs(v) < math.inf for v in each)
            for each in statistics
        ]
        if fit != [True, True] or min(statistics[1]) <= 0:
            raise ValueError(
                f"statistics is {given}, but must be a finite mean and a positive deviation, "
                f"with 1 or {colours} numbers each"
            )
        statistics = statistics[0], statistics[1]
    return size, extent, statistics


def _numbers(name: str, given: Any) -> list[float]:
    values = given.reshape(-1).tolist() if hasattr(given, "reshape") else given
    try:
        return [float(each) for each in (values if isinstance(values, tuple | list) else [values])]
    except (TypeError, ValueError):
        raise TypeError(f"{name} holds {given!r}, but must hold numbers") from None
