"""The steps that both kinds of `GuidedUpsampler` take."""

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._arguments import Statistics
from ._dispatch import run
from ._plain import Task, stored


def standardised(x: Tensor, statistics: Statistics | None) -> Tensor:
    if statistics is not None:
        one = torch.ones_like(x[:, :1, :1, :1])
        mean = torch.cat([one * value for value in statistics[0]], 1)
        deviation = torch.cat([one * value for value in statistics[1]], 1)
        return (x - mean) / deviation
    x = x - x.mean(3, keepdim=True).mean(2, keepdim=True)
    variance = (x * x).mean(3, keepdim=True).mean(2, keepdim=True)
    # ONNX's optimiser drops a small constant that is added, and keeps one that is a bound.
    return x * (variance + variance.detach().clamp(1e-8, 1e-8)).rsqrt()


def for_network(standard: Tensor, like: Tensor) -> Tensor:
    """Convolutions of few channels are faster channels-last."""
    if not torch.jit.is_scripting():
        _checks.floats("the layer", like, standard)
    return stored(standard.to(like.dtype), True)


def guide_of(
    standard: Tensor, learned: Tensor, contrast: float = 0.25, soft_limit: float = 0.1
) -> Tensor:
    """The guide, from the `standard` image and from what the network has `learned` of it."""
    padding = [0, 0, 0, 0, 0, learned.size(1) - standard.size(1)]
    guide = learned.to(standard.dtype) + functional.pad(standard * contrast, padding)
    # The limit on its length keeps a highlight from being extrapolated far beyond the fitted cells.
    return guide * ((guide * guide).sum(1, keepdim=True) + soft_limit).rsqrt()


def cell_means(x: Tensor, coarse: Tensor, backend: str) -> Tensor:
    task = Task("cells", list(coarse.shape[2:]), x.dtype, False, x.dtype != torch.float64)
    return run(task, backend, None, x)


def solved(rows: list[Tensor], eps: Tensor) -> list[Tensor]:
    """The slopes of 4 features. A row has the covariances with those, and then with the map."""
    for k in range(4):
        # Each step ends a column.
        pivot = rows[k][:, 1:] / (rows[k][:, :1] + eps[k : k + 1])
        rows = [pivot if j == k else rows[j][:, 1:] - rows[j][:, :1] * pivot for j in range(4)]
    return rows


def lines(
    maps: Tensor, low: Tensor, p: Tensor, gain: Tensor, smoothing: Tensor
) -> tuple[Tensor, Tensor]:
    """`a` and `b` of a line for each cell, through its value. `maps` fit `p` to `low`."""
    gain, smoothing = gain.to(p.dtype)[:, None, None], smoothing.to(p.dtype)[:, None, None]
    maps = maps.to(p.dtype).reshape(p.size(0), low.size(1) + 1, p.size(1), p.size(2), p.size(3))
    a, b = maps[:, :-1], maps[:, -1]
    explained = (a * low[:, :, None]).sum(1)
    return (a * gain).transpose(1, 2), p + smoothing * (explained + b - p) - gain * explained
