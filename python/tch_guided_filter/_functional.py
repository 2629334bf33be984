"""The filters, as chains of primitives. TorchScript compiles all of this but the checks."""

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._dispatch import run
from ._plain import Task, cleaned, stored
from ._windows import is_for_onnx, sums


def is_channels_last(x: Tensor) -> bool:
    return not torch.jit.is_tracing() and x.stride(1) == 1 and x.size(1) > 1


def promoted(input: Tensor, guide: Tensor) -> torch.dtype:
    return (
        input.dtype if input.dtype == guide.dtype else torch.promote_types(input.dtype, guide.dtype)
    )


def working(single: bool) -> torch.dtype:
    return torch.float32 if single else torch.float64


def is_single(precision: str, dtype: torch.dtype, input: Tensor) -> bool:
    """Whether sums are formed in float32, for an output of `dtype`."""
    if not (input.is_cpu or input.is_cuda or input.is_meta):
        return input.device.type in ["mps", "xla"] or (
            precision == "single" and dtype != torch.float64
        )
    return dtype != torch.float64 and (precision == "single" or is_for_onnx())


def _positive(eps: Tensor) -> Tensor:
    """A learned eps counts by its magnitude. Beyond a plain bound it would get no gradient."""
    return eps.to(torch.promote_types(eps.dtype, torch.float32)).abs().clamp(min=1e-30)


def own_eps(eps: int | float | Tensor) -> int | float | Tensor:
    """A layer's eps, which training may have taken to 0 or below."""
    if isinstance(eps, Tensor):
        return _positive(eps)
    return eps


def split_eps(eps: int | float | Tensor) -> tuple[Tensor | None, float]:
    """A map of eps and a number, of which the first counts if it is there."""
    if isinstance(eps, Tensor):
        if not torch.jit.is_scripting():
            eps = _positive(eps) if isinstance(eps, torch.nn.Parameter) else eps
        return eps, 1.0
    if not torch.jit.is_scripting():
        return None, _checks.number(eps)
    return None, float(eps) if isinstance(eps, int) else eps


def sides_of(radius: list[int]) -> list[int]:
    return [2 * radius[0] + 1, 2 * radius[1] + 1]


def box_filter(
    input: Tensor, mean: bool, radius: list[int], border: str, precision: str, backend: str
) -> Tensor:
    is_whole = not input.is_floating_point() if isinstance(input, Tensor) else False
    if not torch.jit.is_scripting():
        _checks.choices(border=border, precision=precision, backend=backend)
        is_whole = is_whole and input.dtype in _checks.INTEGERS
        _checks.image(
            "input", input.new_empty(()).float().expand(input.shape) if is_whole else input
        )
    if is_whole:
        if not mean:
            return sums(input.long(), sides_of(radius), border).clone()
        input = input.float()
    if radius == [0, 0]:
        return input * 1
    single = is_single(precision, input.dtype, input)
    task = Task(
        "mean" if mean else "sum",
        sides_of(radius),
        input.dtype,
        is_channels_last(input),
        single,
        border,
    )
    return run(task, backend, None, input)


def fitting(
    guide: Tensor,
    input: Tensor,
    weights: Tensor | None,
    eps_map: Tensor | None,
    eps: float,
    dtype: torch.dtype,
    sides: list[int],
    options: tuple[str, str, str, str],
) -> tuple[Task, Tensor | None]:
    """The task of a filter whose output has `dtype`, and its map of eps in four dimensions."""
    mode, border, precision, backend = options
    single = is_single(precision, dtype, input)
    if not torch.jit.is_scripting():
        _checks.choices(mode=mode, border=border, precision=precision, backend=backend)
        _checks.extras(guide, input, weights, eps_map, mode == "joint")
        eps = _checks.number(eps)
        if eps_map is None and torch.compiler.is_compiling() and _varies(eps):
            eps_map, eps = input.new_ones((), dtype=working(single)) * eps, 1.0
        if single and input.is_cpu and backend == "auto" and not is_for_onnx():
            # In float32 the CPU's kernels know a variance to 1e-7, which a small eps would expose.
            is_known = eps_map is not None and _checks.is_readable(eps_map)
            least = eps if eps_map is None else eps_map.min().item() if is_known else 0.0
            single = least >= 0.999999e-5
    if eps_map is not None and eps_map.dim() != 4:
        eps_map = eps_map.reshape([1] * (4 - eps_map.dim()) + list(eps_map.shape[-4:]))
    centred = (
        single and is_for_onnx() and precision == "double" and (eps_map is not None or eps < 1e-3)
    )
    task = Task(
        "filter",
        sides,
        dtype,
        is_channels_last(input),
        single,
        border,
        eps,
        mode == "joint",
        weights is not None,
        False,
        centred,
    )
    return task, eps_map


def _varies(eps: float) -> bool:
    """Whether the compiler has made it a variable, which an operator's number cannot be."""
    has_static_value = getattr(torch.fx.experimental.symbolic_shapes, "has_static_value", None)
    return has_static_value is not None and not has_static_value(eps)


def stage(task: Task, name: str, sides: list[int], border: str) -> Task:
    """A primitive before the last, whose output is planar and of the working dtype."""
    return Task(
        name,
        sides,
        working(task.single),
        False,
        task.single,
        border,
        task.eps,
        task.joint,
        task.weighted,
        False,
        task.centred,
    )


def applying(task: Task, corners: bool) -> Task:
    """The upsampling that gives the output of `task`."""
    return Task(
        "upsample",
        [1, 1],
        task.dtype,
        task.channels_last,
        task.single,
        "shrink",
        1.0,
        task.joint,
        task.weighted,
        bool(corners),
    )


def guided_filter(
    guide: Tensor,
    input: Tensor,
    weights: Tensor | None,
    eps_map: Tensor | None,
    eps: float,
    mode: str,
    radius: list[int],
    border: str,
    precision: str,
    backend: str,
    subsample: int,
) -> Tensor:
    if not torch.jit.is_scripting():
        _checks.image("input", input)
        _checks.image("guide", guide, input, aligned=True)
        _checks.whole("subsample", subsample, 1)
    options = mode, border, precision, backend
    task, eps_map = fitting(
        guide, input, weights, eps_map, eps, promoted(input, guide), sides_of(radius), options
    )
    if radius == [0, 0]:
        return _unfiltered(task, guide, input, eps_map, weights)
    if subsample == 1:
        return run(task, backend, guide, input, eps_map, weights)

    steps = [subsample if r > 0 else 1 for r in radius]
    size = [(input.size(2 + axis) + steps[axis] - 1) // steps[axis] for axis in [0, 1]]
    radius = [max((2 * r + subsample) // (2 * subsample), min(r, 1)) for r in radius]
    shrink = stage(task, "shrink", size, "shrink")
    low_weights = None if weights is None else run(shrink, backend, None, weights)
    low_guide = _shrunk(shrink, backend, guide, weights, low_weights)
    low_input = (
        low_guide if input is guide else _shrunk(shrink, backend, input, weights, low_weights)
    )
    if eps_map is not None and (eps_map.size(2) > 1 or eps_map.size(3) > 1):
        own = [size[axis] if eps_map.size(2 + axis) > 1 else 1 for axis in [0, 1]]
        eps_map = run(stage(task, "shrink", own, "shrink"), backend, None, eps_map)
    fit = stage(task, "averaged", sides_of(radius), border)
    maps = run(fit, backend, low_guide, low_input, eps_map, low_weights)
    return run(applying(task, False), backend, guide, maps)


def _shrunk(
    task: Task, backend: str, x: Tensor, weights: Tensor | None, low: Tensor | None
) -> Tensor:
    if weights is None or low is None:
        return run(task, backend, None, x)
    # Shrinking is one more mean, so it is weighted too.
    x, bad = cleaned(x)
    weighted = (x.to(task.dtype) * weights).masked_fill(bad & (weights != 0), float("nan"))
    # A NaN would reach the weights' gradient through the division.
    totals, spoiled = cleaned(run(task, backend, None, weighted))
    return (totals / low.masked_fill(low == 0, 1)).masked_fill(spoiled, float("nan"))


def _unfiltered(
    task: Task, guide: Tensor, input: Tensor, eps: Tensor | None, weights: Tensor | None
) -> Tensor:
    """What windows of one pixel come to: the input, where it has weight."""
    if not torch.jit.is_scripting():
        _checks.operands(guide, input, eps, weights, task.joint)
    output = (input * 1 if weights is None else input.masked_fill(weights == 0, 0)).to(task.dtype)
    for other in [guide, eps, weights]:
        # A rank of a distributed run waits for every gradient, so the others get one of zero.
        if other is not None and not is_for_onnx():
            output = output + other[:0].sum().to(task.dtype)
    return stored(output, task.channels_last)


def fast_guided_filter(
    low_guide: Tensor,
    low_input: Tensor,
    guide: Tensor,
    weights: Tensor | None,
    eps_map: Tensor | None,
    eps: float,
    mode: str,
    radius: list[int],
    border: str,
    precision: str,
    backend: str,
    averaged: bool,
    align_corners: bool,
) -> Tensor:
    if not torch.jit.is_scripting():
        _checks.image("low_input", low_input)
        _checks.image("low_guide", low_guide, low_input, aligned=True)
        _checks.image("guide", guide, low_input)
        if not torch.jit.is_tracing() and guide.size(1) != low_guide.size(1):
            raise _checks.shape(
                "guide", guide, f"as many channels as low_guide, {list(low_guide.shape)}"
            )
    dtype = torch.promote_types(promoted(low_input, low_guide), guide.dtype)
    options = mode, border, precision, backend
    task, eps_map = fitting(
        low_guide, low_input, weights, eps_map, eps, dtype, sides_of(radius), options
    )
    fit = stage(task, "averaged" if averaged else "coefficients", task.sides, border)
    maps = run(fit, backend, low_guide, low_input, eps_map, weights)
    return run(applying(task, align_corners), backend, guide, maps)


def applied(
    a: Tensor,
    b: Tensor,
    guide: Tensor,
    corners: bool,
    backend: str,
    like: Tensor,
    dtype: torch.dtype,
) -> Tensor:
    """`up(a)·guide + up(b)` of `dtype`, which is channels-last if `like` is."""
    joint = a.dim() == 5
    maps = torch.cat([a.transpose(1, 2).flatten(1, 2) if joint else a, b], 1)
    # There are no long sums here, so there is no need of float64.
    single = torch.float64 not in [maps.dtype, guide.dtype, dtype]
    task = Task(
        "upsample",
        [1, 1],
        dtype,
        is_channels_last(like),
        single,
        "shrink",
        1.0,
        joint,
        False,
        bool(corners),
    )
    return run(task, backend, guide, maps)


def apply_coefficients(a: Tensor, b: Tensor, guide: Tensor, align_corners: bool) -> Tensor:
    if not torch.jit.is_scripting():
        _check_coefficients(a, b, guide)
    return applied(a, b, guide, align_corners, "auto", b, b.dtype)


def _check_coefficients(a: Tensor, b: Tensor, guide: Tensor) -> None:
    _checks.image("b", b)
    _checks.image("guide", guide, b)
    _checks.floats("a", a, b)
    if torch.jit.is_tracing():
        return
    plain, guides = list(b.shape), guide.size(1)
    allowed = [[*plain[:2], guides, *plain[2:]]] + (
        [plain] if guides == 1 or guides == plain[1] else []
    )
    if not any(a.dim() == len(each) and list(a.shape) == each for each in allowed):
        shapes = " or ".join(str(each) for each in allowed[::-1])
        raise _checks.shape(
            "a", a, f"shape {shapes}, since b is {plain} and the guide {list(guide.shape)}"
        )


def learned_moments(low_guide: Tensor, low_input: Tensor, window: Tensor, radius: int) -> Tensor:
    """`mean(I)`, `mean(p)`, `cov(I, p)` and `var(I)` in a learned 3×3 window, stacked."""
    if not torch.jit.is_scripting():
        _checks.image("low_input", low_input)
        _checks.image("low_guide", low_guide, low_input, aligned=True)
        _checks.floats("the layer", window, low_input)
        _checks.channels("low_input", low_input, window.size(0))
        _checks.channels("low_guide", low_guide, 1, window.size(0))
    # The moments cancel, so they are formed in float32 at least. A GPU would convolve in TF32.
    wide = torch.promote_types(window.dtype, torch.float32)
    p, taps = low_input.to(wide), list(window.to(wide).flatten(1)[:, :, None, None].unbind(1))
    i = low_guide.to(wide).expand_as(p)
    ones = (p[:1].detach() * 0).eq(1).to(wide) + 1
    means = _convolved(torch.stack([i, p, i * p, i * i]), taps, radius) / _convolved(
        ones, taps, radius
    )
    mean_i, mean_p, corr_ip, corr_i = means.unbind(0)
    return torch.stack([mean_i, mean_p, corr_ip - mean_i * mean_p, corr_i - mean_i * mean_i])


def _convolved(x: Tensor, taps: list[Tensor], dilation: int) -> Tensor:
    padded, total = functional.pad(x, [dilation] * 4), x * taps[4]
    for index in [0, 1, 2, 3, 5, 6, 7, 8]:
        rows = padded.narrow(-2, index // 3 * dilation, x.size(-2))
        total = torch.addcmul(total, rows.narrow(-1, index % 3 * dilation, x.size(-1)), taps[index])
    return total
