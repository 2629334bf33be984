"""Where a coarse map's grid lies on an image, and resampling between the two."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ._windows import is_for_onnx

_SYMBOLIC_MAX: Callable[[int, int], int] = vars(torch)["sym_max"]
_SYMBOLIC_MIN: Callable[[int, int], int] = vars(torch)["sym_min"]


class Samples(NamedTuple):
    """Evenly spaced samples along the rows and the columns. A place of 0 is a first centre."""

    places: list[Tensor]
    size: list[int]
    # Whether an ONNX runtime can take them with its own resizing, which is faster than gathering.
    is_resizing: bool


class Grid(NamedTuple):
    """The guide has its own pixels, which divide the cells evenly."""

    guide_in_image: Samples
    guide_in_cells: Samples
    output_in_guide: Samples
    output_in_cells: Samples
    # The guide's pixels in a cell. Then how wide each is in the image, and the most that it covers.
    area: Tensor
    widths: list[Tensor]
    covered: list[int]


class _Axis(NamedTuple):
    """The places of a `Grid`'s samples, and how many the guide and the output have."""

    places: list[Tensor]
    pixels: int
    outputs: int
    parts: Tensor
    width: Tensor
    covered: int


def _larger(a: int, b: int) -> int:
    """`max`, without a branch that a trace would keep."""
    if not torch.jit.is_scripting():
        if torch.compiler.is_compiling():
            return _SYMBOLIC_MAX(a, b)
    return (a + b + abs(a - b)) // 2


def _smaller(a: int, b: int) -> int:
    if not torch.jit.is_scripting():
        if torch.compiler.is_compiling():
            return _SYMBOLIC_MIN(a, b)
    return a + b - _larger(a, b)


def grid_of(
    image: Tensor,
    coarse: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    resolution: str,
    detail: int | None,
) -> Grid:
    """`Resolution` in kernels/src/grid.rs says what "full", "halved" and "detailed" mean."""
    has_double = (image.is_cpu or image.is_cuda) and not is_for_onnx()
    one = torch.ones([1], dtype=torch.float64 if has_double else torch.float32, device=image.device)
    rows, columns = [
        _places(
            one,
            image.size(2 + axis),
            coarse.size(2 + axis),
            image.size(2 + axis) if size is None else size[axis],
            None if extent is None else extent[axis::2],
            corners,
            resolution,
            detail,
        )
        for axis in [0, 1]
    ]
    is_usual = is_for_onnx() and extent is None and not corners
    guide, output = [rows.pixels, columns.pixels], [rows.outputs, columns.outputs]
    return Grid(
        Samples([rows.places[0], columns.places[0]], guide, is_usual),
        Samples([rows.places[1], columns.places[1]], guide, is_for_onnx()),
        Samples([rows.places[2], columns.places[2]], output, is_usual),
        Samples([rows.places[3], columns.places[3]], output, is_usual),
        rows.parts * columns.parts,
        [rows.width, columns.width],
        [rows.covered, columns.covered],
    )


def _detailed(pixels: int, cells: int, misfit: int, detail: int | None) -> int:
    """With no `misfit`, the grid starts and ends between pixels, and those are the output's."""
    # Free sizes are multiplied by constants alone here, or a compiler would take hours to simplify.
    above = (pixels + cells - 1 + _smaller(misfit, 1)) // cells
    fitting = _larger(pixels // cells, (above - 1) // 2 * 2 + 1)
    if detail is None:
        return _smaller(fitting, 5) + 2 * _smaller(pixels // cells // 11, 1)
    return _smaller(fitting, detail) - (1 - detail % 2) * _smaller(_larger(fitting - detail, 0), 1)


def _places(
    one: Tensor,
    pixels: int,
    cells: int,
    outputs: int,
    span: list[float] | None,
    corners: bool,
    resolution: str,
    detail: int | None,
) -> _Axis:
    misfit = 1 if corners else 0
    start, length, whole = one * 0, one * pixels, pixels
    if span is not None:
        start, length, whole = one * span[0], one * span[1], int(math.ceil(span[1]))
        misfit += int(math.floor(span[0]) != span[0]) + int(whole != span[1])
    pixel, cell, gaps = one * pixels / outputs, length / cells, cells
    if corners:
        # A single cell has no corners to align.
        gaps = _larger(cells - 1, 1)
        aligned = (length - pixel).clamp(min=1e-6) / gaps
        start = torch.where(one * cells > 1, start + (pixel - aligned) / 2, start)
        cell = torch.where(one * cells > 1, aligned, cell)
        whole = _larger(whole - cells + gaps, 1)
    parts = ratio = (whole + gaps - 1) // gaps
    if resolution == "halved":
        parts = _larger((ratio + 1) // 2, _smaller(ratio, 4))
    elif resolution == "detailed":
        misfit = misfit + _larger(outputs - pixels, pixels - outputs)
        parts = _detailed(whole, gaps, misfit, detail)
    guide = (torch.arange(cells * parts, dtype=one.dtype, device=one.device) + 0.5) / (one * parts)
    output = (torch.arange(outputs, dtype=one.dtype, device=one.device) + 0.5) * pixel - start
    places = [
        guide * cell + start - 0.5,
        guide - 0.5,
        output / cell * parts - 0.5,
        output / cell - 0.5,
    ]
    width = (cell / parts).clamp(min=1)
    most = (ratio + (1 if corners else 0) + parts - 1) // parts + 1
    return _Axis(places, cells * parts, outputs, one * parts, width, most)


def covered(x: Tensor, grid: Grid) -> Tensor:
    """The mean of `x` under each pixel of the guide, which counts as at least one pixel wide."""
    for axis in [0, 1]:
        dim, width = axis + 2, grid.widths[axis]
        start = grid.guide_in_image.places[axis] + 0.5 - width / 2
        pixels = torch.arange(grid.covered[axis], device=x.device)[:, None] + start.floor()
        overlap = torch.minimum(pixels + 1, start + width) - torch.maximum(pixels, start)
        weights = (overlap.clamp(min=0) / width).to(x.dtype)
        inside = torch.minimum(pixels.clamp(min=0), torch.ones_like(width) * (x.size(dim) - 1))
        taps = x.index_select(dim, inside.long().flatten()).unflatten(dim, weights.shape)
        x = (taps * (weights[:, :, None] if axis == 0 else weights)).sum(dim)
    return x


def sample(x: Tensor, samples: Samples, is_finite: bool = True) -> Tensor:
    """Bilinear samples of `x`, whose edges repeat. Not even rounding leaves its pixels' range."""
    if samples.is_resizing and is_finite:
        return functional.interpolate(x, samples.size, mode="bilinear")
    if samples.is_resizing:
        # An infinity goes through as a number that overflows afterwards, since 0 times it is NaN.
        x = (x * 2.0**-24).clamp(-1e38, 1e38)
        return functional.interpolate(x, samples.size, mode="bilinear") * 2.0**24
    places = samples.places
    for dim in [3, 2]:
        last = torch.ones_like(places[dim - 2][:1]) * (x.size(dim) - 1)
        inside = torch.minimum(places[dim - 2].clamp(min=0), last)
        # A share under 1e-6 comes from rounding. It must not let a masked cell reach a sample.
        before = (inside + 1e-6).floor()
        first = x.index_select(dim, before.long())
        second = x.index_select(dim, torch.minimum(before + 1, last).long())
        share = (inside - before).masked_fill(inside - before < 1e-6, 0).to(x.dtype)
        share = share[:, None] if dim == 2 else share
        if is_finite:
            x = torch.lerp(first, second, share)
        else:
            # This way an infinity stays one.
            x = first * (1 - share) + (second * share).masked_fill(share == 0, 0)
    return x
