"""Where a coarse map's grid lies on an image, and resampling between the two."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._windows import is_for_onnx


class Grid(NamedTuple):
    """The places of evenly spaced samples, along the rows and along the columns.

    The guide has its own pixels, which divide the cells evenly. A place of 0 is a first centre.
    """

    guide_in_image: list[Tensor]
    guide_in_cells: list[Tensor]
    output_in_guide: list[Tensor]
    output_in_cells: list[Tensor]


def _larger(a: int, b: int) -> int:
    """`max`, without a branch that a trace would keep."""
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
    both = [[rows[index], columns[index]] for index in range(4)]
    return Grid(both[0], both[1], both[2], both[3])


def _places(
    one: Tensor,
    pixels: int,
    cells: int,
    outputs: int,
    span: list[float] | None,
    corners: bool,
    halved: bool,
) -> list[Tensor]:
    """The fields of a `Grid` along one axis."""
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
    return [
        guide * cell + start - 0.5,
        guide - 0.5,
        output / cell * parts - 0.5,
        output / cell - 0.5,
    ]


def sample(x: Tensor, places: list[Tensor], is_finite: bool = True) -> Tensor:
    """Bilinear samples of `x`, whose edges repeat. Not even rounding leaves its pixels' range."""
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
