"""One small call of everything in the package."""

import pytest
import tch_guided_filter as ours
import torch
from torch import nn


def needs_torch(version):
    """For what an older PyTorch cannot do with any layer."""
    return pytest.mark.skipif(torch.__version__ < version, reason=f"needs torch {version}")


class Blur(nn.Module):
    def __init__(self, *arguments):
        super().__init__()
        self.arguments = arguments

    def forward(self, guide, image):
        return ours.guided_blur(guide, image, *self.arguments)


class Upsample(nn.Module):
    def forward(self, image, coarse):
        extent, statistics = (-1.5, 2.0, 16.0, 14.5), ([0.45], [0.2, 0.225, 0.25])
        return ours.guided_upsample(
            image, coarse, extent=extent, align_corners=True, statistics=statistics
        )


class Apply(nn.Module):
    def forward(self, a, b, guide):
        return ours.apply_coefficients(a, b, guide)


class WithExtras(nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = ours.GuidedFilter((1, 2), nn.Parameter(torch.tensor(0.05)), mode="joint")

    def forward(self, guide, image, weights):
        return self.filter(guide, image, weights=weights)


# Each layer, and the channels of its arguments. Those in a list have the higher resolution.
CASES = {
    "box": (lambda: ours.BoxFilter(2), [3]),
    "guided": (lambda: ours.GuidedFilter(2, 1e-2), [3, 3]),
    "radius 0": (lambda: ours.GuidedFilter(0, 1e-2), [3, 3]),
    "subsampled": (lambda: ours.GuidedFilter(2, 1e-2, subsample=2), [1, 2]),
    "extras": (WithExtras, [3, 2, 1]),
    "fast": (lambda: ours.FastGuidedFilter(1, 1e-2), [3, 3, [3]]),
    "conv": (lambda: ours.ConvGuidedFilter(hidden_channels=16).eval(), [3, 3, [3]]),
    "upsampler": (lambda: ours.GuidedUpsampler(2), [[3], 2]),
    "pretrained": (lambda: ours.GuidedUpsampler.pretrained(), [[3], 2]),
    "placed": (Upsample, [[3], 2]),
    "coefficients": (Apply, [(2, 3), 2, [3]]),
    "blur": (lambda: Blur(5, 1e-2), [3, 2]),
    "blur subsampled": (lambda: Blur(5, 1e-2, "reflect", 2), [1, 2]),
    "blur even": (lambda: ours.GuidedBlur((2, 4), 1e-2, "replicate"), [2, 2]),
}

# Those with convolutions, which autocast narrows.
LEARNED = "conv", "upsampler"


def noise(*shape, dtype=torch.float64):
    return (torch.rand(shape, dtype=torch.float64) + 0.1).to(dtype).requires_grad_()


def arguments(name, dtype=torch.float32, batch=2, size=(6, 7)):
    def one(channels):
        if isinstance(channels, list):
            return noise(batch, *channels, 2 * size[0] + 1, 2 * size[1] + 3, dtype=dtype)
        channels = channels if isinstance(channels, tuple) else (channels,)
        return noise(batch, *channels, *size, dtype=dtype)

    return tuple(map(one, CASES[name][1]))


def case(name, dtype=torch.float32, **shape):
    return CASES[name][0]().to(dtype), arguments(name, dtype, **shape)


def results(layer, x, owner=None):
    """The output, then the gradients of the arguments and of any parameters."""
    output = layer(*x)
    seed = torch.arange(output.numel()).square().sin().view(output.shape).to(output)
    owner = owner or layer
    parameters = owner.parameters() if isinstance(owner, nn.Module) else ()
    inputs = [each for each in (*x, *parameters) if each.requires_grad]
    return output, *torch.autograd.grad(output, inputs, seed)


def assert_agree(got, wanted, tolerance=1e-7):
    """To a share of the largest value of each."""
    for a, b in zip(got, wanted, strict=True):
        torch.testing.assert_close(a, b, rtol=0, atol=tolerance * b.abs().max().item())
