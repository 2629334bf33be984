"""Loads the operators, and brings Python's values into the types that they take."""

from numbers import Integral, Real
from pathlib import Path
from typing import Literal

import torch
import torch.onnx
from torch import Tensor

TORCH_VERSION = "2.15.0"

# libtorch's C++ interface changes with every version, so another could crash the process.
if torch.__version__.split("+")[0] != TORCH_VERSION:
    raise ImportError(
        f"tch_guided_filter is built for torch {TORCH_VERSION}, but torch {torch.__version__} is "
        f"installed. Run `pip install torch=={TORCH_VERSION}`."
    )
_LIBRARY = Path(__file__).with_name("libtch_guided_filter.so")
if not _LIBRARY.exists():
    raise ImportError(
        f"{_LIBRARY.parent} is the source of tch_guided_filter, without its compiled library. "
        "Install the package with pip, and start Python in another folder."
    )
torch.ops.load_library(str(_LIBRARY))  # type: ignore[no-untyped-call, unused-ignore]
OPERATORS = torch.ops.tch_guided_filter

Size = int | tuple[int, int]
Mode = Literal["per_channel", "joint"]
Border = Literal["shrink", "reflect", "symmetric"]
Precision = Literal["double", "single"]
Backend = Literal["auto", "tensor"]


def _for_onnx() -> bool:
    return bool(torch.onnx.is_in_onnx_export())


# Dynamo would take that to be False even in an export. This is what `assume_constant_result` does,
# without the seconds that it takes to import the compiler.
vars(_for_onnx)["_dynamo_marked_constant"] = True


def run(layer: str, *arguments: object) -> Tensor:
    """Calls the operator for `layer`, which checks the values of its arguments."""
    operator = getattr(OPERATORS, f"{layer}_portable" if _for_onnx() else layer)
    output: Tensor = operator.default(*arguments)
    return output


def require_tensors(**tensors: object) -> None:
    for name, value in tensors.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} is {type(value).__name__}, but must be a torch.Tensor")


def whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} is {value!r}, but must be an integer")
    if not least <= int(value) < 2**31:
        raise ValueError(f"{name} is {value}, but must be from {least} to {2**31 - 1}")
    return int(value)


def pair(name: str, value: Size, least: int) -> tuple[int, int]:
    """A size along the height and along the width."""
    if not isinstance(value, (tuple, list)):
        value = (value, value)
    if len(value) != 2:
        raise ValueError(f"{name} is {value}, but must be one integer or two")
    return whole(name, value[0], least), whole(name, value[1], least)


def _could_count_planes(eps: Tensor, image: Tensor) -> bool:
    """Broadcasting would lay these sizes along the height and the width."""
    sizes = [size for size in eps.shape if size != 1]
    planes = list(image.shape[:2])
    return sizes in (planes, planes[:1], planes[1:])


def split_eps(eps: float | Tensor, *images: Tensor) -> tuple[Tensor | None, float]:
    """An operator's `eps_map` and `eps`, of which the first counts if it is there."""
    if isinstance(eps, Tensor):
        if eps.dim() in (1, 2) and any(_could_count_planes(eps, image) for image in images):
            raise ValueError(
                f"eps has shape {list(eps.shape)}, which may mean samples, channels or pixels; "
                "give it four dimensions, such as eps.view(1, -1, 1, 1) for the channels"
            )
        return eps[(None,) * (4 - eps.dim())], 1.0
    if not isinstance(eps, (float, Real)):
        raise TypeError(f"eps is {eps!r}, but must be a number or a tensor")
    return None, float(eps)


def promoted(input: Tensor, *guides: Tensor) -> Tensor:
    """`input` in the dtype that arithmetic with `guides` gives. An output has its input's dtype."""
    for guide in guides:
        if input.dtype != guide.dtype and input.is_floating_point() and guide.is_floating_point():
            input = input.to(torch.promote_types(input.dtype, guide.dtype))
    return input


def stored_like(input: Tensor, derived: Tensor) -> Tensor:
    """`derived`, channels-last if `input` is. An output is stored as the operator's input is."""
    if input.stride(1) == 1:
        return derived.contiguous(memory_format=torch.channels_last)
    return derived
