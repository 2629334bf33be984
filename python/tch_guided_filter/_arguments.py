"""The checks on the arguments of both kinds of `GuidedUpsampler`."""

import math
from typing import Any

import torch
from torch import Tensor

from . import _checks

Statistics = tuple[list[float], list[float]]


def checked(
    image: Tensor, coarse: Tensor, size: Any, extent: Any, statistics: Any
) -> tuple[list[int] | None, list[float] | None, Statistics | None]:
    """The arguments of the pretrained kind. It returns as `checked_options` does."""
    _check_any(image, coarse, size is not None or extent is not None)
    return checked_options(image, size, extent, statistics)


def _check_any(image: Tensor, coarse: Tensor, is_sized: bool) -> None:
    """The checks of the pretrained kind, which takes bytes, and any number of channels."""
    _checks.floats("coarse", coarse)
    _checks.tensor("image", image)
    is_bytes = image.dtype == torch.uint8
    _checks.floats("image", image.new_empty((), dtype=torch.float32) if is_bytes else image, coarse)
    if image.dim() != 4:
        raise _checks.shape(
            "image", image, "four dimensions, [N, 3, H, W]; add any with `unsqueeze`"
        )
    if coarse.dim() != 4:
        raise _checks.shape(
            "coarse",
            coarse,
            "shape [N, C, h, w]; for a ViT's tokens [N, h·w, C], drop the class token, and use "
            "`.transpose(1, 2).unflatten(2, (h, w))`",
        )
    if torch.jit.is_tracing():
        return
    (batch, colours, rows, columns), (samples, _, height, width) = image.shape, coarse.shape
    if height == 0 or width == 0:
        raise _checks.shape("coarse", coarse, "at least one row and column")
    # A compiler would have to make a guard of this.
    if not is_sized and not torch.compiler.is_compiling() and rows < height and columns < width:
        raise _checks.shape(
            "image",
            image,
            f"at least the height or the width of coarse, {list(coarse.shape)}; "
            "the image comes first, so swap the two",
        )
    if colours != 3 and colours != 1:
        needed = "1 or 3 channels, as [N, 3, H, W]; drop any alpha, or `permute` the channels"
        raise _checks.shape("image", image, needed)
    if rows == 0 or columns == 0 or (batch != samples and batch != 1):
        needed = f"pixels, and batch size 1 or that of coarse, {list(coarse.shape)}"
        raise _checks.shape("image", image, needed)


def checked_options(
    image: Tensor, size: Any, extent: Any, statistics: Any
) -> tuple[list[int] | None, list[float] | None, Statistics | None]:
    """Returns them in TorchScript's types."""
    if size is not None:
        is_traced = isinstance(size, tuple | list) and any(
            isinstance(each, torch.SymInt | Tensor) for each in size
        )
        size = list(size) if is_traced and len(size) == 2 else _checks.pair("size", size, 1)
    if extent is not None:
        given, extent = extent, _numbers("extent", extent)
        if len(extent) != 4 or not all(abs(each) < 1e9 for each in extent) or min(extent[2:]) <= 0:
            raise ValueError(
                f"extent is {given}, but must be a finite top and left, "
                "and a positive height and width"
            )
    if statistics is not None:
        given, colours = statistics, len(image.unbind(1))
        statistics = (
            [_numbers("statistics", each) for each in given]
            if isinstance(given, tuple | list)
            else []
        )
        fit = [
            len(each) in (1, colours) and all(abs(v) < math.inf for v in each)
            for each in statistics
        ]
        if fit != [True, True] or min(statistics[1]) <= 0:
            raise ValueError(
                f"statistics is {given}, but must be a finite mean and a positive deviation, "
                f"with 1 or {colours} numbers each"
            )
        statistics = statistics[0], statistics[1]
    return size, extent, statistics


def _numbers(name: str, given: Any) -> list[float]:
    values = given.reshape(-1).tolist() if hasattr(given, "reshape") else given
    try:
        return [float(each) for each in (values if isinstance(values, tuple | list) else [values])]
    except (TypeError, ValueError):
        raise TypeError(f"{name} holds {given!r}, but must hold numbers") from None
