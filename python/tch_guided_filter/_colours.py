"""From an image of any bands to three standardised colours at the pretrained guide's pixels."""

import torch
from torch import Tensor

from . import _numbers
from ._arguments import Statistics
from ._functional import is_single, working
from ._grid import Grid, covered
from ._upsampling import standardised


def colours_of(image: Tensor, grid: Grid, statistics: Statistics | None) -> Tensor:
    """A pixel that is not finite counts as its band's mean."""
    is_known = image.abs() < float("inf")
    if statistics is None:
        mean, variance = _moments(_samples(image))
        # In a band of one value, any other is as far from the mean as any can be.
        is_flat = variance <= 0
        scale = variance.masked_fill(is_flat, 1).rsqrt().masked_fill(is_flat, 1e30)
        x = (image.masked_fill(~is_known, 0) - mean.to(image.dtype)) * scale.to(image.dtype)
        x = torch.where(is_flat, x.detach(), x)
    else:
        x = standardised(image.masked_fill(~is_known, 0), statistics)
    x = x.clamp(-_numbers.DEVIATIONS, _numbers.DEVIATIONS).masked_fill(~is_known, 0)
    return covered(_as_three(x), grid)


def _samples(image: Tensor) -> Tensor:
    """44 rows of 44 pixels, which lie alike from either end."""
    wide = working(is_single("double", image.dtype, image))
    odd = torch.arange(1, 44, 2, device=image.device)
    for dim in [2, 3]:
        places = torch.div(odd * image.size(dim), 88, rounding_mode="floor")
        image = image.index_select(dim, torch.cat([places, image.size(dim) - 1 - places.flip(0)]))
    return image.to(wide)


def _bulk(samples: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest value that each of 16 interleaved groups reaches."""
    ends = []
    for signed in [-samples, samples]:
        values = signed.masked_fill(~counts, float("-inf"))
        groups = values.reshape(values.size(0), values.size(1), 11, 4, 11, 4).amax([2, 4])
        ends.append(groups.amin([2, 3], keepdim=True))
    return -ends[0], ends[1]


def _moments(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the samples that are not outliers."""
    values = samples.detach()
    counts = values.abs() < float("inf")
    # A large area of one fill value is an end of the first bulk, so the second leaves it out.
    first = _bulk(values, counts)
    for low, high in [first, _bulk(values, (values > first[0]) & (values < first[1]))]:
        slack = _numbers.FENCE * (high - low)
        counts = counts & ~((high > low) & ((values < low - slack) | (values > high + slack)))
    count = counts.to(values.dtype).sum([2, 3], keepdim=True)
    # The sums are about one of the values, so the mean of equal ones is exact.
    origin = values.masked_fill(~counts, float("-inf")).amax([2, 3], keepdim=True)
    origin, count = origin.masked_fill(count == 0, 0), count.clamp(min=1)
    gaps = samples - origin
    gap = gaps.masked_fill(~counts, 0).sum([2, 3], keepdim=True) / count
    centred = (gaps - gap).masked_fill(~counts, 0)
    return origin + gap, (centred * centred).sum([2, 3], keepdim=True) / count


def _as_three(x: Tensor) -> Tensor:
    """Each is the mean of a third of the bands. Any left over, such as alpha, add to one each."""
    bands = x.unbind(1)
    if len(bands) == 3:
        return x
    each, colours = len(bands) // 3, []
    for colour in range(3):
        own = list(bands[colour * each : colour * each + max(each, 1)])
        left = max(3 * each, 1) + colour
        total = torch.stack(own + list(bands[left : left + 1])).sum(0)
        colours.append(total / len(own))
    return torch.stack(colours, 1)
