"""What each release saved still opens, and gives the same results."""

from pathlib import Path

import pytest
import torch
from cases import CASES, assert_agree, needs_torch, results

FOLDER = Path(__file__).parent / "released"
RELEASES = {"1caf70f": 18, "e7e55ab": 20}
SAVED = {
    (release, name): saved
    for release in RELEASES
    for name, saved in torch.load(FOLDER / release / "layers.pt", weights_only=False).items()
}


@pytest.mark.parametrize("release, name", SAVED)
def test_pickles_and_state_dicts(release, name):
    saved, new = SAVED[release, name], CASES[name][0]()
    new.load_state_dict(saved["state"])
    for layer in saved["layer"], new:
        assert_agree(results(layer, saved["x"]), saved["results"], 2e-5)
    assert repr(saved["layer"]) == repr(new)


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
