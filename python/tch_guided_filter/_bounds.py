"""What keeps the pretrained upsampler's outputs as tame as those of bilinear upsampling."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._grid import Grid, sample
from ._windows import is_for_onnx


class Bounds(NamedTuple):
    """A coarse map, split into what can be fitted and what cannot."""

    # The map, with the middle of its neighbours' range in each hole.
    filled: Tensor
    # Of the 3×3 cells around each.
    least: Tensor
    largest: Tensor
    # What the holes held, and 0 elsewhere, if there may be any.
    holes: Tensor | None


def _highest(x: Tensor) -> Tensor:
    return functional.max_pool2d(x, 3, 1, 1)


def _tame(x: Tensor) -> Tensor:
    """0 where all were holes. ONNX Runtime gives the lowest finite number for their largest."""
    return x.masked_fill(x < -1e30, 0)


def bounds_of(p: Tensor) -> Bounds:
    # From 1e30 on a value counts as infinite, as the `finfo.min` of a mask means to.
    is_hole = ~(p.detach().abs() < 1e30)
    if not torch.jit.is_scripting():
        if _checks.is_readable(is_hole) and not is_hole.any():
            return Bounds(p, -_highest(-p), _highest(p), None)
    below = _highest((-p).masked_fill(is_hole, float("-inf")))
    above = _highest(p.masked_fill(is_hole, float("-inf")))
    middle = (_tame(_highest(above)) - _tame(_highest(below))) / 2
    holes = p.detach().masked_fill(~is_hole, 0)
    return Bounds(torch.where(is_hole, middle, p), -_tame(below), _tame(above), holes)


def finished(q: Tensor, bounds: Bounds, grid: Grid) -> Tensor:
    """Limits `q`, which has the guide's pixels, and brings it to the output's."""
    least = sample(bounds.least, grid.guide_in_cells)
    largest = sample(bounds.largest, grid.guide_in_cells)
    if is_for_onnx():
        q = torch.minimum(torch.maximum(q, least), largest)
    else:
        # Those would share the gradient out where two are equal.
        q = torch.where(q < least, least, torch.where(q > largest, largest, q))
    output, holes = sample(q, grid.output_in_guide), bounds.holes
    if holes is None:
        return output
    # The holes go back in as bilinear upsampling spreads them.
    holes = sample(holes, grid.output_in_cells, False)
    return output + holes if is_for_onnx() else torch.where(holes == 0, output, holes)
