"""The steps in which the first pretrained formula differs. Stored layers and programs have it."""

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._arguments import Statistics
from ._functional import is_single, working
from ._grid import Grid, sample
from ._holes import holes_of
from ._plain import cleaned
from ._upsampling import lines, solved, standardised


def check(image: Tensor, detail: int | None) -> None:
    fix = "for a layer with the first pretrained formula; `reset_parameters` gives it today's"
    if detail is not None:
        raise ValueError(f"detail is {detail}, but must be left out {fix}")
    if not torch.jit.is_tracing() and image.size(1) not in (1, 3):
        raise _checks.shape("image", image, f"1 or 3 channels {fix}")


def colours_of(image: Tensor, grid: Grid, statistics: Statistics | None) -> Tensor:
    x = standardised(cleaned(image)[0], statistics)
    return sample(x, grid.guide_in_image).expand(-1, 3, -1, -1)


def lines_of(
    low: Tensor, p: Tensor, vectors: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each cell's slopes, its offset, and its bounds."""
    log_eps, gain, smoothing = vectors
    holes, wide = holes_of(p), working(is_single("double", low.dtype, low))
    fit = _averaged_fit(low.to(wide), holes.filled.to(wide), log_eps.to(wide))
    a, b = lines(fit, low, holes.filled, gain, smoothing)
    return a, b, holes.least, holes.largest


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
    means = _mean(both)
    rows = [_mean(both * both[:, j : j + 1]) - means * means[:, j : j + 1] for j in range(4)]
    rows = solved(rows, log_eps.clamp(-10, 80).exp())
    b = means[:, 4:] * 0.7
    for j in range(4):
        b = b - rows[j] * means[:, j : j + 1]
    total = _summed(torch.ones_like(low[:1, :1]))
    return torch.cat([_summed(torch.cat(rows, 1)) / total, _summed(b) / total + 0.3 * p], 1)
