"""What each release saved still opens, and gives the same results."""

import copy
from pathlib import Path

import pytest
import torch
from cases import CASES, assert_agree, needs_torch, results
from tch_guided_filter import guided_upsample

FOLDER = Path(__file__).parent / "released"
RELEASES = {"1caf70f": 18, "e7e55ab": 20}
SAVED = {
    (release, name): saved
    for release in RELEASES
    for name, saved in torch.load(FOLDER / release / "layers.pt", weights_only=False).items()
}


# "placed" is a module of the tests, which calls a function and stores nothing of ours.
@pytest.mark.parametrize("release, name", [each for each in SAVED if each[1] != "placed"])
def test_pickles_and_state_dicts(release, name):
    saved, new = SAVED[release, name], CASES[name][0]()
    new.load_state_dict(saved["state"])
    for layer in saved["layer"], new:
        assert_agree(results(layer, saved["x"]), saved["results"], 2e-5)
    assert repr(saved["layer"]) == repr(new)


def test_the_formula_goes_with_the_weights():
    saved, layer, other = SAVED["e7e55ab", "pretrained"], *(CASES["pretrained"][0]() for _ in "ab")
    x, new = saved["x"], copy.deepcopy(layer.state_dict())
    # An optimiser's state is stored with the layer, and must still fit it.
    adam = torch.optim.Adam(saved["layer"].parameters(), 0)
    saved["layer"](*x).sum().backward(inputs=list(saved["layer"].parameters()))
    adam.step()
    resumed = torch.optim.Adam(layer.parameters())
    layer.load_state_dict(saved["state"])
    resumed.load_state_dict(adam.state_dict())
    layer(*x).sum().backward(inputs=list(layer.parameters()))
    resumed.step()

    from_rust = saved["state"] | {"log_eps": saved["state"]["log_eps"].repeat(2, 1)}
    for state in layer.state_dict(), from_rust:
        other.load_state_dict(state)
        assert_agree(results(copy.deepcopy(other), x), saved["results"], 2e-5)
    with pytest.raises(ValueError, match="the first pretrained formula"):
        other(*x, detail=3)
    other.load_state_dict(new)
    layer.reset_parameters()
    assert torch.equal(other(*x), guided_upsample(*x)) and torch.equal(layer(*x), other(*x))


@needs_torch("2.15")
@pytest.mark.parametrize("release, name", SAVED)
def test_exported_programs(release, name):
    program = torch.export.load(FOLDER / release / f"{name.replace(' ', '_')}.pt2").module()
    saved = SAVED[release, name]
    assert_agree(results(program, saved["x"]), saved["results"], 2e-5)


@pytest.mark.parametrize("release", RELEASES)
def test_every_operator_keeps_its_schema(release):
    now = {str(schema) for schema in torch._C._jit_get_all_schemas()}
    before = (FOLDER / release / "schemas.txt").read_text().splitlines()
    # No exported program can name the one that returned a device report.
    stored = [schema for schema in before if "::check(" not in schema]
    assert len(stored) == RELEASES[release] and now.issuperset(stored)


def test_the_backward_and_portable_operators_compute():
    saved, operators = SAVED["1caf70f", "guided"], torch.ops.tch_guided_filter
    arguments = *saved["x"], None, None, 1e-2, "per_channel", [2, 2], "shrink", "double", "auto", 1
    output = operators.guided_filter_portable(*arguments)
    seed = torch.arange(output.numel()).square().sin().view(output.shape)
    gradients = operators.guided_filter_backward(*arguments, seed, [False, True])
    assert_agree([output, *gradients], saved["results"][::2], 1e-6)
