"""The layers of Wu, Zheng, Zhang and Huang (2018), as guided_filter_pytorch names them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ._operators import (
    Backend,
    Border,
    Mode,
    Precision,
    Size,
    pair,
    promoted,
    require_tensors,
    run,
    split_eps,
    stored_like,
    whole,
)
from .upsampler import apply_coefficients


class _Windowed(nn.Module):
    def __init__(self, r: Size, border: Border, precision: Precision, backend: Backend) -> None:
        super().__init__()
        pair("r", r, 0)
        self.r, self.border, self.precision, self.backend = r, border, precision, backend

    def _window(self) -> tuple[object, ...]:
        return pair("r", self.r, 0), str(self.border), str(self.precision), str(self.backend)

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
        """Takes `[N, C, H, W]`, and returns the same shape."""
        require_tensors(x=x)
        return run("box_filter", x, self.mean, *self._window())


class _Fitted(_Windowed):
    eps: float | Tensor
    mode: Mode

    def _fit(
        self, weights: Tensor | None, eps: float | Tensor | None, *images: Tensor
    ) -> tuple[object, ...]:
        if weights is not None:
            require_tensors(weights=weights)
        eps = self.eps if eps is None else eps
        return weights, *split_eps(eps, *images), str(self.mode), *self._window()


class GuidedFilter(_Fitted):
    """Smooths an input while keeping the edges of a guide.

    Args:
        r, border, precision, backend: as for `BoxFilter`.
        eps: variations of the guide well under its square root are smoothed over. Give an
            `nn.Parameter` to learn it. It must stay positive.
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
        self.eps, self.mode, self.subsample = eps, mode, whole("subsample", subsample, 1)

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
        require_tensors(x=x, y=y)
        fit = self._fit(weights, eps, x, y)
        return run("guided_filter", x, promoted(y, x), *fit, self.subsample)


class FastGuidedFilter(_Fitted):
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
        self.eps, self.mode = eps, mode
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
        require_tensors(lr_x=lr_x, lr_y=lr_y, hr_x=hr_x)
        images = lr_x, promoted(lr_y, lr_x, hr_x), hr_x
        fit = self._fit(weights, eps, lr_x, lr_y)
        return run("fast_guided_filter", *images, *fit, self.averaged, self.align_corners)


class ConvGuidedFilter(nn.Module):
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
        nn.init.ones_(self.box_filter.weight)
        self.conv_a = nn.Sequential()
        for inputs in (2 * c + feature_channels, hidden):
            self.conv_a.extend([nn.Conv2d(inputs, hidden, 1, bias=False), norm(hidden), nn.ReLU()])
        self.conv_a.append(nn.Conv2d(hidden, c, 1, bias=False))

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
        require_tensors(x_lr=x_lr, y_lr=y_lr, x_hr=x_hr)
        window = self.box_filter.weight
        moments = run("learned_moments", x_lr, y_lr, window, self.radius)
        mean_i, mean_p, *inputs = moments.unbind()
        if features is not None or self.feature_channels:
            require_tensors(features=features)
            needed = (y_lr.shape[0], self.feature_channels, *y_lr.shape[2:])
            if features is None or features.shape != needed:
                raise ValueError(f"features must have shape {list(needed)}")
            inputs.append(features)
        a = self.conv_a(torch.cat(inputs, 1).to(window.dtype))
        b = stored_like(y_lr, torch.addcmul(mean_p, a, mean_i, value=-1))
        output = apply_coefficients(a, b, x_hr, self.align_corners)
        return output.to(promoted(y_lr, x_lr, x_hr).dtype)
