"""Checks of the layers' arguments. TorchScript leaves them out."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal

import torch
from torch import Tensor

Size = int | tuple[int, int]
Mode = Literal["per_channel", "joint"]
Border = Literal["shrink", "reflect", "symmetric"]
Precision = Literal["double", "single"]
Backend = Literal["auto", "tensor"]

FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
INTEGERS = (torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
_CHOICES = {
    "mode": ("per_channel", "joint"),
    "border": ("shrink", "reflect", "symmetric"),
    "precision": ("double", "single"),
    "backend": ("auto", "tensor"),
}


def choices(**options: str) -> None:
    for name, value in options.items():
        if value not in _CHOICES[name]:
            allowed = '" or "'.join(_CHOICES[name])
            raise ValueError(f'{name} is "{value}", but must be "{allowed}"')


def whole(name: str, value: object, least: int) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{name} is {value!r}, but must be an integer")
    if not least <= int(value) < 2**31:
        raise ValueError(f"{name} is {value}, but must be from {least} to {2**31 - 1}")
    return int(value)


def pair(name: str, value: Size | Sequence[int], least: int) -> list[int]:
    """A size along the height and along the width."""
    if not isinstance(value, (tuple, list)):
        return [whole(name, value, least)] * 2
    if len(value) != 2:
        raise ValueError(f"{name} is {value}, but must be one integer or two")
    return [whole(name, each, least) for each in value]


def number(eps: object) -> float:
    if not isinstance(eps, (float, Real)):
        raise TypeError(f"eps is {eps!r}, but must be a number or a tensor")
    if eps <= 0 or not eps < math.inf:
        raise ValueError(
            f"eps is {eps}, but must be positive and finite; 1e-4 to 1e-2 suits a guide in [0, 1]"
        )
    return eps if isinstance(eps, float) else float(eps)


def first_eps(eps: float | Tensor) -> float | Tensor:
    """What a layer is made with. Training may take it below 0, but it must not start there."""
    if isinstance(eps, Tensor) and is_readable(eps):
        number(eps.detach().min().item())
    return eps


def shape(name: str, tensor: Tensor, needed: str) -> ValueError:
    return ValueError(f"{name} has shape {list(tensor.shape)}, but must have {needed}")


def tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is {type(value).__name__}, but must be a torch.Tensor")
    if value.layout != torch.strided or value.is_nested:
        raise ValueError(f"{name} is sparse or nested, but must be a dense tensor")


def floats(name: str, value: Any, beside: Tensor | None = None) -> None:
    tensor(name, value)
    if value.dtype not in FLOATS:
        raise TypeError(
            f"{name} is {str(value.dtype)[6:].capitalize()}, but must be float32, float64, float16 "
            "or bfloat16; convert it with `.float()` and scale it to [0, 1]"
        )
    if beside is not None and value.device != beside.device:
        raise ValueError(
            f"{name} is on {value.device}, but must be on {beside.device} like the input; "
            "move it with `.to()`"
        )


def image(name: str, value: Tensor, beside: Tensor | None = None, aligned: bool = False) -> None:
    """A batch of images. It goes with the input `beside` it, and if `aligned` pixel for pixel."""
    floats(name, value, beside)
    if value.dim() != 4:
        raise shape(name, value, "four dimensions, [N, C, H, W]; add any with `unsqueeze`")
    # A trace would keep these sizes, and warn of it.
    if torch.jit.is_tracing():
        return
    batch, channels, height, width = value.shape
    if channels == 0 or height == 0 or width == 0:
        raise shape(name, value, "at least one channel, row and column")
    if beside is not None and batch != beside.shape[0] and batch != 1:
        raise shape(name, value, f"batch size 1 or that of the input, {list(beside.shape)}")
    if beside is not None and aligned and value.shape[2:] != beside.shape[2:]:
        raise shape(name, value, f"the height and width of the input, {list(beside.shape)}")


def channels(name: str, value: Tensor, *allowed: int) -> None:
    if not torch.jit.is_tracing() and not any(value.shape[1] == count for count in allowed):
        raise shape(name, value, f"a channel count of {' or '.join(map(str, allowed))}")


def extras(
    guide: Tensor, input: Tensor, weights: Tensor | None, eps: Tensor | None, joint: bool
) -> None:
    if weights is not None:
        image("weights", weights, input, aligned=True)
        channels("weights", weights, 1)
    if eps is None:
        return
    floats("eps", eps, input)
    if torch.jit.is_tracing():
        return
    full = [input.shape[0], (guide if joint else input).shape[1], *input.shape[2:]]
    sizes = [size for size in eps.shape if size != 1]
    # Broadcasting would lay these sizes along the height and the width.
    for planes in (list(each.shape[:2]) for each in (guide, input) if eps.dim() in (1, 2)):
        if sizes in (planes, planes[:1], planes[1:]):
            raise ValueError(
                f"eps has shape {list(eps.shape)}, which may mean samples, channels or pixels; "
                "give it four dimensions, such as eps.view(1, -1, 1, 1) for the channels"
            )
    misfits = [a != b and a != 1 for a, b in zip(eps.shape[::-1], full[::-1], strict=False)]
    if sizes and (eps.dim() > 4 or any(misfits)):
        raise shape("eps", eps, f"one element, or shape {full} with any of the sizes 1")


def is_ordinary(value: Tensor) -> bool:
    """Whether it has memory of its own, and no subclass or transform has a say in its ops."""
    return (
        (type(value) is Tensor or type(value) is torch.nn.Parameter)
        and not torch._C._functorch.is_functorch_wrapped_tensor(value)
        and torch._C._has_storage(value)
    )


def is_readable(value: Tensor) -> bool:
    """Whether its values can be looked at without waiting for a device, or spoiling a trace."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._len_torch_dispatch_stack():
        return False
    return value.is_cpu and is_ordinary(value) and value.numel() > 0


def operands(
    guide: Tensor, input: Tensor, eps: Tensor | None, weights: Tensor | None, joint: bool
) -> None:
    """What a fit checks as it runs, which it also does in compiled code."""
    if not joint and not torch.jit.is_tracing():
        if guide.shape[1] != input.shape[1] and guide.shape[1] != 1:
            raise ValueError(
                f"the guide has {guide.shape[1]} channels and the input {input.shape[1]}: "
                'mode="per_channel" needs a guide with one channel or as many as the input; '
                'use mode="joint" to fit to all guide channels'
            )
    if eps is not None and is_readable(eps):
        for value in eps.detach().aminmax():
            number(value.item())
    if weights is not None and is_readable(weights):
        for value in weights.detach().aminmax():
            if not 0 <= value.item() < math.inf:
                raise ValueError(f"a weight is {value:g}, but must be finite and not negative")
