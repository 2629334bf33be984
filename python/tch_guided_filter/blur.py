"""The guided filter with kornia's arguments and conventions."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ._operators import (
    Backend,
    Precision,
    Size,
    pair,
    promoted,
    require_tensors,
    run,
    split_eps,
    stored_like,
    whole,
)
from .upsampler import apply_coefficients

_FUSED_BORDERS = ("reflect", "symmetric", "shrink")
_PADDED_BORDERS = ("reflect", "constant", "replicate", "circular")


def guided_blur(
    guidance: Tensor,
    input: Tensor,
    kernel_size: Size,
    eps: float | Tensor,
    border_type: str = "reflect",
    subsample: int = 1,
    separable: bool = False,
    *,
    precision: Precision = "double",
    backend: Backend = "auto",
) -> Tensor:
    """Smooths `input` while keeping the edges of `guidance`, as `kornia.filters.guided_blur` does.

    The fused kernels take windows with odd sides, after subsampling, and the first three borders.
    Anything else is computed from plain ops, at about kornia's speed and accuracy.

    Args:
        guidance: `[N or 1, G, H, W]`. Each channel of the input is fitted to all `G`.
        input: `[N, C, H, W]`. Integer images are converted to float32, on their own scale.
        kernel_size: the side of a window, or its height and width.
        eps: in squared units of the guidance. A tensor has one element, or one for each sample.
        border_type: "reflect", "symmetric", "shrink", "constant", "replicate" or "circular".
        subsample: fits on every so many pixels, which is faster.
        separable: has no effect on the result, and is ignored.
        precision, backend: as for `BoxFilter`.

    Returns:
        `[N, C, H, W]`
    """
    guidance, input = _images(guidance, input)
    step = whole("subsample", subsample, 1)
    sides = [(side - 1) // step + 1 for side in pair("kernel_size", kernel_size, 1)]
    eps_map, eps = split_eps(eps.reshape(-1, 1, 1, 1) if isinstance(eps, Tensor) else eps)
    low = [_subsampled(guidance, step), _subsampled(input, step)]

    if sides[0] % 2 and sides[1] % 2 and border_type in _FUSED_BORDERS:
        radius = [side // 2 for side in sides]
        fit = None, eps_map, eps, "joint", radius, border_type, str(precision), str(backend)
        if step == 1:
            return run("guided_filter", guidance, input, *fit, 1)
        return run(
            "fast_guided_filter", low[0], stored_like(input, low[1]), guidance, *fit, True, False
        )
    if border_type not in _PADDED_BORDERS:
        raise ValueError(
            f"border_type is {border_type!r}, but must be one of {_PADDED_BORDERS}, "
            f"or with odd window sides one of {_FUSED_BORDERS}"
        )
    if not 0 < eps < math.inf:
        raise ValueError(f"eps is {eps}, but must be positive and finite")
    if eps_map is not None and eps_map.numel() not in (1, input.shape[0]):
        raise ValueError(
            f"eps has {eps_map.numel()} elements, but must have 1, or 1 for each sample"
        )
    fits = all(side // 2 < size for side, size in zip(sides, low[1].shape[2:], strict=True))
    if border_type in ("reflect", "circular") and not fits:
        raise ValueError(
            f"kernel_size is {kernel_size}, but half of it must be smaller than the image"
        )
    with torch.autocast(input.device.type, enabled=False):
        a, b = _plain_fit(low[0], low[1], sides, eps if eps_map is None else eps_map, border_type)
    return apply_coefficients(a, stored_like(input, b), guidance).to(input.dtype)


def _images(guidance: Tensor, input: Tensor) -> tuple[Tensor, Tensor]:
    """Checks them, since subsampling would hide a difference of size, and makes them floating."""
    require_tensors(guidance=guidance, input=input)
    given = guidance.shape, input.shape
    if input.dim() != 4 or given[0][2:] != given[1][2:] or given[0][0] not in (1, given[1][0]):
        raise ValueError(
            f"guidance has shape {list(given[0])} and input {list(given[1])}, "
            "but they must be [N or 1, G, H, W] and [N, C, H, W]"
        )
    if 0 in (*given[0][1:], *given[1][1:]):
        raise ValueError("guidance and input must have at least one channel, row and column")
    if guidance.is_complex() or input.is_complex():
        raise TypeError("guidance and input must be real, but one is complex")
    guidance, input = (x if x.is_floating_point() else x.float() for x in (guidance, input))
    return guidance, promoted(input, guidance)


def _subsampled(image: Tensor, step: int) -> Tensor:
    """The pixels that kornia keeps: the first of each cell, with the cells spread evenly."""
    for dim in (2, 3) if step > 1 else ():
        size = image.shape[dim]
        cells = max(size // step, 1)
        twice_centres = torch.arange(1, 2 * cells, 2, device=image.device) * size // cells
        image = image.index_select(dim, ((twice_centres - step + 1) // 2).clamp(0, size - 1))
    return image


def _plain_fit(
    guide: Tensor, input: Tensor, sides: list[int], eps: float | Tensor, border: str
) -> tuple[Tensor, Tensor]:
    """The averaged `a` and `b`, for the windows that the kernels do not have."""
    margins = [margin for side in sides[::-1] for margin in ((side - 1) // 2, side // 2)]

    def mean(maps: Tensor) -> Tensor:
        padded = functional.pad(maps.flatten(1, -3), margins, border)
        rows = functional.avg_pool2d(padded, (1, sides[1]), 1)
        return functional.avg_pool2d(rows, (sides[0], 1), 1).reshape(maps.shape)

    # As [N, 1, G, h, w] and [N, C, 1, h, w], whose product has every pair of channels.
    wide = torch.promote_types(input.dtype, torch.float32)
    i, p = guide.to(wide).unsqueeze(1), input.to(wide).unsqueeze(2)
    mean_i, mean_p = mean(i), mean(p)
    var_i = mean(i * i.transpose(1, 2)) - mean_i * mean_i.transpose(1, 2)
    cov_ip = mean(i * p) - mean_i * mean_p
    identity = torch.eye(guide.shape[1], dtype=wide, device=guide.device)
    ridge = (eps[..., None].to(wide) if isinstance(eps, Tensor) else eps) * identity
    a = torch.linalg.solve(var_i.permute(0, 3, 4, 1, 2) + ridge, cov_ip.permute(0, 3, 4, 2, 1))
    a = a.permute(0, 4, 3, 1, 2)
    return mean(a), mean(mean_p[:, :, 0] - (a * mean_i).sum(2))
