"""The primitives in plain torch ops. Each fused kernel is held to its twin here.

They run wherever the kernels cannot, and TorchScript compiles them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ._windows import cell_means, extended, is_for_onnx, is_tame, reached, sums


class Task(NamedTuple):
    """A primitive, and its options. Its tensors are a guide, an input, a map of eps and weights."""

    # "sum" or "mean" of windows. A fit's "filter", "coefficients", or those "averaged". "upsample"
    # of coefficients, bilinear "shrink", or the means of "cells". The upsampler's "pretrained"
    # and "argmax" have their twin in pretrained.py, as its first "enlarge" and "classes" do.
    name: str
    # Those of a window, or of the output.
    sides: list[int]
    dtype: torch.dtype
    channels_last: bool
    # Whether the arithmetic is in float32.
    single: bool
    border: str = "shrink"
    eps: float = 1.0
    joint: bool = False
    # Whether coefficients end in the channel that weights add, which marks the windows with any.
    weighted: bool = False
    corners: bool = False
    # Whether float32 must do for any eps, as in ONNX.
    centred: bool = False
    # The upsampler's extent, statistics and detail, with zeros for those that it does not have.
    numbers: list[float] | None = None


def run(
    task: Task, guide: Tensor | None, input: Tensor, eps: Tensor | None, weights: Tensor | None
) -> Tensor:
    wide = torch.float32 if task.single else torch.float64
    if task.name == "cells":
        output = cell_means(input, task.sides)
    elif task.name == "shrink":
        output = functional.interpolate(input.to(wide), task.sides, mode="bilinear")
    elif guide is None:
        output = _box(task, input.to(wide))
    elif task.name == "upsample":
        output = _upsample(task, guide.to(wide), input.to(wide))
    else:
        output = _screened_fit(task, guide.to(wide), input.to(wide), eps, weights)
    return stored(output.to(task.dtype), task.channels_last)


def stored(x: Tensor, channels_last: bool) -> Tensor:
    """`x`, dense. `vmap` takes no memory format, and ONNX has none."""
    if is_for_onnx():
        return x
    return (
        x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2) if channels_last else x.contiguous()
    )


def cleaned(x: Tensor) -> tuple[Tensor, Tensor]:
    """`x` with zeros in place of its non-finite pixels, and where those were."""
    bad = ~((x.detach() * 0) == 0)
    return x.masked_fill(bad, 0), bad


def _ones(x: Tensor) -> Tensor:
    """One plane of them. This names no device, so a trace can be moved to another."""
    return (x[:1, ..., :1, :, :].detach() * 0).eq(1).to(x.dtype) + 1


def _box(task: Task, x: Tensor) -> Tensor:
    x, bad = cleaned(x)
    local = True
    if not torch.jit.is_scripting():
        local = not is_tame(task.sides, x, None, 1.0)
    output = sums(x, task.sides, task.border, local)
    if task.name == "mean":
        output = output / sums(_ones(x), task.sides, task.border, local)
    return output.masked_fill(reached(bad, task.sides, 1), float("nan"))


class _Means(NamedTuple):
    """What the mean over each window needs."""

    sides: list[int]
    border: str
    local: bool
    weights: Tensor | None
    # One over each window's total weight, or 0 if it has none.
    inverse: Tensor


def _means(task: Task, i: Tensor, p: Tensor, eps: Tensor | None, w: Tensor | None) -> _Means:
    local = True
    if not torch.jit.is_scripting():
        local = w is not None or not is_tame(task.sides, p, i, task.eps if eps is None else eps)
    if w is None:
        total = sums(_ones(p), task.sides, task.border, local)
    else:
        total = sums(w, task.sides, task.border, local)
        empty = total <= w.detach().amax([-2, -1], keepdim=True) * (1e-3 if task.single else 1e-7)
        total = total.masked_fill(empty, float("inf"))
    return _Means(task.sides, task.border, local, w, 1 / total)


def _mean(means: _Means, x: Tensor) -> Tensor:
    w = means.weights
    return sums(x if w is None else x * w, means.sides, means.border, means.local) * means.inverse


def _fit(task: Task, means: _Means, i: Tensor, p: Tensor, eps: Tensor | None) -> Tensor:
    """Algorithm 1 of He, Sun and Tang.

    The guide `i` is [N, G, 1 or C, H, W] and the input `p` [N, 1, C, H, W]. The result is `q`, or
    each `a` and then `b`, along the second dimension.
    """
    if task.centred:
        mean_i, mean_p, var_i, cov_ip = _centred_moments(task, i, p, means.weights)
        squares = var_i
    else:
        mean_i, mean_p = _mean(means, i), _mean(means, p)
        squares = _mean(means, _outer(i, i))
        var_i = squares - _outer(mean_i, mean_i)
        cov_ip = _mean(means, i * p) - mean_i * mean_p

    a = _solve(task, var_i, eps, squares.detach(), cov_ip)
    b = mean_p - (a * mean_i).sum(1, keepdim=True)
    ab = torch.cat([a, b], 1)
    if task.name != "coefficients":
        ab = _mean(means, ab)
    if task.name == "filter":
        return (ab[:, :-1] * i).sum(1, keepdim=True) + ab[:, -1:]
    return ab


def _outer(x: Tensor, y: Tensor) -> Tensor:
    """Each of `x` times each of `y`, one row after another."""
    return (x[:, :, None] * y[:, None]).flatten(1, 2)


def _pivot(task: Task, variance: Tensor, eps: Tensor | None, k: int, error: Tensor) -> Tensor:
    """`variance + eps`, with eps raised to the variance's `error`, which it would blow up."""
    if eps is not None:
        raised = torch.maximum(error, eps[:, k : k + 1])
    else:
        # ONNX's optimiser drops a small constant that is added, and keeps one that is a bound.
        raised = error.clamp(min=min(max(task.eps, 1e-30), 1e30) if task.single else task.eps)
    # A variance under 0 is all rounding, and shows how large that is.
    return variance.abs() + raised


def _solve(
    task: Task, matrix: Tensor, eps: Tensor | None, squares: Tensor, right: Tensor
) -> Tensor:
    """`(matrix + eps)⁻¹ right` by L D Lᵀ, which stays accurate when channels are nearly equal.

    `matrix` was formed from the mean `squares`, and has their rounding.
    """
    count = len(right.unbind(1))
    matrix = matrix.reshape([matrix.size(0), count, count] + list(matrix.shape[2:]))
    errors = squares[:, :: count + 1] * (2.0**-23 if task.single else 2.0**-48)
    factors: list[Tensor] = []
    values: list[Tensor] = []
    for k in range(count - 1):
        pivot, column = (
            _pivot(task, matrix[:, :1, 0], eps, k, errors[:, k : k + 1]),
            matrix[:, 1:, 0],
        )
        factors.append(column / pivot)
        values.append(right[:, :1] / pivot)
        matrix = matrix[:, 1:, 1:] - factors[-1][:, :, None] * column[:, None]
        right = right[:, 1:] - factors[-1] * right[:, :1]
    a: Tensor = right / _pivot(task, matrix[:, 0], eps, count - 1, errors[:, -1:])
    for _ in range(count - 1):
        a = torch.cat([values.pop() - (factors.pop() * a).sum(1, keepdim=True), a], 1)
    return a


def _centred_moments(
    task: Task, i: Tensor, p: Tensor, w: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The moments from differences of nearby values alone, which float32 holds under any eps."""
    w = _ones(p) if w is None else w
    var, cov = _outer(i, i) * 0, i * p * 0
    for dim in [-2, -1]:
        side, size = task.sides[dim], i.size(dim)
        wide = [
            extended(x, dim, (side - 1) // 2, side // 2, task.border) for x in [w, i, p, var, cov]
        ]
        taps = [[x.narrow(dim, k, size) for x in wide] for k in range(side)]
        w = torch.stack([tap[0] for tap in taps]).sum(0)
        shares = [tap[0] / w.clamp(min=1e-30) for tap in taps]
        i = torch.stack([shares[k] * taps[k][1] for k in range(side)]).sum(0)
        p = torch.stack([shares[k] * taps[k][2] for k in range(side)]).sum(0)
        var, cov = var * 0, cov * 0
        for k in range(side):
            gap = taps[k][1] - i
            var = var + shares[k] * (taps[k][3] + _outer(gap, gap))
            cov = cov + shares[k] * (taps[k][4] + gap * (taps[k][2] - p))
    return i, p, var, cov


def _features(task: Task, x: Tensor) -> Tensor:
    """A guide as the variables of a regression. This is the only difference between the modes."""
    return x[:, :, None] if task.joint else x[:, None]


def _screened_fit(
    task: Task, guide: Tensor, input: Tensor, eps: Tensor | None, weights: Tensor | None
) -> Tensor:
    """A running total would carry a NaN to the end of the image. So it is taken out, and the
    results that it reaches are made NaN afterwards."""
    i, p = _features(task, guide), input[:, None]
    eps = (
        None if eps is None else _features(task, eps.to(i.dtype)).expand(-1, i.size(1), -1, -1, -1)
    )
    if is_for_onnx() and weights is None:
        return _fit(task, _means(task, i, p, eps, None), i, p, eps).flatten(1, 2)
    (i, bad_guide), (p, bad) = cleaned(i), cleaned(p)
    bad_guide = bad_guide.any(1, keepdim=True)
    bad = bad | bad_guide
    if weights is not None:
        weights = weights.to(i.dtype)[:, None]
        invalid = ~((weights >= 0) & (weights < float("inf")))
        bad, weights = (bad & (weights != 0)) | invalid, weights.masked_fill(invalid, 0)
    if eps is not None:
        invalid = ~((eps > 0) & (eps < float("inf")))
        bad, eps = bad | invalid.any(1, keepdim=True), eps.masked_fill(invalid, 1)
    spoiled = reached(bad, task.sides, 1 if task.name == "coefficients" else 2)
    if task.name == "filter":
        spoiled = spoiled | bad_guide
    means = _means(task, i, p, eps, weights)
    output = _fit(task, means, i, p, eps).masked_fill(spoiled, float("nan")).flatten(1, 2)
    if weights is None or task.name == "filter":
        return output
    known = means.inverse > 0
    return torch.cat([output, known[:, 0].to(output.dtype).expand_as(output[:, :1])], 1)


def _upsample(task: Task, guide: Tensor, maps: Tensor) -> Tensor:
    """`up(a)·I + up(b)`."""
    size, i = list(guide.shape[2:]), _features(task, guide)
    known, maps = maps[:, -1:].detach(), maps[:, :-1] if task.weighted else maps
    ab = list(maps.chunk(len(i.unbind(1)) + 1, 1))
    # A NaN among the factors would reach the gradients of the others.
    spoiled: Tensor | None = None
    if not is_for_onnx():
        i, bad_guide = cleaned(i)
        probe = _enlarged(task, torch.stack(ab).detach().mul(0).sum(0), size)
        spoiled, ab = probe.isnan() | bad_guide.any(1), [cleaned(each)[0] for each in ab]
    q = _enlarged(task, ab[-1], size)
    for j, feature in enumerate(i.unbind(1)):
        q = q + _enlarged(task, ab[j], size) * feature
    if task.weighted:
        # The zeros of empty windows must not dim their neighbours.
        share = _enlarged(task, known, size)
        q = q / share.masked_fill(share < 1e-3, float("inf"))
    return q if spoiled is None else q.masked_fill(spoiled, float("nan"))


def _enlarged(task: Task, x: Tensor, size: list[int]) -> Tensor:
    return functional.interpolate(x, size, mode="bilinear", align_corners=task.corners)
