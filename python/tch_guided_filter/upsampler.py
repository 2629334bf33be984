"""Replacements for bilinear upsampling."""

from typing import Any

import torch
from torch import Tensor, nn

from . import _enlarging, _trainable
from ._arguments import Statistics
from ._checks import Backend, whole
from ._functional import apply_coefficients as _apply_coefficients
from ._initialised import Initialised, is_loaded
from ._numbers import VALUES
from ._upsampling import for_network
from .pretrained import enlarged

# These look at sizes, so torch.fx must record them whole, by names of this module.
_prepared_any, _guides, _enlarged = _enlarging.prepared, _enlarging.guides, _enlarging.upsampled
_prepared, _upsampled = _trainable.prepared, _trainable.upsampled
for _name in "_prepared_any", "_guides", "_enlarged", "_prepared", "_upsampled":
    torch.fx.wrap(_name)
for _name in "_apply_coefficients", "enlarged", "for_network":
    torch.fx.wrap(_name)

# As in the crate's src/layers/trainable.rs. A test holds the two to each other.
_HIDDEN_CHANNELS = 16
_FIRST_LOG_EPS = -4.5
_FIRST_GAIN = 0.5


class GuidedUpsampler(Initialised):
    """Upsamples any coarse map, such as logits, features, depth or alpha, with the image's edges.

    With no argument it starts as `guided_upsample`, takes any number of channels, and keeps that
    function's promises however it is trained. With `channels` it is the other kind, which starts at
    random, has a larger network, and may overshoot its cells' range. Both learn well with Adam at a
    rate of 1e-2, and their `state_dict` loads in the Rust layer.

    Args:
        channels: the channels of the coarse map.
        image_channels: the channels of the image, for the kind that starts at random.
        guide_channels: the width of that kind's guide. Fewer are faster.
        backend: "tensor" uses plain ops in place of the fused kernels.
    """

    def __init__(
        self,
        channels: int | None = None,
        image_channels: int = 3,
        guide_channels: int = 8,
        *,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.backend = backend
        # Stored layers have 0 for the pretrained kind.
        self.channels = 0 if channels is None else whole("channels", channels, 1)
        if self.channels:
            self.guide: Any = _trainable_network(image_channels, guide_channels)
        elif (image_channels, guide_channels) == (3, 8):
            self.guide = _pretrained_network()
        else:
            raise ValueError(
                "the pretrained layer's widths are fixed; give channels to choose them"
            )
        # Whether it was stored with the first pretrained formula, which it then keeps.
        self.is_first = False
        self.log_eps = nn.Parameter(torch.empty(guide_channels if self.channels else (2, 4)))
        self.gain = nn.Parameter(torch.empty(channels or 1))
        self.smoothing = nn.Parameter(torch.empty(channels or 1))
        self.reset_parameters()

    @classmethod
    def pretrained(cls, *, backend: Backend = "auto") -> "GuidedUpsampler":
        """`guided_upsample` as a layer to fine-tune, which `GuidedUpsampler()` is too."""
        return cls(backend=backend)

    def reset_parameters(self) -> None:
        first_value = _first_at_random if self.channels else _first_pretrained
        if not self.channels:
            self._take_formula(is_loaded(self.log_eps) and self.log_eps.dim() == 1)
        with torch.no_grad():
            for name, parameter in self.named_parameters():
                if not is_loaded(parameter):
                    first_value(name, parameter)

    def _take_formula(self, is_first: bool) -> None:
        """Today's formula is marked by a second row in `log_eps`, which takes no part in it."""
        self.is_first, shape = is_first, (4,) if is_first else (2, 4)
        if self.log_eps.shape != shape:
            self.log_eps.data, self.log_eps.grad = self.log_eps.new_zeros(shape), None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        saved = state.get(f"{prefix}log_eps")
        if not self.channels and saved is not None and saved.shape in ((4,), (2, 4)):
            # The Rust layer cannot drop the row, so for the first formula it repeats the other.
            if type(saved) is Tensor and saved.dim() == 2 and not saved.is_meta:
                if (saved[0] - saved[1]).abs().max() < 1e-3:
                    saved = state[f"{prefix}log_eps"] = saved.mean(0)
            self._take_formula(saved.dim() == 1)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"is_first": state["channels"] == 0} | state)  # type: ignore[no-untyped-call, unused-ignore]

    def forward(
        self,
        image: Tensor,
        coarse: Tensor,
        size: list[int] | None = None,
        extent: list[float] | None = None,
        align_corners: bool = False,
        statistics: Statistics | None = None,
        detail: int | None = None,
    ) -> Tensor:
        """Brings `coarse` to the size of `image`, and returns `[N, channels, H, W]` of its dtype.

        Args:
            image: `[N or 1, image_channels, H, W]`, in [0, 1], 0–255 or normalised.
            coarse: `[N, channels, h, w]`, at any ratio. The grids line up as in `interpolate`.
            size, extent, align_corners, statistics: as for `guided_upsample`.
            detail: the same, for the pretrained kind.
        """
        if self.channels == 0:
            return self._pretrained(image, coarse, size, extent, align_corners, statistics, detail)
        colours = self.guide[0].in_channels
        ready = _prepared(
            image, coarse, colours, self.channels, size, extent, align_corners, statistics, detail
        )
        learned = self.guide(for_network(ready[0], self.log_eps))
        return _upsampled(
            ready, learned, coarse, self.log_eps, self.gain, self.smoothing, self.backend
        )

    def _pretrained(
        self,
        image: Tensor,
        coarse: Tensor,
        size: list[int] | None,
        extent: list[float] | None,
        corners: bool,
        statistics: Statistics | None,
        detail: int | None,
    ) -> Tensor:
        is_first = self.is_first
        log_eps = self.log_eps if is_first else self.log_eps[0]
        vectors: list[Tensor] = [log_eps, self.gain, self.smoothing]
        if not torch.jit.is_scripting():
            if self.backend == "auto" and not is_first and _is_untouched(self.guide):
                first, last = self.guide[0], self.guide[2]
                parts = [first.weight, first.bias, last.weight, last.bias, *vectors]
                weights = torch.cat([part.flatten() for part in parts])
                options = size, extent, corners, statistics, detail
                return enlarged(image, coarse, weights, *options, False)
        ready = _prepared_any(image, coarse, size, extent, corners, statistics, detail, is_first)
        learned = self.guide(for_network(ready[0], self.log_eps))
        guides = _guides(ready[0], learned, coarse, self.backend, is_first)
        return _enlarged(ready[1], guides, coarse, vectors, self.backend, is_first)

    def extra_repr(self) -> str:
        kind = f"channels={self.channels}" if self.channels else "pretrained"
        return f"{kind}, backend={self.backend!r}"


def _trainable_network(colours: int, features: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(whole("image_channels", colours, 1), _HIDDEN_CHANNELS, 3, padding=1),
        nn.ReLU(),
        nn.Conv2d(_HIDDEN_CHANNELS, _HIDDEN_CHANNELS, 1),
        nn.ReLU(),
        nn.Conv2d(_HIDDEN_CHANNELS, whole("guide_channels", features, 1), 1),
    )


def _first_at_random(name: str, parameter: Tensor) -> None:
    if parameter.dim() == 4:
        # As `nn.Conv2d` starts.
        nn.init.kaiming_uniform_(parameter, a=5**0.5)
    else:
        parameter.fill_({"log_eps": _FIRST_LOG_EPS, "gain": _FIRST_GAIN}.get(name, 0))


def _pretrained_network() -> nn.Sequential:
    # Its values are replaced, so it draws none of the program's random numbers.
    with torch.random.fork_rng(devices=[]):
        first, last = nn.Conv2d(3, _HIDDEN_CHANNELS, 1), nn.Conv2d(_HIDDEN_CHANNELS, 4, 1)
    return nn.Sequential(first, nn.ReLU(), last)


def _first_pretrained(name: str, parameter: Tensor) -> None:
    marker = [0.0] * 4 if name == "log_eps" else []
    values = torch.tensor(VALUES[name] + marker, dtype=torch.float32, device="cpu")
    parameter.copy_(values.view(parameter.shape))


def _is_untouched(network: nn.Sequential) -> bool:
    """Whether the kernel may stand in for these modules. A hook or a wrapper must be called."""
    parts, every = [network, *network], nn.modules.module
    hooks = [
        every._global_forward_hooks,
        every._global_forward_pre_hooks,
        every._global_backward_hooks,
    ]
    for part in parts:
        hooks += [
            part._forward_hooks,
            part._forward_pre_hooks,
            part._backward_hooks,
            part._backward_pre_hooks,
        ]
    kinds = [type(part) for part in parts if "forward" not in part.__dict__]
    return kinds == [nn.Sequential, nn.Conv2d, nn.ReLU, nn.Conv2d] and not any(
        len(each) for each in hooks
    )


def apply_coefficients(a: Tensor, b: Tensor, guide: Tensor, align_corners: bool = False) -> Tensor:
    """`up(a)·guide + up(b)`, where `up` is bilinear resizing, without full-size maps of either.

    Args:
        a: `[N, C, h, w]` if `G` is 1 or `C`. Or `[N, C, G, h, w]`, which is summed over `G`.
        b: `[N, C, h, w]`.
        guide: `[N or 1, G, H, W]`.
        align_corners: as in `interpolate`.

    Returns:
        `[N, C, H, W]`, of the dtype of `b`.
    """
    return _apply_coefficients(a, b, guide, align_corners)
