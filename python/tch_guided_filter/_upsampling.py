"""The arithmetic of `GuidedUpsampler`, before and after its guide's network."""

import torch
from torch import Tensor
from torch.nn import functional

from . import _checks
from ._dispatch import run
from ._functional import applied, is_single, working
from ._plain import Task, cleaned, stored


def standardised(image: Tensor, coarse: Tensor, colours: int, channels: int) -> Tensor:
    """The image as the network takes it."""
    if not torch.jit.is_scripting():
        _checks.image("coarse", coarse)
        _checks.channels("coarse", coarse, channels)
        _checks.image("image", image, coarse)
        _checks.channels("image", image, colours)
    # A NaN would reach every parameter's gradient, so it is taken out here and put back at the end.
    x = cleaned(image.to(torch.promote_types(coarse.dtype, torch.float32)))[0]
    centred = x - x.mean(3, keepdim=True).mean(2, keepdim=True)
    variance = (centred * centred).mean(3, keepdim=True).mean(2, keepdim=True)
    return centred * (variance + 1e-8).rsqrt()


def for_network(standard: Tensor, like: Tensor) -> Tensor:
    """Convolutions of few channels are faster channels-last."""
    if not torch.jit.is_scripting():
        _checks.floats("the layer", like, standard)
    return stored(standard.to(like.dtype), True)


def _cells(x: Tensor, coarse: Tensor, backend: str) -> Tensor:
    task = Task("cells", list(coarse.shape[2:]), x.dtype, False, x.dtype != torch.float64)
    return run(task, backend, None, x)


def upsampled(
    image: Tensor,
    coarse: Tensor,
    standard: Tensor,
    learned: Tensor,
    log_eps: Tensor,
    gain: Tensor,
    smoothing: Tensor,
    backend: str,
) -> Tensor:
    """The layer, given the `standard` image and what the network has `learned` from it."""
    if not torch.jit.is_scripting():
        _checks.choices(backend=backend)
    wide = standard.dtype
    guide = learned.to(wide) + functional.pad(
        standard / 4, [0, 0, 0, 0, 0, learned.size(1) - standard.size(1)]
    )
    # The limit on its length keeps a highlight from being extrapolated far beyond the fitted cells.
    guide = guide * ((guide * guide).sum(1, keepdim=True) + 0.1).rsqrt()
    low, (p, bad_cells) = _cells(guide, coarse, backend), cleaned(coarse.to(wide))

    # Within these bounds `exp` gives neither zero nor infinity in float32.
    eps = log_eps.to(torch.promote_types(log_eps.dtype, torch.float32)).clamp(-80, 80).exp()
    single = is_single("double", wide, coarse)
    task = Task("averaged", [3, 3], working(single), False, single, "shrink", 1.0, True)
    maps = run(task, backend, low, p, eps.reshape(1, -1, 1, 1)).to(wide)
    maps = maps.reshape(p.size(0), low.size(1) + 1, p.size(1), p.size(2), p.size(3))
    a, b = maps[:, :-1], maps[:, -1]

    gain, smoothing = gain.to(wide)[:, None, None], smoothing.to(wide)[:, None, None]
    explained = (a * low[:, :, None]).sum(1)
    b = p + smoothing * (explained + b - p) - gain * explained
    bad_pixels = (image.detach() * 0).sum(1, keepdim=True).isnan().to(torch.float32)
    bad = _cells(bad_pixels, coarse, backend) + bad_cells.to(torch.float32)
    b = b.masked_fill(functional.max_pool2d(bad, 5, 1, 2) > 0, float("nan"))
    return applied((a * gain).transpose(1, 2), b, guide, False, backend, coarse, coarse.dtype)
