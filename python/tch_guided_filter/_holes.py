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


def highest(x: Tensor) -> Tensor:
    return functional.max_pool2d(x, 3, 1, 1)


def _tame(x: Tensor) -> Tensor:
    """0 where all were holes. ONNX Runtime gives the lowest finite number for their largest."""
    return x.masked_fill(x < -1e30, 0)


def is_infinite(p: Tensor) -> Tensor:
    """NaN counts as infinite, and so does 1e30 or more, as a mask's `finfo.min` means to."""
    return ~(p.detach().abs() < 1e30)


def values_of(p: Tensor) -> Tensor | None:
    """What the holes hold, and 0 elsewhere, if there may be any."""
    is_hole = is_infinite(p)
    if not torch.jit.is_scripting():
        if _checks.is_readable(is_hole) and not is_hole.any():
            return None
    return p.detach().masked_fill(~is_hole, 0)


def holes_of(p: Tensor) -> Holes:
    is_hole = is_infinite(p)
    below = highest((-p).masked_fill(is_hole, float("-inf")))
    above = highest(p.masked_fill(is_hole, float("-inf")))
    middle = (_tame(highest(above)) - _tame(highest(below))) / 2
    return Holes(torch.where(is_hole, middle, p), -_tame(below), _tame(above))


def put_back(values: Tensor | None, output: Tensor, samples: Samples) -> Tensor:
    """`output` with the holes' `values` in it. Its pixels lie among the cells as `samples` say."""
    if values is None:
        return output
    values = sample(values, samples, False)
    return output + values if is_for_onnx() else torch.where(values == 0, output, values)
