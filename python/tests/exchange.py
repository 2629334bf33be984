"""Python's half of the crate's tests/python.rs, run in that test's folder."""

import sys

import torch
from safetensors.torch import load_file, save_file
from tch_guided_filter import GuidedUpsampler

torch.manual_seed(0)
layer = GuidedUpsampler(5) if sys.argv[1] == "new" else GuidedUpsampler.pretrained()
x = load_file("inputs.safetensors")


def both_ways():
    placed = layer(**x, size=(50, 33), extent=(-2.5, 3, 49, 52.25), align_corners=True)
    return torch.cat([layer(**x).flatten(), placed.flatten()]).detach()


# A new layer starts alike on both sides.
for name, theirs in load_file("new.safetensors").items():
    ours = layer.state_dict()[name]
    if name.endswith("weight") and sys.argv[1] == "new":
        torch.testing.assert_close(ours.abs().max(), theirs.abs().max(), rtol=0.05, atol=0)
    else:
        assert torch.equal(ours, theirs), name

layer.load_state_dict(load_file("rust.safetensors"))
outputs = {"rust": both_ways()}
adam = torch.optim.Adam(layer.parameters(), 1e-2)
for _ in range(10):
    adam.zero_grad()
    (layer(**x) - x["image"][:, 2:]).square().mean().backward()
    adam.step()
save_file(layer.state_dict(), "python.safetensors")
save_file(outputs | {"python": both_ways()}, "outputs.safetensors")
