"""The same arguments and results as guided_filter_pytorch and kornia."""

import inspect
import itertools
from functools import partial

import numpy as np
import pytest
import tch_guided_filter as ours
import torch
from cases import assert_agree, noise, results
from guided_filter_pytorch import guided_filter as theirs
from torch import nn

kornia = pytest.importorskip("kornia")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [(each.name, each.default) for each in parameters if each.kind != each.KEYWORD_ONLY]


@pytest.mark.parametrize(
    "cls", ["BoxFilter", "GuidedFilter", "FastGuidedFilter", "ConvGuidedFilter"]
)
def test_classes_take_the_same_arguments(cls):
    a, b = getattr(ours, cls), getattr(theirs, cls)
    assert signature(a) == signature(b)
    assert [each for each in signature(a.forward) if each[1] is not None] == signature(b.forward)


def test_guided_blur_takes_the_same_arguments():
    assert signature(ours.guided_blur) == signature(kornia.filters.guided_blur)
    assert signature(ours.GuidedBlur) == signature(kornia.filters.GuidedBlur)
    x, sides = (noise(1, 3, 9, 9), noise(1, 2, 9, 9)), (ours.GuidedBlur, kornia.filters.GuidedBlur)
    a, b = (side((3, 4), 0.1, "constant", 2) for side in sides)
    assert repr(a) == repr(b)
    assert_agree(results(a, x), results(b, x))


def test_the_box_filter_has_its_own_module_and_takes_integers():
    from tch_guided_filter.box_filter import BoxFilter

    for x in torch.randint(2**55, (1, 2, 9, 8)), torch.randint(256, (1, 2, 9, 8)).byte():
        assert torch.equal(BoxFilter(2)(x), theirs.BoxFilter(2)(x))


@pytest.mark.parametrize(
    "make, fixed",
    [
        (ours.GuidedUpsampler, None),
        (partial(ours.GuidedUpsampler, 3), ["log_eps", "gain", "smoothing"]),
        (ours.ConvGuidedFilter, ["box_filter.weight"]),
    ],
)
def test_a_layer_starts_right_in_a_transformers_model(make, fixed, tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config, upsamples=True):
            super().__init__(config)
            self.head = nn.Linear(2, 2)
            self.layer = make() if upsamples else None
            self.post_init()

    config, wanted = transformers.PretrainedConfig(), make().state_dict()
    Model(config, upsamples=False).save_pretrained(tmp_path)
    for model in Model(config), Model.from_pretrained(tmp_path):
        found = model.layer.state_dict()
        assert all(torch.equal(found[name], wanted[name]) for name in fixed or wanted)
    # Once it is in the checkpoint, it keeps what it has learned.
    for parameter in model.layer.parameters():
        nn.init.normal_(parameter)
    model.save_pretrained(tmp_path)
    assert_agree(Model.from_pretrained(tmp_path).parameters(), model.parameters(), 0)


@pytest.mark.parametrize("r, guides, eps", itertools.product([1, 4], [1, 3], [(), (1e-2,)]))
def test_filters_agree(r, guides, eps):
    x = noise(2, guides, 13, 17), noise(2, 3, 13, 17), noise(2, guides, 40, 51)
    assert_agree(results(ours.BoxFilter(r), x[:1]), results(theirs.BoxFilter(r), x[:1]))
    for cls, count in ("GuidedFilter", 2), ("FastGuidedFilter", 3):
        assert_agree(*(results(getattr(side, cls)(r, *eps), x[:count]) for side in (ours, theirs)))


def test_a_parameter_as_eps_is_learned():
    eps, x = nn.Parameter(noise(3, 1, 1) / 10), (noise(2, 3, 9, 8), noise(2, 3, 9, 8))
    got = results(ours.GuidedFilter(2, eps), x)
    assert len(got) == 4
    assert_agree(got, results(theirs.GuidedFilter(2, eps), x))


@pytest.mark.parametrize("make", [partial(ours.GuidedFilter, 2), partial(ours.GuidedBlur, 5)])
def test_a_learned_eps_stays_valid_wherever_training_takes_it(make):
    layer, x = make(nn.Parameter(torch.tensor(0.02))), (noise(1, 1, 9, 8), noise(1, 1, 9, 8))
    wanted = results(layer, x)
    nn.init.constant_(layer.eps, -0.02)
    assert_agree(results(layer, x), [*wanted[:3], -wanted[3]], 0)
    assert torch.equal(ours.guided_blur(*x, 5, layer.eps), ours.guided_blur(*x, 5, -layer.eps))
    nn.init.zeros_(layer.eps)
    assert all(each.isfinite().all() for each in results(layer, x))
    with pytest.raises(ValueError, match="eps is -1"):
        make(nn.Parameter(-torch.ones(())))


def test_mixed_dtypes_are_promoted():
    x = noise(1, 1, 9, 8), noise(1, 3, 9, 8, dtype=torch.float32)
    assert_agree([ours.GuidedFilter(2, 0.1)(*x)], [theirs.GuidedFilter(2, 0.1)(*x)], 1e-5)


@pytest.mark.parametrize("radius, norm", [(1, nn.BatchNorm2d), (3, partial(nn.GroupNorm, 4))])
@pytest.mark.parametrize("training", [True, False])
def test_a_conv_checkpoint_loads_and_agrees(radius, norm, training):
    a, b = (side.ConvGuidedFilter(radius, norm).double().train(training) for side in (ours, theirs))
    assert torch.equal(a.box_filter.weight, b.box_filter.weight)
    for value in b.state_dict().values():
        value += torch.rand(value.shape).to(value)
    a.load_state_dict(b.state_dict())
    x = noise(2, 3, 11, 9), noise(2, 3, 11, 9), noise(2, 3, 30, 37)
    assert_agree(results(a, x), results(b, x))
    assert_agree(a.state_dict().values(), b.state_dict().values())


@pytest.mark.parametrize("border", ["reflect", "constant", "replicate", "circular"])
@pytest.mark.parametrize("kernel", [5, (3, 7), 4, (6, 9)])
@pytest.mark.parametrize("subsample", [1, 2, 3])
@pytest.mark.parametrize("guides", [1, 3])
def test_guided_blur_agrees(border, kernel, subsample, guides):
    x = noise(2, guides, 20, 23), noise(2, 2, 20, 23), noise(2) / 50
    for eps in (x[2:], ()):

        def blur(function, guide, image, eps=1e-3):
            return function(guide, image, kernel, eps, border, subsample)

        sides = (ours.guided_blur, kornia.filters.guided_blur)
        assert_agree(*(results(partial(blur, side), x[:2] + eps) for side in sides))


@pytest.mark.parametrize("border", ["constant", "replicate", "circular"])
@pytest.mark.parametrize("kernel, guides", [((3, 7), 3), (5, 1), ((1, 9), 2)])
def test_guided_blur_agrees_where_it_pads_only_the_margins(border, kernel, guides):
    x = noise(2, guides, 250, 271), noise(2, 2, 250, 271), noise(2) / 50

    def blur(function, guide, image, eps):
        return function(guide, image, kernel, eps, border)

    sides = (ours.guided_blur, kornia.filters.guided_blur)
    assert_agree(*(results(partial(blur, side), x) for side in sides))


def test_guided_blur_converts_as_kornia_does():
    image = torch.randint(256, (1, 3, 12, 12), dtype=torch.uint8)
    for guide, x in (image, image), (image, image.half()), (image.double(), image):
        sides = (ours.guided_blur, kornia.filters.guided_blur)
        assert_agree(*([side(guide, x, 5, 600.0, subsample=np.int64(2))] for side in sides), 1e-4)
