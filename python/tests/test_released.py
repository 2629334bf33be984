"""What the release of commit 1caf70f saved still opens, and gives the same results."""

from pathlib import Path

import pytest
import torch
from cases import CASES, assert_agree, needs_torch, results

FOLDER = Path(__file__).parent / "released" / "1caf70f"
SAVED = torch.load(FOLDER / "layers.pt", weights_only=False)


@pytest.mark.parametrize("name", SAVED)
def test_pickles_and_state_dicts(name):
    saved, new = SAVED[name], CASES[name][0]()
    new.load_state_dict(saved["state"])
    for layer in saved["layer"], new:
        assert_agree(results(layer, saved["x"]), saved["results"], 2e-5)
    assert repr(saved["layer"]) == repr(new)


@needs_torch("2.15")
@pytest.mark.parametrize("name", SAVED)
def test_exported_programs(name):
    program = torch.export.load(FOLDER / f"{name.replace(' ', '_')}.pt2").module()
    found, wanted = results(program, SAVED[name]["x"]), SAVED[name]["results"]
    assert_agree(found, wanted, 2e-5)


def test_every_operator_keeps_its_schema():
    now = {str(schema) for schema in torch._C._jit_get_all_schemas()}
    before = (FOLDER / "schemas.txt").read_text().splitlines()
    assert len(before) == 19 and now.issuperset(before)


def test_the_backward_and_portable_operators_compute():
    saved, operators = SAVED["guided"], torch.ops.tch_guided_filter
    arguments = *saved["x"], None, None, 1e-2, "per_channel", [2, 2], "shrink", "double", "auto", 1
    output = operators.guided_filter_portable(*arguments)
    seed = torch.arange(output.numel()).square().sin().view(output.shape)
    gradients = operators.guided_filter_backward(*arguments, seed, [False, True])
    assert_agree([output, *gradients], saved["results"][::2], 1e-6)
