"""The pretrained upsampler in plain ops, on either side of its guide's network."""

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks, _first, _numbers
from ._arguments import Statistics, checked
from ._colours import colours_of
from ._functional import applied, is_channels_last
from ._grid import Grid, grid_of, sample
from ._holes import highest, is_infinite, put_back, values_of
from ._plain import stored
from ._upsampling import cell_means, guide_of, solved
from ._windows import is_for_onnx


def prepared(
    image: Tensor,
    coarse: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
    detail: int | None,
    is_first: bool,
) -> tuple[Tensor, Grid]:
    """The image's three colours on the guide's pixels, and where those lie."""
    if not torch.jit.is_scripting():
        size, extent, statistics, detail = checked(image, coarse, size, extent, statistics, detail)
        if is_first:
            _first.check(image, detail)
    x = image.to(torch.promote_types(coarse.dtype, torch.float32))
    resolution = "halved" if is_first else "detailed"
    grid = grid_of(image, coarse, size, extent, corners, resolution, detail)
    if is_first:
        return _first.colours_of(x, grid, statistics), grid
    return colours_of(x, grid, statistics), grid


def guides(
    colours: Tensor, learned: Tensor, coarse: Tensor, backend: str, is_first: bool
) -> tuple[Tensor, Tensor]:
    """The guide, and its mean over each cell."""
    if is_first:
        guide = guide_of(colours, learned)
    else:
        guide = _without_texture(guide_of(colours, learned, _numbers.CONTRAST, _numbers.SOFT_LIMIT))
    if not is_for_onnx():
        return guide, cell_means(guide, coarse, backend)
    rows, columns = coarse.size(2), coarse.size(3)
    cells = guide.reshape(-1, 4, rows, guide.size(2) // rows, columns, guide.size(3) // columns)
    return guide, cells.mean(3).mean(4)


def upsampled(
    grid: Grid,
    both: tuple[Tensor, Tensor],
    coarse: Tensor,
    vectors: list[Tensor],
    backend: str,
    is_first: bool,
) -> Tensor:
    """`both` are the `guides`, and `vectors` are `log_eps`, `gain` and `smoothing`."""
    if not torch.jit.is_scripting():
        _checks.choices(backend=backend)
    guide, low = both
    if not torch.jit.is_tracing() and coarse.size(1) == 0:
        return sample(coarse, grid.output_in_cells) + low[:0].sum().to(coarse.dtype)
    p = coarse.to(low.dtype)
    if is_first:
        a, b, least, largest = _first.lines_of(low, p, vectors)
    else:
        a, b, least, largest = _lines(low, p, vectors, grid.area.to(low.dtype))
    q = applied(a, b, guide, False, backend, low, low.dtype)
    q = _clamped(q, sample(least, grid.guide_in_cells), sample(largest, grid.guide_in_cells))
    output = put_back(values_of(p), sample(q, grid.output_in_guide), grid.output_in_cells)
    return stored(output.to(coarse.dtype), is_channels_last(coarse))


def _clamped(q: Tensor, least: Tensor, largest: Tensor) -> Tensor:
    if is_for_onnx():
        return torch.minimum(torch.maximum(q, least), largest)
    # Those would share the gradient out where two are equal.
    return torch.where(q < least, least, torch.where(q > largest, largest, q))


def _wider(x: Tensor) -> Tensor:
    """With its edges repeated once."""
    if is_for_onnx():
        return functional.pad(x, [1, 1, 1, 1], mode="replicate")
    # That has no deterministic gradient on a GPU.
    x = torch.cat([x[:, :, :1], x, x[:, :, -1:]], 2)
    return torch.cat([x[:, :, :, :1], x, x[:, :, :, -1:]], 3)


def _mean(x: Tensor, own: float = 1.0) -> Tensor:
    """That of the 3×3 around each pixel, whose own row and own column count `own` times."""
    x = _wider(x)
    x = x[:, :, :-2] + x[:, :, 2:] + own * x[:, :, 1:-1]
    return (x[:, :, :, :-2] + x[:, :, :, 2:] + own * x[:, :, :, 1:-1]) / (own + 2) ** 2


def _without_texture(guide: Tensor) -> Tensor:
    """The guided filter of the guide by itself, with one slope for all of its features."""
    means = _mean(torch.cat([guide, (guide * guide).sum(1, keepdim=True)], 1))
    mean = means[:, :4]
    variance = means[:, 4:] - (mean * mean).sum(1, keepdim=True)
    slope = variance / (variance + _numbers.GUIDE_EPS)
    fits = _mean(torch.cat([mean - slope * mean, slope], 1))
    return fits[:, :4] + fits[:, 4:] * guide


def _steps(x: Tensor) -> Tensor:
    """`[N, C, 9, h, w]`: the 3×3 cells around each, row by row, less that cell."""
    cells: list[Tensor] = []
    wider = _wider(x)
    for row in [wider[:, :, :-2], wider[:, :, 1:-1], wider[:, :, 2:]]:
        cells.extend([row[:, :, :, :-2], row[:, :, :, 1:-1], row[:, :, :, 2:]])
    return torch.stack(cells, 2) - x[:, :, None]


def _gate(steps: Tensor) -> Tensor:
    """0 for a window that is a plane, which has no edge to place, and near 1 for any other."""
    top_left, top, top_right, left, _, right, low_left, below, low_right = steps.unbind(2)
    # No bend shows across the map's edge.
    one = torch.ones_like(top[:1, :1])
    across = (left + right) * (functional.avg_pool2d(one, [1, 3], [1, 1], [0, 1]) > 0.9)
    down = (top + below) * (functional.avg_pool2d(one, [3, 1], [1, 1], [1, 0]) > 0.9)
    mixed = (top_left + low_right) - (top_right + low_left)
    bend = across * across + down * down + mixed * mixed
    tilt = (right - left) * (right - left) + (below - top) * (below - top)
    return bend / (bend + _numbers.GATE * tilt).clamp(min=1e-30)


def _lines(
    low: Tensor, p: Tensor, vectors: list[Tensor], area: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each cell's slopes, its offset, and its bounds. A cell has `area` pixels of the guide."""
    log_eps, gain, smoothing = [each.to(p.dtype).flatten() for each in vectors]
    is_usual = (p > -_numbers.MASKED) & (p < 1e15)
    is_off = highest((~is_usual).to(p.dtype)) > 0
    p = p.masked_fill(is_infinite(p), 0)
    steps, gaps = _steps(p).masked_fill(is_off[:, :, None], 0), _steps(low)
    gate = _gate(steps)
    steps, gaps = steps - steps.mean(2, keepdim=True), gaps - gaps.mean(2, keepdim=True)

    both = torch.cat([gaps.expand(p.size(0), -1, -1, -1, -1), steps], 1)
    sums = [(both * gaps[:, j : j + 1]).sum(2) for j in range(4)]
    slopes = torch.stack(solved(sums, 9 * log_eps[:4].clamp(-10, 80).exp()), 2)
    products, squares = torch.stack([row[:, 4:] for row in sums], 2), (steps * steps).sum(2)
    explained = (slopes * products).sum(2) / squares.clamp(min=1e-30)

    # Noisy cells, which the fit explains little of, move towards it. Exact ones do not.
    contrast = (gaps * gaps).sum(2).sum(1, keepdim=True)
    softness = (1 - 1 / area) * contrast / (contrast + 9 * _numbers.FLAT)
    noisiness = 1 - explained * explained
    miss = (slopes * gaps[:, None, :, 4]).sum(2) - steps[:, :, 4]
    value = p + smoothing * softness * gate * noisiness * miss

    gated = slopes * (gain * gate)[:, :, None]
    a = _mean(gated.flatten(1, 2), _numbers.OWN_WEIGHT).reshape(gated.shape)
    least, largest = torch.where(is_off, p, -highest(-p)), torch.where(is_off, p, highest(p))
    return a, value - (a * low[:, None]).sum(2), least, largest
