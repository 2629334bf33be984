"""The pretrained upsampler's promises, and its options."""

import functools
import random
from pathlib import Path

import pytest
import tch_guided_filter as ours
import torch
from cases import assert_agree, noise, results
from torch.nn import functional


@pytest.fixture(
    params=[(backend, seed) for backend in ("auto", "tensor") for seed in range(6)], ids=str
)
def call(request):
    """The layer, an image and the size of a coarse map, at a seeded ratio."""
    backend, seed = request.param
    draw = random.Random(seed).randint
    image = torch.rand(1, 3, 6, 6).repeat_interleave(15, 2).repeat_interleave(15, 3)
    image = (image + torch.rand(image.shape) / 10)[..., : draw(30, 90), : draw(30, 90)]
    return ours.GuidedUpsampler.pretrained(backend=backend), image, (draw(2, 28), draw(2, 28))


def up(x, size, mode="bilinear", **options):
    return functional.interpolate(x, tuple(size), mode=mode, **options)


def test_the_weights_are_the_crates_and_the_layer_starts_as_the_function():
    crate = Path(__file__).parents[2] / "models/upsampler.txt"
    assert Path(ours.__file__).with_name("upsampler.txt").read_text() == crate.read_text()
    state, x = (
        torch.get_rng_state(),
        (torch.ones(2, 3, 20, 30).cumsum(3).sin(), torch.ones(2, 5, 4, 3).cumsum(3)),
    )
    assert torch.equal(ours.GuidedUpsampler.pretrained()(*x), ours.guided_upsample(*x))
    assert torch.equal(state, torch.get_rng_state())


def test_an_output_lies_within_the_range_of_the_cells_within_two(call):
    layer, image, size = call
    coarse = ((torch.rand(1, 2, *size) - 0.8) * 8).clamp(0, 1) * torch.tensor([1, -0.3]).view(
        2, 1, 1
    )
    largest, least = (
        sign * up(functional.max_pool2d(sign * coarse, 5, 1, 2), image.shape[2:], "nearest-exact")
        for sign in (1, -1)
    )
    output = layer(image, coarse)
    assert torch.equal(output.clamp(least, largest), output)


def test_cells_that_are_not_finite_spread_as_in_bilinear_upsampling(call):
    layer, image, size = call
    is_hole = torch.rand(1, 1, *size) < 0.05
    tame = torch.rand(1, 1, *size) + 5
    coarse = torch.cat([tame.masked_fill(is_hole, torch.nan), tame - torch.inf, tame], 1)
    output, *gradients = results(layer, [image.requires_grad_(), coarse.requires_grad_()])
    assert torch.equal(output[:, :1].isnan(), up(is_hole.double(), image.shape[2:]) > 1e-6)
    assert (output[:, 0].nan_to_num(5) - 5.5).abs().max() <= 0.5 and output[
        :, 1
    ].max() == -torch.inf
    assert_agree([output[:, 2:]], [layer(image, tame)], 2e-7)
    assert all(each.isfinite().all() for each in gradients)
    assert layer(image, coarse[:, :0]).shape == (1, 0, *image.shape[2:])


def test_the_image_may_be_bytes_or_on_any_scale(call):
    layer, image, size = call
    image, coarse = (image * 230).byte(), torch.rand(2, 2, *size)
    wanted = layer(image, coarse)
    for other in image / 255, (image / 255 - 0.45) / torch.tensor([0.2, 0.3, 0.4]).view(3, 1, 1):
        assert_agree([layer(other, coarse)], [wanted], 2e-5)
    assert_agree([layer(image[:, :1], coarse)], [layer(image[:, [0, 0, 0]], coarse)], 2e-6)


def test_missing_and_extreme_pixels_do_not_matter_elsewhere(call):
    layer, image, size = call
    image, coarse = image.repeat(1, 1, 5, 1), torch.rand(1, 2, 30, size[1])
    third = image.size(2) // 3
    image[..., -1, 3] = torch.nan

    def far(value, step):
        other = image.clone()
        other[..., :third:step, ::step] = value
        return layer(other, coarse)[..., 2 * third :, :]

    for extreme in 50, -9999, -3.4e38:
        assert_agree([far(extreme, 1)], [far(torch.nan, 1)], 2e-6)
        assert_agree([far(extreme, 13)], [far(0.5, 13)], 0.01)
    for other in image * 1e-6, image * 3e4 - 4e4:
        assert_agree([layer(other, coarse)], [layer(image, coarse)], 4e-5)


def test_the_image_may_have_any_bands_and_any_integers(call):
    layer, image, size = call
    image, coarse = (image * 100).round(), torch.rand(1, 2, *size)
    wanted, opaque = layer(image, coarse), torch.ones_like(image[:, :1])
    others = [image.to(dtype) for dtype in (torch.int8, torch.uint16, torch.int32, torch.int64)]
    others += [torch.cat([image.repeat_interleave(each, 1), opaque], 1) for each in (1, 4)]
    for other in others:
        assert_agree([layer(other, coarse)], [wanted], 4e-6)


def test_it_is_bilinear_for_a_plane_a_blank_image_or_a_larger_map(call):
    layer, photo, size = call
    plane = 0.3 * torch.arange(size[0])[:, None] - 0.7 * torch.arange(size[1])
    for image, coarse in [
        (photo, plane[None, None]),
        (photo * 0 + 0.3, torch.rand(1, 2, *size)),
        (photo, torch.rand(1, 3, 100, 128)),
    ]:
        assert_agree([layer(image, coarse)], [up(coarse.double(), image.shape[2:]).float()], 2e-6)


@pytest.mark.parametrize("mask", [-1e4, -1e9])
def test_a_masked_logit_spreads_as_in_bilinear_upsampling_and_moves_no_other(call, mask):
    layer, image, size = call
    is_masked = torch.rand(1, 2, *size) < 0.1
    coarse = (torch.rand(1, 2, *size) + 5).masked_fill(is_masked, mask)
    output, share = layer(image, coarse), up(is_masked.double(), image.shape[2:])
    assert (output - 5.5).masked_fill(share > 1e-9, 0).abs().max() <= 0.5
    assert (output - up(coarse.double(), image.shape[2:])).abs().max() <= 1 + 1e-6 * -mask


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"detail": 11},
        {"size": (77, 20)},
        {"align_corners": True, "statistics": (0.4, [0.2, 0.3, 0.4])},
        {"extent": (-7.5, 4, 70, 61.25)},
        {"extent": (3, -9, 20, 120), "statistics": (0.5, 0.2), "size": 50},
    ],
    ids=str,
)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_the_kernel_agrees_with_its_twin_in_float64(options, layout, monkeypatch):
    x = [noise(1, 3, 53, 67), noise(2, 19, 9, 6)]
    x[1].detach()[0, 3, 4, 2], x[1].detach()[1, 17, :5, :4] = torch.nan, -torch.inf
    layer = ours.GuidedUpsampler.pretrained(backend="tensor").double()
    wanted = results(functools.partial(layer, **options), x, layer)
    monkeypatch.setattr(ours._dispatch, "TWINS", {})
    layer = ours.GuidedUpsampler.pretrained()
    x = [each.detach().float().to(memory_format=layout).requires_grad_() for each in x]
    found = results(functools.partial(layer, **options), x, layer)
    assert found[0].is_contiguous(memory_format=layout) and "Fused" in found[0].grad_fn.name()
    assert_agree(
        *([each.double().nan_to_num(3, 2, 1) for each in side] for side in (found, wanted)), 2e-5
    )


def test_a_hook_on_the_guide_is_called_in_place_of_the_kernel():
    layer, x, calls = ours.GuidedUpsampler.pretrained(), (IMAGE, COARSE), []
    wanted = layer(*x)
    layer.guide[2].register_forward_hook(lambda *_: calls.append(1))
    assert_agree([layer(*x)], [wanted], 2e-6)
    assert calls == [1]


@pytest.mark.parametrize("ratio", [3, 8, 14])
def test_with_statistics_a_tile_is_the_whole_picture_from_four_cells_inside(ratio):
    image, coarse = torch.rand(1, 3, 16 * ratio, 16 * ratio), torch.rand(1, 2, 16, 16)
    coarse[torch.rand(coarse.shape) < 0.04] = torch.nan

    def part(x, unit, start, side):
        return x.narrow(2, start * unit, side * unit).narrow(3, start * unit, side * unit)

    tile = ours.guided_upsample(
        part(image, ratio, 3, 11), part(coarse, 1, 3, 11), statistics=(0.45, 0.225)
    )
    whole = ours.guided_upsample(image, coarse, statistics=(torch.full((3, 1, 1), 0.45), [0.225]))
    tile, whole = part(tile, ratio, 4, 3), part(whole, ratio, 7, 3)
    assert_agree([tile.nan_to_num(-1)], [whole.nan_to_num(-1)], 2e-6)


@pytest.mark.parametrize("make", [ours.GuidedUpsampler.pretrained, lambda: ours.GuidedUpsampler(2)])
def test_a_grid_that_is_placed_gives_what_aligning_by_hand_does(make):
    layer, image, coarse = make().double(), noise(1, 3, 38, 50), noise(1, 2, 6, 8)
    padded, fixed = functional.pad(image, (9, 5, 5, 5), "replicate"), {"statistics": (0.5, 0.3)}
    by_hand = layer(padded, coarse, **fixed)[..., 5:43, 9:59]
    assert_agree([layer(image, coarse, extent=(-5, -9, 48, 64), **fixed)], [by_hand], 1e-12)

    # With no gain and no smoothing, the geometry alone is left.
    torch.nn.init.zeros_(layer.gain), torch.nn.init.zeros_(layer.smoothing)
    ramp = (torch.arange(6.0)[:, None] * 3 + torch.arange(8)).double().expand(1, 2, 6, 8)
    for size, corners in ((38, 50), True), ((100, 77), True), ((30, 90), False):
        found = layer(image, ramp, size=size, align_corners=corners)
        assert_agree(
            [found[..., 12:-12, 12:-12]],
            [up(ramp, size, align_corners=corners)[..., 12:-12, 12:-12]],
            1e-12,
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_argmax_is_that_of_the_upsampled_logits(dtype):
    image, logits = torch.rand(2, 3, 30, 41), torch.rand(2, 19, 5, 7).to(dtype)
    logits[0, 11, 2, 2], logits[1, 17] = torch.nan, logits[1, 3]
    values = ours.guided_upsample(image, logits, size=(33, 50))
    assert torch.equal(ours.guided_argmax(image, logits, size=(33, 50)), values.argmax(1))
    if not hasattr(torch.jit, "script"):
        return
    # The plain ops round otherwise, so they may break a tie otherwise.
    scripted = torch.jit.script(ours.guided_argmax)(image, logits, size=[33, 50])
    chosen, slack = values.gather(1, scripted[:, None])[:, 0], 8 * torch.finfo(dtype).eps
    torch.testing.assert_close(chosen, values.amax(1), rtol=0, atol=slack, equal_nan=True)


IMAGE, COARSE = torch.rand(1, 3, 32, 32), torch.rand(1, 3, 4, 4)
MISTAKES = {
    "swap the two": lambda: ours.guided_upsample(torch.rand(1, 21, 4, 4), IMAGE),
    "ViT's tokens": lambda: ours.guided_upsample(IMAGE, torch.rand(1, 16, 384)),
    "a clip's frames": lambda: ours.guided_upsample(IMAGE[None], COARSE[None]),
    r"masks \[N, h, w\] their channel with `unsqueeze\(1\)`$": lambda: ours.guided_upsample(
        IMAGE, COARSE[0]
    ),
    "detail is 0": lambda: ours.guided_upsample(IMAGE, COARSE, detail=0),
    "has every pixel": lambda: ours.GuidedUpsampler(3)(IMAGE, COARSE, detail=5),
    "its bands first": lambda: ours.guided_upsample(IMAGE.permute(0, 2, 3, 1), COARSE),
    "at least one channel": lambda: ours.guided_argmax(IMAGE, COARSE[:, :0]),
    "size is 0": lambda: ours.guided_upsample(IMAGE, COARSE, size=(0, 5)),
    "a positive height": lambda: ours.guided_upsample(IMAGE, COARSE, extent=(0, 0, -4, 4)),
    "1 or 3 numbers": lambda: ours.guided_upsample(IMAGE, COARSE, statistics=([0, 0], 1)),
    "a positive deviation": lambda: ours.guided_upsample(IMAGE, COARSE, statistics=(0, 0)),
}


@pytest.mark.parametrize("fix", MISTAKES)
def test_a_mistake_gets_an_error_that_names_the_fix(fix):
    with pytest.raises(ValueError, match=fix):
        MISTAKES[fix]()


def test_class_numbers_are_not_to_be_converted():
    with pytest.raises(TypeError, match="must not be blended.*`one_hot`"):
        ours.guided_upsample(IMAGE, COARSE.argmax(1, keepdim=True))


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize("size", [None, (50, 41)])
def test_an_excluded_class_never_wins_in_the_trainable_kind(backend, size):
    layer, image = ours.GuidedUpsampler(3, backend=backend), torch.rand(1, 3, 48, 40)
    logits = torch.rand(1, 3, 6, 5)
    wanted = layer(image, logits, size)
    logits[0, 1], logits[0, 2, 3, 3] = -torch.inf, torch.nan
    output, *gradients = results(functools.partial(layer, size=size), [image, logits], layer)
    assert torch.equal(output[:, 0], wanted[:, 0]) and output[:, 1].max() == -torch.inf
    assert torch.equal(
        output[:, 2:].isnan(), up(logits[:, 2:].isnan().double(), output.shape[2:]) > 1e-6
    )
    assert all(each.isfinite().all() for each in gradients)


def test_align_corners_may_be_none_as_in_interpolate():
    layers = ours.GuidedUpsampler(), ours.GuidedUpsampler(3)
    for function in ours.guided_upsample, ours.guided_argmax, *layers:
        assert torch.equal(function(IMAGE, COARSE, align_corners=None), function(IMAGE, COARSE))
    x = COARSE, COARSE, IMAGE
    assert torch.equal(ours.apply_coefficients(*x, None), ours.apply_coefficients(*x))
