"""The guided filter with kornia's arguments and conventions."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from . import _checks
from ._checks import Backend, Precision, Size
from ._dispatch import run
from ._functional import applying, fitting, own_eps, promoted, split_eps, stage
from ._plain import Task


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

    It is fastest with "reflect", "symmetric" or "shrink", and sides that are odd after subsampling.

    Args:
        guidance: `[N or 1, G, H, W]`. Each channel of the input is fitted to all `G`.
        input: `[N, C, H, W]`. Integer images are converted to float32, on their own scale.
        kernel_size: the side of a window, or its height and width.
        eps: in squared units of the guidance. A tensor has one element, or one for each sample.
        border_type: "reflect", "constant", "replicate" or "circular". With odd sides, also
            "symmetric" or "shrink".
        subsample: fits on every so many pixels, which is faster.
        separable: has no effect on the result, and is ignored.
        precision, backend: as for `BoxFilter`.

    Returns:
        `[N, C, H, W]`
    """
    return _blur(
        guidance, input, kernel_size, eps, border_type, subsample, separable, precision, backend
    )


class GuidedBlur(nn.Module):
    """`guided_blur` with its arguments stored, as `kornia.filters.GuidedBlur` has them."""

    def __init__(
        self,
        kernel_size: Size,
        eps: float | Tensor,
        border_type: str = "reflect",
        subsample: int = 1,
        separable: bool = False,
        *,
        precision: Precision = "double",
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.kernel_size, self.eps, self.border_type = (
            kernel_size,
            _checks.first_eps(eps),
            border_type,
        )
        self.subsample, self.separable = _checks.whole("subsample", subsample, 1), separable
        self.precision, self.backend = precision, backend

    def forward(self, guidance: Tensor, input: Tensor) -> Tensor:
        """Takes `[N or 1, G, H, W]` and `[N, C, H, W]`, and returns the second shape."""
        return _blur(
            guidance,
            input,
            self.kernel_size,
            own_eps(self.eps),
            self.border_type,
            self.subsample,
            False,
            self.precision,
            self.backend,
        )

    def extra_repr(self) -> str:
        names = "kernel_size", "eps", "border_type", "subsample", "separable"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


def _blur(
    guidance: Tensor,
    input: Tensor,
    kernel_size: int | tuple[int, int] | list[int],
    eps: int | float | Tensor,
    border_type: str = "reflect",
    subsample: int = 1,
    separable: bool = False,
    precision: str = "double",
    backend: str = "auto",
) -> Tensor:
    if not torch.jit.is_scripting():
        _check_images(guidance, input)
        kernel_size = _checks.pair("kernel_size", kernel_size, 1)
        subsample = _checks.whole("subsample", subsample, 1)
    if isinstance(kernel_size, int):
        sides = [kernel_size, kernel_size]
    elif isinstance(kernel_size, list):
        sides = kernel_size
    else:
        sides = [kernel_size[0], kernel_size[1]]
    sides = [(side - 1) // subsample + 1 for side in sides]
    is_own_guide = guidance is input
    guidance = guidance if guidance.is_floating_point() else guidance.float()
    input = guidance if is_own_guide else input if input.is_floating_point() else input.float()
    is_odd = sides[0] % 2 == 1 and sides[1] % 2 == 1
    is_built_in = is_odd and border_type in ["reflect", "symmetric", "shrink"]

    guide = _subsampled(guidance, subsample)
    low = guide if is_own_guide else _subsampled(input, subsample)
    if not torch.jit.is_scripting():
        _checks.image("input", input)
        _checks.image("guidance", guidance, input)
        if not is_built_in:
            _check_padding(low, sides, border_type, eps)
    eps_map, fixed = split_eps(eps)
    eps_map = None if eps_map is None else eps_map.reshape(-1, 1, 1, 1)
    options = "joint", border_type if is_built_in else "shrink", precision, backend
    task, eps_map = fitting(
        guidance, input, None, eps_map, fixed, promoted(input, guidance), sides, options
    )
    if is_built_in and subsample == 1:
        return run(task, backend, guidance, input, eps_map)
    if is_built_in:
        maps = run(stage(task, "averaged", sides, border_type), backend, guide, low, eps_map)
    else:
        if not torch.jit.is_scripting():
            if is_odd and subsample == 1 and _is_large(input, sides):
                return _with_new_margins(task, backend, guidance, input, eps_map, border_type)
        maps = _averaged(task, backend, guide, low, eps_map, border_type)
    return run(applying(task, False), backend, guidance, maps)


vars(guided_blur)["__prepare_scriptable__"] = lambda: _blur
torch.fx.wrap("_blur")
torch.fx.wrap("own_eps")


def _averaged(
    task: Task, backend: str, guide: Tensor, input: Tensor, eps: Tensor | None, border: str
) -> Tensor:
    """Each of the two stages pads its own input, and keeps the windows that lie within that."""
    sides, is_own_guide = task.sides, guide is input
    guide = _padded(guide, sides, border)
    padded = guide if is_own_guide else _padded(input, sides, border)
    maps = run(stage(task, "coefficients", sides, "shrink"), backend, guide, padded, eps)
    maps = _padded(_cropped(maps, sides, input), sides, border)
    return _cropped(run(stage(task, "mean", sides, "shrink"), backend, None, maps), sides, input)


def _is_large(image: Tensor, sides: list[int]) -> bool:
    """Whether padding it costs more than filtering its margins again."""
    return (
        _checks.is_readable(image)
        and image.numel() >= 1 << 18
        and all(size >= 16 * side for size, side in zip(image.shape[2:], sides, strict=True))
    )


def _with_new_margins(
    task: Task, backend: str, guide: Tensor, input: Tensor, eps: Tensor | None, border: str
) -> Tensor:
    """Filters with no padding, and then replaces the outputs that the border reaches."""
    output, apply = run(task, backend, guide, input, eps), applying(task, False)
    for dim, side in enumerate(task.sides, 2):
        # The two stages together reach one side. Both ends form one thin image.
        ends = torch.arange(4 * side)
        ends[2 * side :] += input.size(dim) - 4 * side
        kept = torch.cat([torch.arange(side), torch.arange(3 * side, 4 * side)])
        thin = guide.index_select(dim, ends)
        maps = _averaged(task, backend, thin, input.index_select(dim, ends), eps, border)
        output.index_copy_(dim, ends[kept], run(apply, backend, thin, maps).index_select(dim, kept))
    return output


def _padded(x: Tensor, sides: list[int], border: str) -> Tensor:
    rows, columns = sides
    # torch 2.4 cannot pad half precision on the CPU.
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    return functional.pad(x, [(columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2], border)


def _cropped(x: Tensor, sides: list[int], like: Tensor) -> Tensor:
    return x.narrow(2, (sides[0] - 1) // 2, like.size(2)).narrow(
        3, (sides[1] - 1) // 2, like.size(3)
    )


def _subsampled(image: Tensor, step: int) -> Tensor:
    """The pixels that kornia keeps: the first of each cell, with the cells spread evenly."""
    if step == 1:
        return image
    if not torch.jit.is_scripting():
        if _checks.is_readable(image) and image.size(2) % step == 0 and image.size(3) % step == 0:
            return image[:, :, ::step, ::step]
    for dim in [2, 3]:
        size = image.size(dim)
        cells = size // step
        if not torch.jit.is_tracing() and cells == 0:
            cells = 1
        twice_centres = torch.arange(1, 2 * cells, 2, device=image.device) * size // cells
        image = image.index_select(dim, ((twice_centres - step + 1) // 2).clamp(min=0))
    return image


def _check_images(guidance: Tensor, input: Tensor) -> None:
    """Before subsampling, which would hide a difference of size."""
    _checks.tensor("guidance", guidance)
    _checks.tensor("input", input)
    if guidance.is_complex() or input.is_complex():
        raise TypeError("guidance and input must be real, but one is complex")
    if torch.jit.is_tracing():
        return
    given = guidance.shape, input.shape
    if (
        input.dim() != 4
        or given[0][2:] != given[1][2:]
        or (given[0][0] != given[1][0] and given[0][0] != 1)
    ):
        raise ValueError(
            f"guidance has shape {list(given[0])} and input {list(given[1])}, "
            "but they must be [N or 1, G, H, W] and [N, C, H, W]"
        )
    if any(size == 0 for size in (*given[0][1:], *given[1][1:])):
        raise ValueError("guidance and input must have at least one channel, row and column")


def _check_padding(low: Tensor, sides: list[int], border: str, eps: object) -> None:
    if border not in ("reflect", "constant", "replicate", "circular"):
        raise ValueError(
            f"border_type is {border!r}, but must be 'reflect', 'constant', 'replicate' or "
            "'circular', or with odd window sides 'symmetric' or 'shrink'"
        )
    if torch.jit.is_tracing():
        return
    if isinstance(eps, Tensor) and eps.numel() != 1 and eps.numel() != low.size(0):
        raise ValueError(f"eps has {eps.numel()} elements, but must have 1, or 1 for each sample")
    fits = all(side // 2 < size for side, size in zip(sides, low.shape[2:], strict=True))
    if border in ("reflect", "circular") and not fits:
        raise ValueError(f"the window is {sides}, but half of it must be smaller than the image")
