"""Sums over windows and over cells, in plain ops that any tracer can follow at any size."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks


def is_for_onnx() -> bool:
    if not torch.jit.is_scripting():
        if torch.jit.is_tracing() or torch.compiler.is_compiling():
            return _is_in_onnx_export()
    return False


def _is_in_onnx_export() -> bool:
    return bool(torch.onnx.is_in_onnx_export())


# Dynamo would take that to be False even in an export. This is what `assume_constant_result` does,
# without the seconds that it takes to import the compiler.
vars(_is_in_onnx_export)["_dynamo_marked_constant"] = True


def extended(x: Tensor, dim: int, before: int, after: int, border: str) -> Tensor:
    """`x` with what windows see beyond its two ends along `dim`, which is -2 or -1."""
    if border == "shrink":
        return functional.pad(x, [before, after] if dim == -1 else [0, 0, before, after])
    edge = int(border == "symmetric")
    places = torch.arange(x.size(dim) + before + after, device=x.device) - before
    period = (2 * (places[-1:] - after + edge)).clamp(min=1)
    places = torch.maximum(places, -places - edge) % period
    return x.index_select(dim, torch.minimum(places, period - places - edge))


def _sums_along(x: Tensor, dim: int, side: int, border: str, local: bool) -> Tensor:
    before, after = (side - 1) // 2, side // 2
    # So that memory does not grow with the side. A trace would keep the size that this looks at.
    if side > 1024 and not torch.jit.is_tracing():
        size = x.size(dim)
        if border == "shrink":
            before, after = min(before, size), min(after, size)
        else:
            period = max(2 * size - 2 * int(border == "reflect"), 1)
            if before >= period:
                whole = extended(x, dim, 0, period - size, border).sum(dim, keepdim=True)
                rest = extended(x, dim, before % period + 1, before % period, border).cumsum(dim)
                rest = rest.narrow(dim, -size, size) - rest.narrow(dim, 0, size)
                return rest + whole * (2 * (before // period))
    side = before + after + 1
    # Pooling is one launch, and is slow on the CPU.
    if local and (is_for_onnx() or (side <= 17 and not x.is_cpu)):
        planes = extended(x, dim, before, after, border).flatten(1, -3)
        means = functional.avg_pool2d(planes, [1, side] if dim == -1 else [side, 1], [1, 1])
        return means.reshape(x.shape) * side
    if local:
        return _doubled(extended(x, dim, before, after, border), dim, side, x.size(dim))
    totals = extended(x, dim, before + 1, after, border).cumsum(dim)
    return totals.narrow(dim, side, x.size(dim)) - totals.narrow(dim, 0, x.size(dim))


def _doubled(blocks: Tensor, dim: int, side: int, size: int) -> Tensor:
    """Blocks of 1, 2, 4, … pixels are formed in turn. A window takes one for each bit of `side`."""
    parts: list[Tensor] = []
    width, taken = 1, 0
    while taken < side:
        if side // width % 2 == 1:
            parts.append(blocks.narrow(dim, taken, size))
            taken += width
        if taken < side:
            count = blocks.size(dim) - width
            blocks = blocks.narrow(dim, 0, count) + blocks.narrow(dim, width, count)
        width *= 2
    total = parts[0]
    for part in parts[1:]:
        total = total + part
    return total


def sums(x: Tensor, sides: list[int], border: str, local: bool = False) -> Tensor:
    """The sum over each pixel's window. An even side reaches further after the pixel.

    It is a cumulative sum and a difference, which keeps the rounding of a large pixel to the end of
    the image. `local` sums never subtract, so their rounding stays in the windows that hold it.
    """
    for dim in [-2, -1]:
        if sides[dim] > 1:
            x = _sums_along(x, dim, sides[dim], border, local)
    return x


def reached(mask: Tensor, sides: list[int], stages: int) -> Tensor:
    """The pixels that see one of `mask` through so many box filters."""
    reach = [side // 2 * 2 * stages + 1 for side in sides]
    return sums(mask.to(torch.int32), reach, "shrink") > 0


def cell_means(x: Tensor, size: list[int]) -> Tensor:
    """`adaptive_avg_pool2d`."""
    is_native = x.is_cpu or x.is_cuda
    if not torch.jit.is_scripting():
        is_refused = not x.is_cpu and torch.are_deterministic_algorithms_enabled()
        is_native = is_native and not is_refused and not is_for_onnx()
    if is_native:
        return functional.adaptive_avg_pool2d(x, (size[0], size[1]))
    # Each turn takes the rows, and then swaps them with the columns.
    for cells in size:
        rows, cell = x.size(2), torch.arange(cells, device=x.device)[:, None]
        first, end = cell * rows // cells, ((cell + 1) * rows + cells - 1) // cells
        places = first + torch.arange(rows // cells + 2, device=x.device)
        shares = (places < end).to(x.dtype) / (end - first)
        pixels = x.index_select(2, torch.minimum(places, end - 1).flatten())
        pixels = pixels.reshape(x.size(0), x.size(1), cells, places.size(1), x.size(3))
        x = (pixels * shares[..., None]).sum(3).transpose(2, 3)
    return x


def is_tame(sides: list[int], input: Tensor, guide: Tensor | None, eps: Tensor | float) -> bool:
    """Whether cumulative sums can be seen to do. The kernels' `Tame` explains the limits."""
    given = [x for x in (input, guide, eps) if isinstance(x, Tensor)]
    if input.dtype != torch.float64 or not all(map(_checks.is_readable, given)):
        return False
    rows = input.detach().abs().amax(-1)
    if not rows.max() <= min(1e6, 4e9 * rows.masked_fill(rows == 0, math.inf).min().item()):
        return False
    if guide is None:
        return True
    # The totals grow along each line, and so does their rounding.
    total = guide.detach().abs().max().square() * max(guide.shape[-2:])
    least = eps.detach().min() if isinstance(eps, Tensor) else eps
    return bool(total <= 5e11 * least * min(math.sqrt(math.prod(sides)), 64))
