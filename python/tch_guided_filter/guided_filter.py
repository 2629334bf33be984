"""The layers of Wu, Zheng, Zhang and Huang (2018), as guided_filter_pytorch names them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from . import _checks
from ._checks import Backend, Border, Mode, Precision, Size, first_eps, pair, whole
from ._functional import (
    applied,
    box_filter,
    fast_guided_filter,
    guided_filter,
    learned_moments,
    own_eps,
    promoted,
    split_eps,
)
from ._initialised import Initialised, is_loaded

# These look at sizes, so torch.fx must record them whole.
for _name in (
    "box_filter",
    "guided_filter",
    "fast_guided_filter",
    "learned_moments",
    "_eps_of",
    "_joined",
    "_applied",
):
    torch.fx.wrap(_name)


class _Windowed(nn.Module):
    def __init__(self, r: Size, border: Border, precision: Precision, backend: Backend) -> None:
        super().__init__()
        pair("r", r, 0)
        self.r, self.border, self.precision, self.backend = r, border, precision, backend

    def _radius(self) -> list[int]:
        if not torch.jit.is_scripting():
            return pair("r", self.r, 0)
        if isinstance(self.r, int):
            return [self.r, self.r]
        else:
            return [self.r[0], self.r[1]]

    def extra_repr(self) -> str:
        options = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return ", ".join(f"{k}={v!r}" for k, v in options.items() if k != "training")


class BoxFilter(_Windowed):
    """The sum over each pixel's window, at a cost that does not depend on its size.

    Args:
        r: the radius. A window has the side `2r + 1`. A pair is along the height and the width.
        mean: whether to take the mean in place of the sum.
        border: what a window sees beyond the edge. "shrink" is nothing, "reflect" is the mirror
            image without the edge pixel (kornia's), and "symmetric" is that with it (OpenCV's).
        precision: "single" sums in float32, which is faster. "double" sums in float64.
        backend: "tensor" uses plain ops in place of the fused kernels.
    """

    def __init__(
        self,
        r: Size,
        *,
        mean: bool = False,
        border: Border = "shrink",
        precision: Precision = "double",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(r, border, precision, backend)
        self.mean = bool(mean)

    def forward(self, x: Tensor) -> Tensor:
        """Takes `[N, C, H, W]`, and returns the same shape. Sums of integers are int64."""
        return box_filter(x, self.mean, self._radius(), self.border, self.precision, self.backend)


def _eps_of(own: int | float | Tensor, given: float | Tensor | None) -> tuple[Tensor | None, float]:
    return split_eps(own_eps(own)) if given is None else split_eps(given)


class GuidedFilter(_Windowed):
    """Smooths an input while keeping the edges of a guide.

    Args:
        r, border, precision, backend: as for `BoxFilter`.
        eps: variations of the guide well under its square root are smoothed over. Give an
            `nn.Parameter` to learn it. That counts by its magnitude, so it stays valid.
        mode: "per_channel" fits each channel to its own guide channel, or to the only one.
            "joint" fits each to all of the guide's channels.
        subsample: fits on images that are this many times smaller, which is faster.
    """

    def __init__(
        self,
        r: Size,
        eps: float | Tensor = 1e-8,
        *,
        mode: Mode = "per_channel",
        subsample: int = 1,
        border: Border = "shrink",
        precision: Precision = "double",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(r, border, precision, backend)
        self.eps, self.mode, self.subsample = first_eps(eps), mode, whole("subsample", subsample, 1)

    def forward(
        self,
        x: Tensor,
        y: Tensor,
        weights: Tensor | None = None,
        eps: float | Tensor | None = None,
    ) -> Tensor:
        """Filters `y`, and returns its shape.

        Args:
            x: the guide, `[N or 1, G, H, W]`. `G` is 1 or `C`, unless the mode is "joint".
            y: the input, `[N, C, H, W]`.
            weights: each pixel's confidence, `[N or 1, 1, H, W]`. A pixel of weight 0 is ignored.
            eps: in place of the layer's. A tensor may vary by sample, channel or pixel.
        """
        both = _eps_of(self.eps, eps)
        return guided_filter(
            x,
            y,
            weights,
            both[0],
            both[1],
            self.mode,
            self._radius(),
            self.border,
            self.precision,
            self.backend,
            self.subsample,
        )


class FastGuidedFilter(_Windowed):
    """Fits the filter at a low resolution, and applies it to a full-size guide.

    Args:
        r, eps, mode, border, precision, backend: as for `GuidedFilter`. `r` is in coarse pixels.
        averaged: whether the coefficients are averaged over their windows, as He does.
        align_corners: as in `interpolate`. `False` suits images shrunk by pooling or resizing.
    """

    def __init__(
        self,
        r: Size,
        eps: float | Tensor = 1e-8,
        *,
        mode: Mode = "per_channel",
        averaged: bool = False,
        align_corners: bool = True,
        border: Border = "shrink",
        precision: Precision = "double",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(r, border, precision, backend)
        self.eps, self.mode = first_eps(eps), mode
        self.averaged, self.align_corners = bool(averaged), bool(align_corners)

    def forward(
        self,
        lr_x: Tensor,
        lr_y: Tensor,
        hr_x: Tensor,
        weights: Tensor | None = None,
        eps: float | Tensor | None = None,
    ) -> Tensor:
        """Brings `lr_y` to the size of `hr_x`, and returns `[N, C, H, W]`.

        Args:
            lr_x: the low guide, `[N or 1, G, h, w]`. `G` is 1 or `C`, unless the mode is "joint".
            lr_y: the low input, `[N, C, h, w]`.
            hr_x: the guide, `[N or 1, G, H, W]`.
            weights, eps: as for `GuidedFilter`, at the low resolution.
        """
        both = _eps_of(self.eps, eps)
        return fast_guided_filter(
            lr_x,
            lr_y,
            hr_x,
            weights,
            both[0],
            both[1],
            self.mode,
            self._radius(),
            self.border,
            self.precision,
            self.backend,
            self.averaged,
            self.align_corners,
        )


class ConvGuidedFilter(Initialised):
    """Guided upsampling with a learned window, and a small network that finds the slopes.

    Args:
        radius: the dilation of the learned 3×3 window.
        norm: makes the network's norms from their channel count.
        channels: the channels of the input.
        hidden_channels: the width of the network.
        feature_channels: the channels of further features for the network, such as a decoder's.
        align_corners: as in `interpolate`.
    """

    def __init__(
        self,
        radius: int = 1,
        norm: Callable[[int], nn.Module] = nn.BatchNorm2d,
        *,
        channels: int = 3,
        hidden_channels: int = 32,
        feature_channels: int = 0,
        align_corners: bool = True,
    ) -> None:
        super().__init__()
        self.radius, self.align_corners = whole("radius", radius, 1), align_corners
        self.feature_channels = whole("feature_channels", feature_channels, 0)
        c, hidden = whole("channels", channels, 1), whole("hidden_channels", hidden_channels, 1)
        # Only its weight is used: a GPU convolves in TF32, which would lose a small variance.
        self.box_filter = nn.Conv2d(c, c, 3, padding=radius, dilation=radius, groups=c, bias=False)
        self.reset_parameters()
        self.conv_a = nn.Sequential()
        for inputs in (2 * c + feature_channels, hidden):
            self.conv_a.extend([nn.Conv2d(inputs, hidden, 1, bias=False), norm(hidden), nn.ReLU()])
        self.conv_a.append(nn.Conv2d(hidden, c, 1, bias=False))

    def reset_parameters(self) -> None:
        """Makes the window a box again. The network's layers reset themselves."""
        if not is_loaded(self.box_filter.weight):
            nn.init.ones_(self.box_filter.weight)

    def forward(
        self, x_lr: Tensor, y_lr: Tensor, x_hr: Tensor, features: Tensor | None = None
    ) -> Tensor:
        """Brings `y_lr` to the size of `x_hr`, and returns `[N, channels, H, W]`.

        Args:
            x_lr: the low guide, `[N or 1, channels or 1, h, w]`.
            y_lr: the low input, `[N, channels, h, w]`.
            x_hr: the guide, `[N or 1, channels or 1, H, W]`.
            features: `[N, feature_channels, h, w]`, if that count is not 0.
        """
        window = self.box_filter.weight
        moments = learned_moments(x_lr, y_lr, window, self.radius)
        a = self.conv_a(_joined(moments, features, self.feature_channels, window))
        return _applied(a, moments, x_lr, y_lr, x_hr, self.align_corners)


def _joined(moments: Tensor, features: Tensor | None, channels: int, like: Tensor) -> Tensor:
    """The network's input: `cov(I, p)`, `var(I)` and any features."""
    if not torch.jit.is_scripting():
        if features is not None or channels:
            _checks.tensor("features", features)
            needed = (moments.size(1), channels, *moments.shape[3:])
            if features is None or (not torch.jit.is_tracing() and features.shape != needed):
                raise ValueError(f"features must have shape {list(needed)}")
    inputs = [moments[2], moments[3]]
    if features is not None:
        inputs.append(features)
    return torch.cat(inputs, 1).to(like.dtype)


def _applied(
    a: Tensor, moments: Tensor, x_lr: Tensor, y_lr: Tensor, x_hr: Tensor, corners: bool
) -> Tensor:
    if not torch.jit.is_scripting():
        _checks.image("x_hr", x_hr, y_lr)
        _checks.channels("x_hr", x_hr, 1, y_lr.size(1))
    dtype = torch.promote_types(promoted(y_lr, x_lr), x_hr.dtype)
    return applied(
        a.to(moments.dtype), moments[1] - a * moments[0], x_hr, corners, "auto", y_lr, dtype
    )
