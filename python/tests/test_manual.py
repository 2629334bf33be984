"""The manual's Python runs."""

import re
from pathlib import Path

import pytest
import tch_guided_filter
import torch
from cases import needs_torch


def run_page(name):
    names = {"image": torch.rand(2, 3, 56, 70), "logits": torch.rand(2, 5, 4, 5)}
    names |= {"torch": torch, "tch_guided_filter": tch_guided_filter}
    page = (Path(__file__).parents[2] / name).read_text("utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names


@pytest.mark.parametrize("page", ["README.md", "python/README.md", "docs/pytorch.md"])
def test_the_first_examples(page):
    names = run_page(page)
    assert names["guided_upsample"] is tch_guided_filter.guided_upsample


@needs_torch("2.15")
def test_the_recipe_for_onnx_serves_other_sizes_with_a_small_graph(tmp_path, monkeypatch):
    import onnx
    import onnxruntime

    monkeypatch.chdir(tmp_path)
    run_page("docs/upsampler.md")
    x = {"image": torch.rand(1, 3, 90, 41), "logits": torch.rand(1, 5, 9, 7)}
    session = onnxruntime.InferenceSession("upsampler.onnx")
    (output,) = session.run(None, {name: each.numpy() for name, each in x.items()})
    wanted = tch_guided_filter.guided_upsample(*x.values())
    torch.testing.assert_close(torch.from_numpy(output), wanted, rtol=0, atol=1e-4)
    assert len(onnx.load("upsampler.onnx").graph.node) < 700
