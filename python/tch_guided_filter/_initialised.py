"""Keeps a layer's first values inside a transformers model."""

from typing import Any

from torch import Tensor, nn


class Initialised(nn.Module):
    """A layer whose parameters must start as `reset_parameters` leaves them.

    transformers draws every convolution again, and leaves other parameters that a checkpoint lacks
    as uninitialised memory. It marks a module once it has done so to all of that module's parts.
    """

    def reset_parameters(self) -> None:
        """It must leave alone each parameter that `is_loaded`."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_is_hf_initialized" and value and not getattr(self, name, False):
            self.reset_parameters()
        super().__setattr__(name, value)


def is_loaded(parameter: Tensor) -> bool:
    return bool(getattr(parameter, "_is_hf_initialized", False))
