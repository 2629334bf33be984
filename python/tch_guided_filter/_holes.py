"""A coarse map's cells that are not finite, which spread as bilinear upsampling spreads them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._grid import Samples, sample
from ._windows import is_for_onnx


class Holes(NamedTuple):
    """A coarse map, split into what can be fitted and what cannot."""

    # The map, with the middle of its neighbours' range in each hole.
    filled: Tensor
    # Of the 3×3 cells around each.
    least: Tensor
    largest: Tensor
    # What the holes held, and 0 elsewhere, if there may be any.
    values: Tensor | None


def _highest(x: Tensor) -> Tensor:
    return functional.max_pool2d(x, 3, 1, 1)


def _tame(x: Tensor) -> Tensor:
    """0 where all were holes. ONNX Runtime gives the lowest finite number for their largest."""
    return x.masked_fill(x < -1e30, 0)


def holes_of(p: Tensor) -> Holes:
    # From 1e30 on a value counts as infinite, as the `finfo.min` of a mask means to.
    is_hole = ~(p.detach().abs() < 1e30)
    if not torch.jit.is_scripting():
        if _checks.is_readable(is_hole) and not is_hole.any():
            return Holes(p, -_highest(-p), _highest(p), None)
    below = _highest((-p).masked_fill(is_hole, float("-inf")))
    above = _highest(p.masked_fill(is_hole, float("-inf")))
    middle = (_tame(_highest(above)) - _tame(_highest(below))) / 2
    holes = p.detach().masked_fill(~is_hole, 0)
    return Holes(torch.where(is_hole, middle, p), -_tame(below), _tame(above), holes)


def put_back(holes: Holes, output: Tensor, samples: Samples) -> Tensor:
    """`output` with the holes in it. Its pixels lie among the cells as `samples` say."""
    values = holes.values
    if values is None:
        return output
    values = sample(values, samples, False)
    return output + values if is_for_onnx() else torch.where(values == 0, output, values)
