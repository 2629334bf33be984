"""The workloads."""

import math
from dataclasses import dataclass, replace

import torch

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Work:
    """Shapes are guide and input, with the full-size guide after them for upsampling."""

    name: str
    shapes: tuple[Shape, ...]
    joint: bool = False
    radius: int = 8
    frame_radius: int = 0
    eps: float = 1e-2
    border: str = "shrink"
    subsample: int = 1
    # "conv", "upsampler", "pretrained", "argmax" or "coefficients", in place of the plain filters.
    layer: str = ""
    model: str = ""
    weights: bool = False
    eps_map: bool = False
    nans: int = 0
    channels_last: bool = False
    transposed: bool = False
    dtype: str = "float32"
    step: bool = False
    extra_gradients: bool = False

    def inputs(self) -> dict[str, torch.Tensor]:
        generator = torch.Generator().manual_seed(0)
        shapes = dict(zip(("guide", "input", "high"), self.shapes, strict=False))
        plane = (self.shapes[1][0], 1, *self.shapes[1][2:])
        optional = [("weights", plane, self.weights), ("eps", plane, self.eps_map)]
        optional += [("grad", self.output_shape, self.step)]
        shapes |= {name: shape for name, shape, wanted in optional if wanted}
        x = {name: torch.rand(shape, generator=generator) for name, shape in shapes.items()}
        if self.eps_map:
            x["eps"] = (x["eps"] + 0.5) * self.eps
        holes = torch.randint(x["input"].numel(), (self.nans,), generator=generator)
        x["input"].view(-1)[holes] = math.nan
        return {name: tensor.to(getattr(torch, self.dtype)) for name, tensor in x.items()}

    @property
    def output_shape(self) -> Shape:
        return self.shapes[1][:2] + max(shape[2:] for shape in self.shapes)

    @property
    def output_bytes(self) -> int:
        classes = self.shapes[1][1] / 2 if self.layer == "argmax" else 1
        return round(4 * math.prod(self.output_shape) / classes)


@dataclass(frozen=True)
class Setup:
    """The backend is "auto" or "tensor"."""

    device: str
    threads: int
    backend: str = "auto"
    single: bool = False
    instructions: str = "auto"


def pair(batch: int, guides: int, channels: int, *size: int) -> tuple[Shape, ...]:
    return (batch, guides, *size), (batch, channels, *size)


FRAME = (1080, 1920)
UPSAMPLING = (*pair(1, 3, 3, 256, 256), (1, 3, 2048, 2048))

# Each takes the border of the peer that is usually fastest at it.
GREY = Work("Grey 1080p", pair(1, 1, 1, *FRAME))
JOINT = Work("RGB guide, 1080p", pair(1, 3, 1, *FRAME), True, border="symmetric")
STEP = Work("Step, 4×3×512²", pair(4, 3, 3, 512, 512), step=True)
JOINT_STEP = Work(
    "Step, 4×1×512² with an RGB guide", pair(4, 3, 1, 512, 512), True, border="reflect", step=True
)
FAST = Work("Upsampling 3×256² to 2048²", UPSAMPLING, radius=1)
FAST_STEP = Work("Step, the same upsampling", UPSAMPLING, radius=1, step=True)
HEADLINE = [GREY, JOINT, STEP, JOINT_STEP, FAST, FAST_STEP]

RGB = replace(JOINT, border="shrink")
ONE_CLASS = replace(JOINT_STEP, border="shrink", step=False)
MANY = Work("", pair(1, 19, 19, 512, 512))
WEIGHTED = replace(RGB, weights=True)

# Each option, the plain call that it is compared with, and how many frames it has to that one's.
OPTIONS: list[tuple[str, Work, Work, int]] = [
    ("Confidence weights, RGB guide", WEIGHTED, RGB, 1),
    ("The same, with the weights' gradient", replace(WEIGHTED, extra_gradients=True), RGB, 1),
    ("Per-pixel eps, grey", replace(GREY, eps_map=True), GREY, 1),
    ("The same, with its gradient", replace(GREY, eps_map=True, extra_gradients=True), GREY, 1),
    ("Guide of 2 channels, over 3", replace(RGB, shapes=pair(1, 2, 1, *FRAME)), RGB, 1),
    ("Guide of 4 channels, over 3", replace(RGB, shapes=pair(1, 4, 1, *FRAME)), RGB, 1),
    ("Twenty NaN pixels, grey", replace(GREY, nans=20), GREY, 1),
    ("Channels-last, RGB guide", replace(RGB, channels_last=True), RGB, 1),
    ("Channels-last, 19 channels at 512²", replace(MANY, channels_last=True), MANY, 1),
    ("A transposed image, grey", replace(GREY, transposed=True), GREY, 1),
    ("bf16, RGB guide", replace(RGB, dtype="bfloat16"), RGB, 1),
    (
        "21 classes over 1, 4×3×512² guide",
        replace(ONE_CLASS, shapes=pair(4, 3, 21, 512, 512)),
        ONE_CLASS,
        1,
    ),
    (
        "`GuidedFilter3d`, frame radius 2, grey, for each of 10 frames",
        replace(GREY, shapes=pair(1, 1, 1, 10, *FRAME), frame_radius=2),
        GREY,
        10,
    ),
    (
        "The same with an RGB guide",
        replace(RGB, shapes=pair(1, 3, 1, 10, *FRAME), frame_radius=2),
        RGB,
        10,
    ),
    ("`ConvGuidedFilter`, over `FastGuidedFilter`", replace(FAST, layer="conv"), FAST, 1),
]


def enlarging(name: str, batch: int, guides: int, channels: int, low: int, high: int) -> Work:
    shapes = (*pair(batch, guides, channels, low, low), (batch, guides, high, high))
    return Work(name, shapes, joint=True, radius=1)


MATTING = (*pair(1, 4, 4, 270, 480), (1, 4, *FRAME))
# Each is timed beside bilinear upsampling of its input.
IN_NETWORKS = [
    enlarging("21 logits, 64² to 512², guide of 8", 1, 8, 21, 64, 512),
    enlarging("150 logits, 128² to 512², RGB guide", 1, 3, 150, 128, 512),
    enlarging("384 features, 32² to 448², RGB guide", 1, 3, 384, 32, 448),
    Work(
        "`GuidedUpsampler`, 21 logits, 64² to 512²",
        ((1, 3, 512, 512), (1, 21, 64, 64)),
        layer="upsampler",
    ),
    Work("Matting, 4×270p to 1080p: `ConvGuidedFilter`", MATTING, layer="conv"),
    Work("Its last stage: `apply_coefficients`", MATTING, layer="coefficients"),
]


def pretrained(name: str, channels: int, low: tuple[int, int], ratio: int) -> Work:
    shapes = (1, 3, low[0] * ratio, low[1] * ratio), (1, channels, *low)
    return Work(name, shapes, layer="pretrained")


LOGITS = pretrained("21 logits, 64² to 512²", 21, (64, 64), 8)
FEATURES = pretrained("384 features, 32² to 448²", 384, (32, 32), 14)
CLASSES = replace(
    pretrained("`guided_argmax`, 150 logits, 32² to 512²", 150, (32, 32), 16), layer="argmax"
)


def channels_last(channels: int, side: int, ratio: int, dtype: str = "float32") -> Work:
    name = f"{channels} channels-last, {side}² by {ratio}" + ", bf16" * (dtype == "bfloat16")
    return replace(pretrained(name, channels, (side, side), ratio), channels_last=True, dtype=dtype)


PRETRAINED = [
    LOGITS,
    replace(LOGITS, name="The same in f64", dtype="float64"),
    pretrained("150 logits, 128² to 512²", 150, (128, 128), 4),
    CLASSES,
    FEATURES,
    channels_last(384, 32, 14),
    channels_last(64, 64, 4),
    channels_last(64, 128, 2),
    channels_last(256, 64, 2),
    channels_last(256, 64, 2, "bfloat16"),
    pretrained("One mask, 256² to 1024²", 1, (256, 256), 4),
    pretrained("One mask at 4K, by 32", 1, (68, 120), 32),
    pretrained("16 masks as channels, 64² to 512²", 16, (64, 64), 8),
    Work("The same as a batch", ((1, 3, 512, 512), (16, 1, 64, 64)), layer="pretrained"),
]
# The batches of a decoder, planar and channels-last.
_BATCHES = [
    Work("8×21×64² to 512²", ((8, 3, 512, 512), (8, 21, 64, 64)), layer="pretrained"),
    Work("8×1×256² to 1024²", ((8, 3, 1024, 1024), (8, 1, 256, 256)), layer="pretrained"),
    replace(FEATURES, name="1×384×32² to 448²"),
]
DECODERS = _BATCHES + [
    replace(work, name=f"{work.name}, channels-last", channels_last=True)
    for work in _BATCHES
    if work.shapes[1][1] > 1
]
# Each at about 1 MP, and at 12 MP.
PHOTOGRAPHS = [
    [pretrained("One mask, ×4", 1, low, 4) for low in ((216, 288), (750, 1000))],
    [
        replace(pretrained("The classes of 150 logits, ×16", 150, low, 16), layer="argmax")
        for low in ((54, 72), (189, 252))
    ],
]

WIDTHS = [*range(1, 17), 32]


def of_width(guides: int) -> list[Work]:
    """Upsampling, its step, and a filter at one size."""
    upsampling = enlarging("", 4, guides, 1, 64, 512)
    return [
        upsampling,
        replace(upsampling, step=True),
        Work("", pair(1, guides, 1, 512, 512), True),
    ]


DEPTH = ((1, 3, *FRAME), (1, 1, 135, 240))
EXPORTED = [
    GREY,
    JOINT,
    FAST,
    replace(LOGITS, name=f"`guided_upsample`, {LOGITS.name}"),
    Work("`enhance`, 1080p", pair(1, 3, 3, *FRAME), model="enhance"),
    Work("`depth-x8`, 1080p", DEPTH, model="depth-x8"),
    Work("`depth-sensor`, 1080p", DEPTH, model="depth-sensor"),
]
