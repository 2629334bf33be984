"""The guided image filter as a fast, differentiable layer, with fused CPU and CUDA kernels.

`guided_upsample` replaces bilinear upsampling, and `GuidedUpsampler` does so as a layer to train.
The other classes replace those of
guided_filter_pytorch, and `guided_blur` and `GuidedBlur` replace kornia's.
"""

from . import _operators  # noqa: F401
from .blur import GuidedBlur, guided_blur
from .guided_filter import BoxFilter, ConvGuidedFilter, FastGuidedFilter, GuidedFilter
from .pretrained import guided_argmax, guided_upsample
from .upsampler import GuidedUpsampler, apply_coefficients

__version__ = "0.1.0"
__all__ = [
    "BoxFilter",
    "ConvGuidedFilter",
    "FastGuidedFilter",
    "GuidedBlur",
    "GuidedFilter",
    "GuidedUpsampler",
    "apply_coefficients",
    "guided_argmax",
    "guided_blur",
    "guided_upsample",
]
