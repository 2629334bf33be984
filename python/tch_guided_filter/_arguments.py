"""The checks on the arguments of both kinds of `GuidedUpsampler`."""

import math
from typing import Any

import torch
from torch import Tensor

from . import _checks

Statistics = tuple[list[float], list[float]]


def checked(
    image: Tensor, coarse: Tensor, size: Any, extent: Any, statistics: Any, detail: Any
) -> tuple[list[int] | None, list[float] | None, Statistics | None, int | None]:
    """The arguments of the pretrained kind. It returns the options in TorchScript's types."""
    _check_kinds(image, coarse)
    if image.dim() != 4 or coarse.dim() != 4:
        raise _wrong_dimensions(image, coarse)
    if not torch.jit.is_tracing():
        _check_sizes(image, coarse, size is not None or extent is not None)
    detail = None if detail is None else _checks.whole("detail", detail, 1)
    return *checked_options(image, size, extent, statistics), detail


def _check_kinds(image: Tensor, coarse: Tensor) -> None:
    _checks.tensor("image", image)
    _checks.tensor("coarse", coarse)
    if not coarse.is_floating_point() and not coarse.is_complex():
        raise TypeError(
            f"coarse has dtype {coarse.dtype}, but must be floating-point, and come after the "
            "image. Class numbers must not be blended: give `guided_argmax` their logits, or their "
            "`one_hot` masks as channels. Convert a mask or depth with `.to(torch.float32)`"
        )
    _checks.floats("coarse", coarse)
    is_whole = not image.is_floating_point() and not image.is_complex()
    _checks.floats("image", image.new_empty((), dtype=torch.float32) if is_whole else image, coarse)


def _wrong_dimensions(image: Tensor, coarse: Tensor) -> Exception:
    name, x = ("image", image) if image.dim() != 4 else ("coarse", coarse)
    fix = "add those that it lacks with `unsqueeze`"
    if x.dim() > 4:
        fix = "fold a clip's frames into the batch: [N, T, C, H, W] with `flatten(0, 1)`"
    elif x is coarse and x.dim() == 3:
        fix = "give masks [N, h, w] their channel with `unsqueeze(1)`"
        shape = coarse.size(1) * image.size(3) / max(coarse.size(2) * image.size(2), 1)
        if coarse.size(1) != coarse.size(2) and not 0.8 < shape < 1.25:
            fix += (
                ". For a ViT's tokens [N, h·w, C], drop the class token, and use "
                "`.transpose(1, 2).unflatten(2, (h, w))`"
            )
    return _checks.shape(name, x, f"four dimensions, [N, C, H, W]; {fix}")


def _check_sizes(image: Tensor, coarse: Tensor, is_sized: bool) -> None:
    (batch, bands, rows, columns), (samples, channels, height, width) = image.shape, coarse.shape
    if height == 0 or width == 0:
        raise _checks.shape("coarse", coarse, "at least one row and column")
    if bands == 0 or rows == 0 or columns == 0 or (batch != samples and batch != 1):
        needed = f"bands and pixels, and batch size 1 or that of coarse, {list(coarse.shape)}"
        raise _checks.shape("image", image, needed)
    # A compiler would have to make guards of these.
    if is_sized or torch.compiler.is_compiling() or bands in (1, 3, 4):
        return
    if channels == 3 and rows < height and columns < width:
        needed = "the photograph's, and coarse looks like that; swap the two, or give a size"
        raise _checks.shape("image", image, needed)
    if columns <= 4 < bands:
        needed = "its bands first, as [N, 3, H, W]; use `permute(0, 3, 1, 2)`, or give a size"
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
