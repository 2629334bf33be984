"""The guided image filter as a fast, differentiable layer, with fused CPU and CUDA kernels.

`GuidedUpsampler` replaces bilinear upsampling in a network. The other classes replace those of
guided_filter_pytorch, and `guided_blur` replaces kornia's.
"""

from .blur import guided_blur
from .guided_filter import BoxFilter, ConvGuidedFilter, FastGuidedFilter, GuidedFilter
from .upsampler import GuidedUpsampler, apply_coefficients

__all__ = [
    "BoxFilter",
    "ConvGuidedFilter",
    "FastGuidedFilter",
    "GuidedFilter",
    "GuidedUpsampler",
    "apply_coefficients",
    "guided_blur",
]
