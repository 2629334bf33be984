"""Bad input raises ValueError or TypeError, with a message that names it."""

import pytest
import torch
from cases import case
from tch_guided_filter import (
    BoxFilter,
    ConvGuidedFilter,
    FastGuidedFilter,
    GuidedFilter,
    GuidedUpsampler,
    apply_coefficients,
    guided_blur,
)

X, GREY, TWO = (torch.rand(2, channels, 8, 9) for channels in (3, 1, 2))

WRONG_VALUES = {
    "r is -1": lambda: BoxFilter(-1),
    "one integer or two": lambda: BoxFilter((1, 2, 3)),
    "eps is 0": lambda: GuidedFilter(1, 0)(X, X),
    "eps is -1": lambda: GuidedFilter(1)(X, X, eps=-torch.ones(())),
    "eps is nan": lambda: guided_blur(X, X, 4, torch.nan),
    "eps is -2": lambda: guided_blur(X, X, 4, torch.tensor([1.0, -2.0])),
    "eps has shape": lambda: guided_blur(X, X, 3, torch.ones(5)),
    r"eps has shape \[3\], which": lambda: GuidedFilter(1, torch.ones(3))(X[..., :3], X[..., :3]),
    r"eps has shape \[2, 3\], which": lambda: FastGuidedFilter(1, torch.ones(2, 3))(
        X[..., :2, :3], X[..., :2, :3], X
    ),
    "eps has 5 elements": lambda: guided_blur(X, X, 4, torch.ones(5)),
    'mode="joint"': lambda: GuidedFilter(1)(TWO, X),
    '"per_channel" or "joint"': lambda: GuidedFilter(1, mode="colour")(X, X),
    'border is "zero"': lambda: BoxFilter(1, border="zero")(X),
    'precision is "half"': lambda: BoxFilter(1, precision="half")(X),
    'backend is "cuda"': lambda: GuidedUpsampler(3, backend="cuda")(X, X),
    "a weight is -1": lambda: GuidedFilter(1)(X, X, weights=-torch.ones_like(GREY)),
    "as many channels as low_guide": lambda: FastGuidedFilter(1)(X, X, GREY),
    "subsample is 0": lambda: guided_blur(X, X, 3, 0.1, subsample=0),
    "kernel_size is 0": lambda: guided_blur(X, X, 0, 0.1),
    "border_type is 'wrap'": lambda: guided_blur(X, X, 3, 0.1, "wrap"),
    "smaller than the image": lambda: guided_blur(X, X, 20, 0.1),
    r"guidance has shape \[2, 3, 8, 8\]": lambda: guided_blur(X[..., 1:], X, 5, 0.1, subsample=2),
    "coarse has shape .* channel count of 5": lambda: GuidedUpsampler(5)(X, X),
    "image has shape .* channel count of 3": lambda: GuidedUpsampler(3)(GREY, X),
    "channels is 0": lambda: GuidedUpsampler(0),
    "low_input has shape .* channel count of 3": lambda: ConvGuidedFilter()(GREY, TWO, GREY),
    "features must have shape": lambda: ConvGuidedFilter()(X, X, X, features=X),
    "a has shape": lambda: apply_coefficients(TWO, X, X),
    "dense": lambda: BoxFilter(1)(X.to_sparse()),
}
WRONG_TYPES = {
    "r is 1.5": lambda: BoxFilter(1.5),
    "eps is '0.1'": lambda: GuidedFilter(1, "0.1")(X, X),
    "weights is list": lambda: GuidedFilter(1)(X, X, weights=[1]),
    "features is NoneType": lambda: ConvGuidedFilter(feature_channels=2)(X, X, X),
    r"input is Uint8.*\.float\(\)": lambda: GuidedFilter(1)(X, X.byte()),
    "float32": lambda: BoxFilter(1)(X.to(torch.uint16)),
    "complex": lambda: guided_blur(X, X.cfloat(), 3, 0.1),
}


@pytest.mark.parametrize("message", [*WRONG_VALUES, *WRONG_TYPES])
def test_the_message_names_the_cause(message, capfd):
    with pytest.raises(ValueError if message in WRONG_VALUES else TypeError, match=message):
        (WRONG_VALUES | WRONG_TYPES)[message]()
    assert "panicked" not in capfd.readouterr().err


@pytest.mark.parametrize(
    "spoil, error",
    [
        (lambda x: x[0], ValueError),
        (lambda x: x[0, 0, 0, 0].sum(), ValueError),
        (lambda x: x[..., :0], ValueError),
        (lambda x: x[:, :0], ValueError),
        (lambda x: x.cfloat(), TypeError),
        (lambda x: x.detach().numpy(), TypeError),
        (lambda x: None, TypeError),
    ],
)
def test_every_argument_is_checked(name, spoil, error, capfd):
    layer, x = case(name)
    for index, each in enumerate(x):
        # None is what leaves the weights out.
        is_allowed = spoil(each) is None and (name, index) == ("extras", 2)
        # The pretrained upsampler takes any number of channels.
        if name in ("pretrained", "placed") and index == 1 and torch.is_tensor(spoil(each)):
            is_allowed = spoil(each).shape[1:2] == (0,)
        if not is_allowed:
            with pytest.raises(error, match="must"):
                layer(*x[:index], spoil(each), *x[index + 1 :])
    assert "panicked" not in capfd.readouterr().err


def test_a_tensor_without_data_among_real_ones(name):
    layer, x = case(name)
    if len(x) > 1:
        with pytest.raises(ValueError, match="must be on"):
            layer(*x[:-1], x[-1].to("meta"))


def test_compiled_code_raises_the_same():
    with pytest.raises(ValueError, match="the guide has 2 channels"):
        torch.compile(GuidedFilter(1), fullgraph=True, backend="aot_eager")(TWO, X)
