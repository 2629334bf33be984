"""The upsampler that starts at random, on either side of its guide's network."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._arguments import Statistics, checked_options
from ._dispatch import run
from ._functional import applied, is_channels_last, is_single, working
from ._grid import Grid, grid_of, sample
from ._holes import holes_of, put_back, values_of
from ._plain import Task, cleaned, stored
from ._upsampling import cell_means, guide_of, lines, standardised


class Prepared(NamedTuple):
    """An image, ready for the guide's network."""

    standard: Tensor
    # Above 0 where it was not finite.
    bad: Tensor
    grid: Grid
    # Otherwise the guide and the output have the image's own pixels.
    is_placed: bool


def prepared(
    image: Tensor,
    coarse: Tensor,
    colours: int,
    channels: int,
    size: list[int] | None,
    extent: list[float] | None,
    corners: bool,
    statistics: Statistics | None,
    detail: int | None = None,
) -> Prepared:
    if not torch.jit.is_scripting():
        if detail is not None:
            raise ValueError(
                f"detail is {detail}, but must be left out: this kind's guide has every pixel"
            )
        _checks.image("coarse", coarse)
        _checks.channels("coarse", coarse, channels)
        _checks.image("image", image, coarse)
        _checks.channels("image", image, colours)
        size, extent, statistics = checked_options(image, size, extent, statistics)
    # A NaN would reach every parameter's gradient, so it is taken out here.
    x, bad = cleaned(image.to(torch.promote_types(coarse.dtype, torch.float32)))
    x, bad = standardised(x, statistics), bad.any(1, keepdim=True).to(torch.float32)
    grid = grid_of(image, coarse, size, extent, corners, "full", None)
    if size is None and extent is None and not corners:
        return Prepared(x, bad, grid, False)
    return Prepared(sample(x, grid.guide_in_image), sample(bad, grid.guide_in_image), grid, True)


def upsampled(
    image: Prepared,
    learned: Tensor,
    coarse: Tensor,
    log_eps: Tensor,
    gain: Tensor,
    smoothing: Tensor,
    backend: str,
) -> Tensor:
    if not torch.jit.is_scripting():
        _checks.choices(backend=backend)
    guide = guide_of(image.standard, learned)
    low, p = cell_means(guide, coarse, backend), coarse.to(guide.dtype)
    holes = values_of(p)
    if holes is not None:
        p = holes_of(p).filled
    single = is_single("double", low.dtype, low)
    fit = Task("averaged", [3, 3], working(single), False, single, "shrink", 1.0, True)
    # Within these bounds `exp` gives neither zero nor infinity in float32.
    eps = log_eps.to(low.dtype).clamp(-80, 80).exp()[None, :, None, None]
    a, b = lines(run(fit, backend, low, p, eps), low, p, gain, smoothing)
    spoiled = functional.max_pool2d(cell_means(image.bad, coarse, backend), 5, 1, 2) > 0
    b = b.masked_fill(spoiled, float("nan"))
    if image.is_placed:
        output = applied(a, b, guide, False, backend, low, low.dtype)
        output = sample(output, image.grid.output_in_guide)
    else:
        output = applied(a, b, guide, False, backend, coarse, coarse.dtype)
    output = put_back(holes, output, image.grid.output_in_cells)
    return stored(output.to(coarse.dtype), is_channels_last(coarse))
