"""Replacements for bilinear upsampling."""

from typing import Any

import torch
from torch import Tensor, nn

from ._arguments import Statistics
from ._checks import Backend, whole
from ._functional import apply_coefficients as _apply_coefficients
from ._upsampling import for_network, guide_of, prepared, upsampled
from .pretrained import VALUES, enlarged

# These look at sizes, so torch.fx must record them whole.
for _name in "_apply_coefficients", "enlarged", "for_network", "guide_of", "prepared", "upsampled":
    torch.fx.wrap(_name)

# As in the crate's src/layers/upsampler.rs. A test holds the two to each other.
_HIDDEN_CHANNELS = 16
_FIRST_LOG_EPS = -4.5
_FIRST_GAIN = 0.5


class GuidedUpsampler(nn.Module):
    """Upsamples any coarse map, such as logits, features, depth or alpha, with the image's edges.

    `GuidedUpsampler.pretrained()` starts as `guided_upsample`, and keeps its promises however it is
    trained. This constructor makes the other kind, which starts at random, has a larger network,
    and may overshoot its cells' range. Both learn well with Adam at a rate of 1e-2, and their
    `state_dict` loads in the Rust layer.

    Args:
        channels: the channels of the coarse map.
        image_channels: the channels of the image.
        guide_channels: the width of the learned guide. Fewer are faster.
        backend: "tensor" uses plain ops in place of the fused kernels.
    """

    def __init__(
        self,
        channels: int,
        image_channels: int = 3,
        guide_channels: int = 8,
        *,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.channels, self.backend = whole("channels", channels, 1), backend
        self.guide: Any = nn.Sequential(
            nn.Conv2d(whole("image_channels", image_channels, 1), _HIDDEN_CHANNELS, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(_HIDDEN_CHANNELS, _HIDDEN_CHANNELS, 1),
            nn.ReLU(),
            nn.Conv2d(_HIDDEN_CHANNELS, whole("guide_channels", guide_channels, 1), 1),
        )
        self.log_eps = nn.Parameter(torch.empty(guide_channels))
        self.gain = nn.Parameter(torch.empty(channels))
        self.smoothing = nn.Parameter(torch.empty(channels))
        self.reset_parameters()

    @classmethod
    def pretrained(cls, *, backend: Backend = "auto") -> "GuidedUpsampler":
        """`guided_upsample` as a layer to fine-tune. It takes any number of channels."""
        with torch.random.fork_rng(devices=[]):
            layer = cls(1, 3, 4, backend=backend)
            convolutions = nn.Conv2d(3, _HIDDEN_CHANNELS, 1), nn.Conv2d(_HIDDEN_CHANNELS, 4, 1)
        layer.channels, layer.guide = 0, nn.Sequential(convolutions[0], nn.ReLU(), convolutions[1])
        layer.reset_parameters()
        return layer

    def reset_parameters(self) -> None:
        if not self.channels:
            for name, parameter in self.named_parameters():
                # transformers marks what it has loaded, and `nn.init` has no way to copy.
                if not getattr(parameter, "_is_hf_initialized", False):
                    parameter.detach().copy_(
                        torch.tensor(VALUES[name], dtype=torch.float32, device="cpu").view(
                            parameter.shape
                        )
                    )
            return
        for conv in (part for part in self.guide if isinstance(part, nn.Conv2d)):
            conv.reset_parameters()
            if conv.bias is not None:
                nn.init.zeros_(conv.bias)
        nn.init.constant_(self.log_eps, _FIRST_LOG_EPS)
        nn.init.constant_(self.gain, _FIRST_GAIN)
        nn.init.zeros_(self.smoothing)

    def forward(
        self,
        image: Tensor,
        coarse: Tensor,
        size: list[int] | None = None,
        extent: list[float] | None = None,
        align_corners: bool = False,
        statistics: Statistics | None = None,
    ) -> Tensor:
        """Brings `coarse` to the size of `image`, and returns `[N, channels, H, W]` of its dtype.

        Args:
            image: `[N or 1, image_channels, H, W]`, in [0, 1], 0–255 or normalised.
            coarse: `[N, channels, h, w]`, at any ratio. The grids line up as in `interpolate`.
            size, extent, align_corners, statistics: as for `guided_upsample`.
        """
        if not torch.jit.is_scripting():
            if not self.channels and self.backend == "auto" and _is_untouched(self.guide):
                first, last = self.guide[0], self.guide[2]
                parts = (
                    first.weight,
                    first.bias,
                    last.weight,
                    last.bias,
                    self.log_eps,
                    self.gain,
                    self.smoothing,
                )
                weights = torch.cat([part.flatten() for part in parts])
                return enlarged(
                    image, coarse, weights, size, extent, align_corners, statistics, False
                )
        ready = prepared(
            image,
            coarse,
            self.guide[0].in_channels,
            self.channels,
            size,
            extent,
            align_corners,
            statistics,
        )
        guide = guide_of(ready, self.guide(for_network(ready, self.log_eps)), coarse, self.backend)
        return upsampled(
            ready, guide, coarse, [self.log_eps, self.gain, self.smoothing], self.backend
        )

    def extra_repr(self) -> str:
        kind = f"channels={self.channels}" if self.channels else "pretrained"
        return f"{kind}, backend={self.backend!r}"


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
