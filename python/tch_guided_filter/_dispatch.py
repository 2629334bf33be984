"""The one place that decides how a primitive runs.

- In eager mode, an autograd function calls the kernel.
- To a compiler or an exporter it is the operator `fused`, with the gradients of `fused_backward`.
- All else gets the plain ops: TorchScript, ONNX, `torch.func`, forward mode, a backward pass that
  is batched or differentiated, and devices without kernels.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import _checks, _library, _plain
from ._plain import Task
from ._windows import is_for_onnx

Operands = Sequence[Tensor | None]
# The plain twins that are made of other primitives.
TWINS: dict[str, Callable[..., Tensor]] = {}
_FITS = ("filter", "coefficients", "averaged")


def run(
    task: Task,
    backend: str,
    guide: Tensor | None,
    input: Tensor,
    eps: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    if guide is not None:
        guide = _with_batch_of(guide, input)
    if not torch.jit.is_scripting():
        return _route(task, backend, (guide, input, eps, weights))
    return _plain.run(task, guide, input, eps, weights)


def _with_batch_of(guide: Tensor, input: Tensor) -> Tensor:
    if not torch.jit.is_tracing() and guide.size(0) == input.size(0):
        return guide
    return guide.expand(input.size(0), -1, -1, -1)


def _route(task: Task, backend: str, operands: Operands) -> Tensor:
    tensors = [x for x in operands if x is not None]
    is_fused = backend == "auto" and _library.takes(tensors[0]) and task.name != "cells"
    if torch.jit.is_tracing() or is_for_onnx():
        return _in_plain_ops(task, operands)
    if torch.compiler.is_compiling():
        # A compiler would make torch's own pooling serve one size alone.
        if (is_fused and not _library.MISSING) or task.name == "cells":
            return _FUSED(*operands, *task)[0]  # type: ignore[no-any-return, unused-ignore]
    elif is_fused and not _is_transformed(tensors):
        if _library.MISSING:
            _warn_of_missing_kernels()
        elif torch._C._len_torch_dispatch_stack() or not all(map(_checks.is_ordinary, tensors)):
            return _FUSED(*operands, *task)[0]  # type: ignore[no-any-return, unused-ignore]
        elif torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
            return _Fused.apply(*operands, task, False)  # type: ignore[no-any-return, no-untyped-call, unused-ignore]
        else:
            return _forward(task, operands)[0]
    return _in_plain_ops(task, operands)


@functools.cache
def _warn_of_missing_kernels() -> None:
    warnings.warn(
        f"tch_guided_filter has no fused kernels, since {_library.MISSING}. The results are the "
        "same, but the plain ops take 5 to 50 times as long, and more memory. For the kernels, "
        "install a wheel for this platform, or Rust from https://rustup.rs and then this package "
        "again with `pip install --force-reinstall --no-deps --no-cache-dir`.",
        stacklevel=2,
    )


def _is_transformed(tensors: Sequence[Tensor]) -> bool:
    """Whether `torch.func` or forward mode follows these, which a kernel would hide from."""
    if torch._C._are_functorch_transforms_active():
        return True
    is_forward = forward_ad._current_level >= 0
    return is_forward and any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def _check(
    task: Task, operands: Operands
) -> tuple[Tensor | None, Tensor, Tensor | None, Tensor | None]:
    guide, input, eps, weights = operands
    assert input is not None
    if guide is not None and task.name in _FITS:
        _checks.operands(guide, input, eps, weights, task.joint)
    return guide, input, eps, weights


def _twin(task: Task) -> Callable[..., Tensor]:
    return functools.partial(TWINS.get(task.name, _plain.run), task)


def _in_plain_ops(task: Task, operands: Operands) -> Tensor:
    return _twin(task)(*_check(task, operands))


def _has_kernel(task: Task, input: Tensor) -> bool:
    return (
        _library.has_task(task)
        and not _library.MISSING
        and _library.takes(input)
        and input.numel() > 0
    )


def _forward(task: Task, operands: Operands) -> tuple[Tensor, Tensor]:
    """The output, and a flag for the backward pass: 0 if no pixel of it is spoiled."""
    guide, input, eps, weights = _check(task, operands)
    flag = input.new_zeros(1, dtype=torch.int64)
    output = _library.forward(task, operands, flag) if _has_kernel(task, input) else None
    if output is not None:
        return output, flag
    with torch.no_grad():
        # A copy, since the plain ops may return a view.
        return _stored(_twin(task)(guide, input, eps, weights), task.channels_last), flag + 1


def _stored(x: Tensor, channels_last: bool) -> Tensor:
    return x.clone(memory_format=torch.channels_last if channels_last else torch.contiguous_format)


def _apart(x: Tensor, has_graph: bool) -> Tensor:
    """`x` with a node of its own, since one input may have been computed from another."""
    return x.view_as(x) if has_graph and x.requires_grad else x.detach().requires_grad_()


def differentiated(
    function: Any, inputs: Operands, grad: Tensor, needed: Sequence[bool]
) -> list[Tensor | None]:
    """The `needed` gradients of `function`, from autograd, with a graph if one is being made."""
    has_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        own = [
            _apart(x, has_graph) if x is not None and is_needed else x
            for x, is_needed in zip(inputs, needed, strict=True)
        ]
        wanted = [
            x for x, is_needed in zip(own, needed, strict=True) if is_needed and x is not None
        ]
        found = list(torch.autograd.grad(function(*own), wanted, grad, create_graph=has_graph))
    return [found.pop(0) if is_needed else None for is_needed in needed]


def _backward(
    task: Task, operands: Operands, flag: Tensor, grad: Tensor, needed: Sequence[bool]
) -> list[Tensor | None]:
    found = (
        _library.backward(task, operands, flag, grad, needed) if _has_kernel(task, grad) else None
    )
    if found is not None:
        return found
    # Inside an operator, the dispatcher has turned autograd off.
    with (
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.AutogradOther, False),
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.ADInplaceOrView, False),
        torch.no_grad(),
    ):
        found = differentiated(_twin(task), operands, grad, needed)
    return [
        None if g is None or x is None else _stored(g, _library.is_channels_last(x))
        for g, x in zip(found, operands, strict=True)
    ]


class _Fused(torch.autograd.Function):
    """It saves only its inputs. Under the operator it also returns the flag."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        *operands, ctx.task, is_operator = arguments
        if is_operator:
            with torch._C._AutoDispatchBelowAutograd():
                output, flag = _FUSED(*operands, *ctx.task)
        else:
            output, flag = _forward(ctx.task, operands)
        ctx.save_for_backward(*operands, flag)
        return (output, flag) if is_operator else output

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Any) -> Any:
        (*operands, flag), task, needed = ctx.saved_tensors, ctx.task, ctx.needs_input_grad[:4]
        is_compiling = torch.compiler.is_compiling()
        if not is_compiling and (
            torch.is_grad_enabled() or _is_batched(grad) or _is_transformed([grad])
        ):
            found = differentiated(_twin(task), operands, grad, needed)
        elif (
            is_compiling
            or torch._C._len_torch_dispatch_stack()
            or not all(_checks.is_ordinary(x) for x in (*operands, grad) if x is not None)
        ):
            given = list(_FUSED_BACKWARD(*operands, *task, flag, grad, needed))
            found = [given.pop(0) if is_needed else None for is_needed in needed]
        else:
            found = _backward(
                task,
                operands,
                flag,
                grad if grad.layout == torch.strided else grad.to_dense(),
                needed,
            )
        return *found, None, None


def _is_batched(grad: Tensor) -> bool:
    return bool(torch._C._dispatch_keys(grad).has(_BATCHED))


_BATCHED = torch._C._dispatch_key_parse("Batched")


def _split(arguments: Sequence[Any]) -> tuple[Task, Operands]:
    return Task(*arguments[4 : 4 + len(Task._fields)]), arguments[:4]


def _with_autograd(*arguments: Any) -> Any:
    task, operands = _split(arguments)
    if _is_transformed([x for x in operands if x is not None]):
        return _in_plain_ops(task, operands), arguments[1].new_ones(1, dtype=torch.int64)
    return _Fused.apply(*operands, task, True)  # type: ignore[no-untyped-call, unused-ignore]


def _forward_shapes(*arguments: Any) -> tuple[Tensor, Tensor]:
    task, (guide, input, _, weights) = _split(arguments)
    assert input is not None
    size = _library.output_size(task, guide, input, weights is not None)
    output = _library.empty(size, task.dtype, input.device, task.channels_last)
    return output, input.new_empty(1, dtype=torch.int64)


def _backward_shapes(*arguments: Any) -> list[Tensor]:
    wanted = [x for x, is_needed in zip(arguments[:4], arguments[-1], strict=True) if is_needed]
    return [
        _library.empty(x.shape, x.dtype, x.device, _library.is_channels_last(x)) for x in wanted
    ]


def _gradients(*arguments: Any) -> list[Tensor]:
    return [each for each in _backward(*_split(arguments), *arguments[-3:]) if each is not None]


OPERATORS = torch.library.Library("tch_guided_filter", "DEF")
# Exported programs name these operators, so their schemas must stay. The options are `Task`'s.
_SCHEMA = (
    "Tensor? guide, Tensor input, Tensor? eps_map, Tensor? weights, str name, SymInt[] sides, "
    "ScalarType dtype, bool channels_last, bool single, str border, float eps, bool joint, "
    "bool weighted, bool corners, bool centred, float[]? numbers"
)
_EXACT = getattr(torch.Tag, "needs_exact_strides", torch.Tag.needs_fixed_stride_order)
_TAGS = torch.Tag.pt2_compliant_tag, _EXACT
OPERATORS.define(f"fused({_SCHEMA}) -> (Tensor, Tensor)", tags=_TAGS)
OPERATORS.define(
    f"fused_backward({_SCHEMA}, Tensor flag, Tensor grad, bool[] needed) -> Tensor[]", tags=_TAGS
)
OPERATORS.impl("fused", lambda *given: _forward(*_split(given)), "CompositeExplicitAutograd")
OPERATORS.impl("fused", _with_autograd, "Autograd")
OPERATORS.impl("fused", _forward_shapes, "Meta")
OPERATORS.impl("fused_backward", _gradients, "CompositeExplicitAutograd")
OPERATORS.impl("fused_backward", _backward_shapes, "Meta")
_FUSED = torch.ops.tch_guided_filter.fused.default
_FUSED_BACKWARD = torch.ops.tch_guided_filter.fused_backward.default
