"""The pretrained upsampler in plain ops, on either side of its guide's network."""

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._arguments import Statistics, checked
from ._functional import applied, is_channels_last, is_single, working
from ._grid import Grid, grid_of, sample
from ._holes import holes_of, put_back
from ._plain import cleaned, stored
from ._upsampling import cell_means, guide_of, lines, standardised
from ._windows import is_for_onnx


def prepared(
    image: Tensor,
    coarse: Tensor,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
) -> tuple[Tensor, Grid]:
    """The standardised image on the guide's pixels, and where those lie."""
    if not torch.jit.is_scripting():
        size, extent, statistics = checked(image, coarse, size, extent, statistics)
    x = cleaned(image.to(torch.promote_types(coarse.dtype, torch.float32)))[0]
    grid = grid_of(image, coarse, size, extent, corners, True)
    return sample(standardised(x, statistics), grid.guide_in_image).expand(-1, 3, -1, -1), grid


def guides(
    standard: Tensor, learned: Tensor, coarse: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    """The guide, and its mean over each cell."""
    guide = guide_of(standard, learned)
    if not is_for_onnx():
        return guide, cell_means(guide, coarse, backend)
    rows, columns = coarse.size(2), coarse.size(3)
    cells = guide.reshape(-1, 4, rows, guide.size(2) // rows, columns, guide.size(3) // columns)
    return guide, cells.mean(3).mean(4)


def upsampled(
    grid: Grid, both: tuple[Tensor, Tensor], coarse: Tensor, vectors: list[Tensor], backend: str
) -> Tensor:
    """`both` are the `guides`, and `vectors` are `log_eps`, `gain` and `smoothing`."""
    if not torch.jit.is_scripting():
        _checks.choices(backend=backend)
    (guide, low), (log_eps, gain, smoothing) = both, vectors
    if not torch.jit.is_tracing() and coarse.size(1) == 0:
        return sample(coarse, grid.output_in_cells) + low[:0].sum().to(coarse.dtype)
    holes, wide = holes_of(coarse.to(low.dtype)), working(is_single("double", low.dtype, low))
    fit = _averaged_fit(low.to(wide), holes.filled.to(wide), log_eps.to(wide)[:, None, None])
    a, b = lines(fit, low, holes.filled, gain, smoothing)
    q = applied(a, b, guide, False, backend, low, low.dtype)
    q = _clamped(
        q, sample(holes.least, grid.guide_in_cells), sample(holes.largest, grid.guide_in_cells)
    )
    output = put_back(holes, sample(q, grid.output_in_guide), grid.output_in_cells)
    return stored(output.to(coarse.dtype), is_channels_last(coarse))


def _clamped(q: Tensor, least: Tensor, largest: Tensor) -> Tensor:
    if is_for_onnx():
        return torch.minimum(torch.maximum(q, least), largest)
    # Those would share the gradient out where two are equal.
    return torch.where(q < least, least, torch.where(q > largest, largest, q))


def _mean(x: Tensor) -> Tensor:
    return functional.avg_pool2d(x, 3, 1, 1, False, False)


def _summed(x: Tensor) -> Tensor:
    """A cell's own row and its own column count three times."""
    x = functional.avg_pool2d(x, [3, 1], [1, 1], [1, 0]) + x * (2 / 3)
    return functional.avg_pool2d(x, [1, 3], [1, 1], [0, 1]) + x * (2 / 3)


def _averaged_fit(low: Tensor, p: Tensor, log_eps: Tensor) -> Tensor:
    """Each of the 4 slopes and then the offset, as channels, from the 3×3 windows around a cell.

    The offset holds 0.7 of their means, and the rest is the cell's own value.
    The windows are small and eps is large, so few ops do.
    """
    both = torch.cat([low.expand(p.size(0), -1, -1, -1), p], 1)
    means, eps = _mean(both), log_eps.clamp(-10, 80).exp()
    # A row has a feature's covariance with the features and the map. Each step ends a column.
    rows = [_mean(both * both[:, j : j + 1]) - means * means[:, j : j + 1] for j in range(4)]
    for k in range(4):
        pivot = rows[k][:, 1:] / (rows[k][:, :1] + eps[k])
        rows = [pivot if j == k else rows[j][:, 1:] - rows[j][:, :1] * pivot for j in range(4)]
    b = means[:, 4:] * 0.7
    for j in range(4):
        b = b - rows[j] * means[:, j : j + 1]
    total = _summed(torch.ones_like(low[:1, :1]))
    return torch.cat([_summed(torch.cat(rows, 1)) / total, _summed(b) / total + 0.3 * p], 1)
