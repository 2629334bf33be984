"""The kernels and the plain ops, against the crate's golden files and against each other."""

import itertools
import json
import sys
from pathlib import Path

import pytest
import tch_guided_filter as ours
import torch
from cases import assert_agree, noise, results
from safetensors.torch import load_file
from tch_guided_filter import _library, _plain

GOLDEN = Path(__file__).parents[2] / "tests/fixtures/golden"
BACKENDS = ["auto", "tensor"]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "case", json.loads((GOLDEN / "cases.json").read_text()), ids=lambda case: case["name"]
)
def test_the_golden_files(case, backend):
    golden = load_file(GOLDEN / f"{case['name']}.safetensors")
    r, options = case.get("radii") or case["radius"], {"backend": backend}
    options |= {name: case[name] for name in ("mode", "border") if name in case}
    if case["layer"] == "box_sum":
        layer = ours.BoxFilter(r, **options)
    else:
        layer = getattr(ours, case["layer"])(r, case["eps"], **options)
    names = [name for name in ("low_guide", "low_input", "guide", "input") if name in golden]
    x = [golden[name].requires_grad_() for name in names]
    found, wanted = [layer(*x)], [golden["output"]]
    if "grad_output" in golden:
        found += torch.autograd.grad(found[0], x, golden["grad_output"].float())
        wanted += [golden[f"grad_{name}"] for name in names]
    # Rounding our results to float32 accounts for 6e-8. OpenCV itself computes in float32.
    tolerance = 2e-5 if case["source"].startswith("OpenCV") else 1e-7
    assert_agree([each.double() for each in found], [each.double() for each in wanted], tolerance)


OPTIONS = itertools.product(["shrink", "reflect", "symmetric"], [(1, 2), (2, 2), (3, 2), (6, 1)])


@pytest.mark.parametrize("border, channels", OPTIONS)
@pytest.mark.parametrize("extras", [False, True])
def test_the_twins_agree_with_every_option_and_around_a_nan(border, channels, extras, monkeypatch):
    (guides, inputs), size = channels, (19, 22)
    x = [noise(1, guides, *size), noise(2, inputs, *size), noise(2, guides, 41, 50)]
    x += [noise(1, 1, *size), noise(2, guides, 1, size[1])] * extras
    with torch.no_grad():
        x[1][1, 0, 3, 4] = torch.nan
        x[-2][..., 10:, :9] *= not extras

    def all_layers(backend):
        options = {"mode": "per_channel" if guides <= inputs else "joint", "border": border}
        options["backend"] = backend
        found = results(ours.BoxFilter((2, 5), mean=extras, border=border, backend=backend), x[1:2])
        for subsample in 1, 2:
            layer = ours.GuidedFilter((2, 1), 0.01, subsample=subsample, **options)
            found += results(layer, x[:2] + x[3:])
        for flag in False, True:
            found += results(
                ours.FastGuidedFilter(1, 0.01, averaged=flag, align_corners=flag, **options), x
            )
        return found

    plain = all_layers("tensor")
    monkeypatch.setattr(_plain, "run", None)
    fused = all_layers("auto")
    assert all(torch.equal(a.isnan(), b.isnan()) for a, b in zip(fused, plain, strict=True))
    assert_agree(*([each.nan_to_num() for each in side] for side in (fused, plain)), 1e-9)


@pytest.mark.parametrize("border", ["reflect", "symmetric"])
@pytest.mark.parametrize("r", [30, 700])
def test_a_mirrored_window_may_be_wider_than_the_image(border, r):
    x, places = noise(1, 1, 1, 5), list(range(5))
    cycle = places + (places[3:0:-1] if border == "reflect" else places[::-1])
    wanted = [sum(x[..., cycle[k % len(cycle)]] for k in range(p - r, p + r + 1)) for p in places]
    assert_agree([ours.BoxFilter((0, r), border=border)(x)], [torch.stack(wanted, 3)], 1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_widest_window_holds_the_whole_image(backend):
    x = noise(1, 1, 4, 5)
    for border in "shrink", "symmetric":
        found = ours.BoxFilter(2**31 - 1, mean=True, border=border, backend=backend)(x)
        assert_agree([found], [x.mean().expand_as(x)], 1e-8)


@pytest.mark.parametrize("backend, precision", itertools.product(BACKENDS, ["double", "single"]))
def test_an_eps_under_the_rounding_of_the_sums(backend, precision):
    ramp = torch.linspace(0, 2, 96)[:, None] * torch.linspace(0.5, 1, 80)
    image = ((ramp + torch.rand(1, 3, 96, 80) / 50).clamp(max=1) * 255).round() * 257
    image[:, 2] = image[:, 1]
    layer = ours.GuidedFilter(2, 1e-4, mode="joint", precision=precision, backend=backend)
    output, gradient = results(lambda x: layer(x, x), [image.requires_grad_()])
    assert_agree([output], [image], 2e-3 if precision == "single" else 1e-6)
    assert gradient.isfinite().all()


def test_unusual_tensors():
    x, layer = noise(1, 2, 6, 8, dtype=torch.float32).detach(), ours.BoxFilter(1)
    shifted = torch.frombuffer(bytearray(b"." + x.numpy().tobytes()), dtype=x.dtype, offset=1)
    for unusual, plain in [
        (x._neg_view(), -x),
        (torch._efficientzerotensor(x.shape), x * 0),
        (shifted.view(x.shape), x),
        (x[:, :1].expand_as(x), x[:, :1].repeat(1, 2, 1, 1)),
    ]:
        assert torch.equal(layer(unusual), layer(plain))


@pytest.mark.parametrize(
    "guide, input",
    [((1, 1, 4, 5), (1, 1, 4, 6)), ((3, 1, 4, 5), (2, 1, 4, 5)), ((1, 1, 1, 4, 5), (1, 1, 4, 5))],
)
def test_the_operator_itself_refuses_wrong_shapes(guide, input):
    task = _plain.Task("filter", [3, 3], torch.float32, False, False)
    with pytest.raises(ValueError, match="must be|needs"):
        torch.ops.tch_guided_filter.fused(torch.ones(guide), torch.ones(input), None, None, *task)


def test_a_large_output_is_an_ordinary_tensor():
    x, layer = torch.rand(1, 1, 1024, 1024), ours.BoxFilter(1)
    output, other = layer(x), layer(x)
    wanted = other.clone()
    assert torch.equal(output.resize_(2, 1, 1024, 1024)[:1], wanted)
    output.zero_()
    assert torch.equal(other, wanted)


def test_no_python_runs_inside_a_kernels_call():
    image, coarse, callers = noise(1, 3, 64, 64), noise(1, 2, 8, 8, dtype=torch.float32), []

    def note(frame, event, _):
        if event == "call" and frame.f_back.f_code is _library._run.__code__:
            callers.append(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        # Each of these backward passes needs scratch.
        ours.guided_upsample(image, coarse).sum().backward()
        ours.GuidedFilter(1, 0.1)(image, image, weights=image[:, :1]).sum().backward()
    finally:
        sys.setprofile(None)
    assert callers == [] and coarse.grad is not None


def test_running_out_of_memory():
    x = torch.rand(1, 1, 1, 1).expand(1, 1, 2**24, 2**24)
    with pytest.raises(RuntimeError, match="allocate"):
        ours.BoxFilter(1)(x)
    # The output is small, and the kernels' own scratch is too large.
    guide = x[..., :1, :1].expand(1, 2**24, 1, 1)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        ours.GuidedFilter(1, mode="joint")(guide, guide[:, :1])


def test_a_device_without_kernels_takes_the_plain_ops_in_silence(monkeypatch, recwarn):
    x = noise(1, 1, 5, 6), noise(1, 1, 5, 6)
    wanted = results(ours.GuidedFilter(1, 0.1), x)
    monkeypatch.setattr(_library, "takes", lambda _: False)
    monkeypatch.setattr(_library, "LIBRARY", None)
    assert_agree(results(ours.GuidedFilter(1, 0.1), x), wanted, 1e-12)
    assert not recwarn.list


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("fill", [-9999, 1e7, 1e10, 1e20, -3.4e38])
def test_a_fill_value_moves_nothing_beyond_its_reach(backend, precision, fill):
    guide, mask = torch.rand(1, 1, 60, 70) / 20 + 0.5, (torch.rand(1, 1, 60, 70) > 0.5).float()
    is_fill, is_near = torch.zeros(2, 60, 70, dtype=torch.bool)
    is_fill[10, 12], is_near[2:19, 4:21] = True, True
    options = {"backend": backend, "precision": precision}
    layer, boxes = ours.GuidedFilter(4, 1e-3, **options), ours.BoxFilter(8, mean=True, **options)
    wild_guide, wild_mask = guide.masked_fill(is_fill, fill), mask.masked_fill(is_fill, fill)
    found = layer(wild_guide, mask), layer(guide, wild_mask), boxes(wild_mask)
    wanted = layer(guide, mask), layer(guide, mask), boxes(mask)
    assert_agree(*([x.masked_fill(is_near, 0) for x in side] for side in (found, wanted)), 1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("guides", [1, 3])
def test_single_precision_is_as_good_as_kornias_under_a_guide_of_bytes(backend, guides):
    kornia = pytest.importorskip("kornia")
    if backend == "tensor" and not kornia.__version__.startswith("0.9."):
        pytest.skip("later versions beat the plain ops here, as docs/numerics.md says")
    ramp = torch.linspace(100, 260, 128)[:, None]
    guide = (ramp + torch.rand(1, guides, 128, 128)).round().clamp(max=255)
    mask = (torch.rand(1, 1, 128, 128) > 0.5).float()
    exact = kornia.filters.guided_blur(guide.double(), mask.double(), 5, 1e-2)
    found = ours.guided_blur(guide, mask, 5, 1e-2, precision="single", backend=backend)
    theirs = kornia.filters.guided_blur(guide, mask, 5, 1e-2)
    assert (found - exact).abs().max() <= (theirs - exact).abs().max()
