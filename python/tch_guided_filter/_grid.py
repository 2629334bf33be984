"""Where a coarse map's grid lies on an image, and resampling between the two."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ._windows import is_for_onnx

_SYMBOLIC_MAX: Callable[[int, int], int] = vars(torch)["sym_max"]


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


def _larger(a: int, b: int) -> int:
    """`max`, without a branch that a trace would keep."""
    if not torch.jit.is_scripting():
        if torch.compiler.is_compiling():
            return _SYMBOLIC_MAX(a, b)
    return (a + b + abs(a - b)) // 2


def grid_of(
    image: Tensor,
    coarse: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    halved: bool,
) -> Grid:
    """A `halved` guide has half the image's resolution, but up to 4 pixels along a cell."""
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
            halved,
        )
        for axis in [0, 1]
    ]
    is_usual = is_for_onnx() and extent is None and not corners
    guide, output = [rows[1], columns[1]], [rows[2], columns[2]]
    return Grid(
        Samples([rows[0][0], columns[0][0]], guide, is_usual),
        Samples([rows[0][1], columns[0][1]], guide, is_for_onnx()),
        Samples([rows[0][2], columns[0][2]], output, is_usual),
        Samples([rows[0][3], columns[0][3]], output, is_usual),
    )


def _places(
    one: Tensor,
    pixels: int,
    cells: int,
    outputs: int,
    span: list[float] | None,
    corners: bool,
    halved: bool,
) -> tuple[list[Tensor], int, int]:
    """A `Grid`'s places along one axis, and how many the guide and the output have."""
    start, length, whole = one * 0, one * pixels, pixels
    if span is not None:
        start, length, whole = one * span[0], one * span[1], int(math.ceil(span[1]))
    pixel, cell, ratio = one * pixels / outputs, length / cells, (whole + cells - 1) // cells
    if corners:
        # A single cell has no corners to align.
        gaps = _larger(cells - 1, 1)
        aligned = (length - pixel).clamp(min=1e-6) / gaps
        start = torch.where(one * cells > 1, start + (pixel - aligned) / 2, start)
        cell = torch.where(one * cells > 1, aligned, cell)
        ratio = (_larger(whole - cells + gaps, 1) + gaps - 1) // gaps
    parts = _larger((ratio + 1) // 2, ratio + 4 - _larger(ratio, 4)) if halved else ratio
    guide = (torch.arange(cells * parts, dtype=one.dtype, device=one.device) + 0.5) / (one * parts)
    output = (torch.arange(outputs, dtype=one.dtype, device=one.device) + 0.5) * pixel - start
    places = [
        guide * cell + start - 0.5,
        guide - 0.5,
        output / cell * parts - 0.5,
        output / cell - 0.5,
    ]
    return places, cells * parts, outputs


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
        before = inside.floor()
        first = x.index_select(dim, before.long())
        second = x.index_select(dim, torch.minimum(before + 1, last).long())
        share = (inside - before).to(x.dtype)
        share = share[:, None] if dim == 2 else share
        if is_finite:
            x = torch.lerp(first, second, share)
        else:
            # This way an infinity stays one.
            x = (first * (1 - share)).masked_fill(1 - share < 1e-6, 0)
            x = x + (second * share).masked_fill(share < 1e-6, 0)
    return x
