"""The numbers that define the pretrained upsampler. The crate has the same file of them."""

from array import array
from pathlib import Path

_LINES = map(str.split, Path(__file__).with_name("upsampler.txt").read_text().splitlines())
# They are rounded to float32, as the kernels get them.
VALUES = {name: array("f", map(float, values)).tolist() for name, *values in _LINES}

# The file ends in these, which are not learned. TorchScript reads them as a module's attributes.
(FENCE,) = VALUES["fence"]
(DEVIATIONS,) = VALUES["deviations"]
(CONTRAST,) = VALUES["contrast"]
(SOFT_LIMIT,) = VALUES["soft_limit"]
(GUIDE_EPS,) = VALUES["guide_eps"]
(MASKED,) = VALUES["masked"]
(GATE,) = VALUES["gate"]
(FLAT,) = VALUES["flat"]
(OWN_WEIGHT,) = VALUES["own_weight"]
