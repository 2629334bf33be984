"""What we add to the peers' arguments, against plain PyTorch."""

import pytest
import tch_guided_filter as ours
import torch
from cases import assert_agree, noise, results
from guided_filter_pytorch import guided_filter as theirs
from torch.nn import functional


def up(image, size, align_corners=False):
    return functional.interpolate(image, size, mode="bilinear", align_corners=align_corners)


@pytest.mark.parametrize("align_corners", [False, True])
def test_apply_coefficients(align_corners):
    def plain(a, b, guide):
        slopes = up(a.flatten(1, -3), (17, 23), align_corners).unflatten(1, a.shape[1:-2])
        product = slopes * guide if a.dim() == 4 else (slopes * guide[:, None]).sum(2)
        return product + up(b, (17, 23), align_corners)

    for a, guides in ((4,), 4), ((4,), 1), ((4, 6), 6):
        x = noise(2, *a, 5, 7), noise(2, 4, 5, 7), noise(2, guides, 17, 23)
        got = results(lambda *x: ours.apply_coefficients(*x, align_corners=align_corners), x)
        assert_agree(got, results(plain, x), 1e-12)


def test_an_upsampler_without_gain_is_bilinear():
    layer, image, coarse = (
        ours.GuidedUpsampler(4, 1, 5).double(),
        noise(2, 1, 30, 41),
        noise(2, 4, 7, 6),
    )
    assert (layer(image, coarse) - up(coarse, (30, 41))).abs().max() > 1e-2
    torch.nn.init.zeros_(layer.gain)
    assert_agree([layer(image, coarse)], [up(coarse, (30, 41))], 1e-12)


def test_borders_radii_and_means():
    x = noise(1, 2, 9, 11)
    mirrored = torch.cat([x[..., :2].flip(3), x, x[..., -2:].flip(3)], 3)
    for border, padded in (
        ("symmetric", mirrored),
        ("reflect", functional.pad(x, (2, 2, 0, 0), "reflect")),
    ):
        got = ours.BoxFilter((0, 2), mean=True, border=border)(x)
        assert_agree([got], [functional.avg_pool2d(padded, (1, 5), 1)], 1e-12)


def test_joint_averaged_half_pixel_upsampling_is_kornias():
    kornia = pytest.importorskip("kornia")
    guide, image = noise(1, 3, 16, 20), noise(1, 2, 16, 20)
    layer = ours.FastGuidedFilter(
        1, mode="joint", averaged=True, align_corners=False, border="reflect"
    )
    got = layer(guide[..., ::2, ::2], image[..., ::2, ::2], guide, eps=0.01)
    assert_agree([got], [kornia.filters.guided_blur(guide, image, 5, 0.01, subsample=2)])


def test_subsampling_fits_on_shrunk_images():
    guide, image = noise(1, 1, 16, 20), noise(1, 2, 16, 20)
    layer = ours.FastGuidedFilter(2, 0.01, averaged=True, align_corners=False)
    wanted = layer(up(guide, (8, 10)), up(image, (8, 10)), guide)
    assert_agree([ours.GuidedFilter(4, 0.01, subsample=2)(guide, image)], [wanted], 1e-12)


def test_weights_fill_a_hole():
    depth = torch.full((1, 1, 5, 5), 2.0)
    depth[..., 2, 2] = torch.nan
    filled = ours.GuidedFilter(1, 0.01)(
        torch.rand(1, 1, 5, 5), depth, weights=depth.isfinite().float()
    )
    assert_agree([filled], [torch.full_like(depth, 2.0)], 1e-6)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_single_precision_is_close_and_double_closer(backend):
    x = noise(1, 1, 40, 40, dtype=torch.float32), noise(1, 1, 40, 40, dtype=torch.float32)
    wanted = theirs.GuidedFilter(1, 1e-3)(x[0].double(), x[1].double())
    double, single = (
        (ours.GuidedFilter(1, 1e-3, precision=precision, backend=backend)(*x) - wanted).abs().max()
        for precision in ("double", "single")
    )
    assert double < 1e-7 < single < 1e-5


def test_features_reach_the_conv_filter():
    layer = ours.ConvGuidedFilter(channels=4, hidden_channels=8, feature_channels=5).double()
    x, features = (noise(2, 1, 6, 7), noise(2, 4, 6, 7), noise(2, 1, 12, 14)), noise(2, 5, 6, 7)
    output, gradient = results(lambda features: layer(*x, features=features), [features])
    assert output.shape == (2, 4, 12, 14) and gradient.abs().min() > 0
