"""The pretrained upsampler's fit. Its windows are small and its eps is large, so few ops do."""

import torch
from torch import Tensor
from torch.nn import functional


def _mean(x: Tensor) -> Tensor:
    return functional.avg_pool2d(x, 3, 1, 1, False, False)


def _summed(x: Tensor) -> Tensor:
    """A cell's own row and its own column count three times."""
    x = functional.avg_pool2d(x, [3, 1], [1, 1], [1, 0]) + x * (2 / 3)
    return functional.avg_pool2d(x, [1, 3], [1, 1], [0, 1]) + x * (2 / 3)


def averaged_fit(low: Tensor, p: Tensor, log_eps: Tensor) -> Tensor:
    """Each of the 4 slopes and then the offset, as channels, from the 3×3 windows around a cell.

    The offset holds 0.7 of their means. The caller adds the rest, from the cell's own value.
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
    return _summed(torch.cat(rows + [b], 1)) / _summed(torch.ones_like(low[:1, :1]))
