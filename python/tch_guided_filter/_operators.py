"""An operator for each layer, made of the primitives. Earlier exported programs name these."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.nn.functional import conv2d

from . import _functional
from ._dispatch import OPERATORS, differentiated
from ._trainable import prepared, upsampled
from ._upsampling import for_network


def _guided_upsampler(image: Tensor, coarse: Tensor, *rest: Any) -> Tensor:
    first, second, last, (log_eps, gain, smoothing, backend) = (
        rest[:2],
        rest[2:4],
        rest[4:6],
        rest[6:],
    )
    ready = prepared(image, coarse, first[0].size(1), gain.numel(), None, None, False, None)
    hidden = conv2d(for_network(ready.standard, first[0]), first[0], first[1], padding=1).relu()
    learned = conv2d(conv2d(hidden, *second).relu(), *last)
    return upsampled(ready, learned, coarse, log_eps, gain, smoothing, backend)


def _backward(layer: Callable[..., Tensor], *arguments: Any) -> list[Tensor]:
    *given, grad, needed = arguments

    def of_tensors(*tensors: Tensor) -> Tensor:
        rest = iter(tensors)
        return layer(*(next(rest) if isinstance(each, Tensor) else each for each in given))

    tensors = [each for each in given if isinstance(each, Tensor)]
    return [each for each in differentiated(of_tensors, tensors, grad, needed) if each is not None]


_WINDOW = "int[2] radius, str border, str precision, str backend"
_FIT = f"Tensor? weights, Tensor? eps_map, float eps, str mode, {_WINDOW}"
_LAYERS: dict[Callable[..., Tensor], str] = {
    _functional.box_filter: f"Tensor input, bool mean, {_WINDOW}",
    _functional.guided_filter: f"Tensor guide, Tensor input, {_FIT}, int subsample",
    _functional.fast_guided_filter: "Tensor low_guide, Tensor low_input, Tensor guide, "
    f"{_FIT}, bool averaged, bool align_corners",
    _functional.apply_coefficients: "Tensor a, Tensor b, Tensor guide, bool align_corners",
    _functional.learned_moments: "Tensor low_guide, Tensor low_input, Tensor window, int radius",
    _guided_upsampler: "Tensor image, Tensor coarse, Tensor weight0, Tensor bias0, Tensor weight2, "
    "Tensor bias2, Tensor weight4, Tensor bias4, Tensor log_eps, Tensor gain, Tensor smoothing, "
    "str backend",
}


def _define(name: str, signature: str, function: Callable[..., Any]) -> None:
    OPERATORS.define(name + signature)
    OPERATORS.impl(name, function, "CompositeImplicitAutograd")


for _layer, _arguments in _LAYERS.items():
    _name = _layer.__name__.lstrip("_")
    _define(_name, f"({_arguments}) -> Tensor", _layer)
    _define(f"{_name}_portable", f"({_arguments}) -> Tensor", _layer)
    _signature = f"({_arguments}, Tensor grad, bool[] needed) -> Tensor[]"
    _define(f"{_name}_backward", _signature, partial(_backward, _layer))
