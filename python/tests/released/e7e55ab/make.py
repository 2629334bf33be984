"""Made the files beside it, with commit e7e55ab and torch 2.15.0. Never make them again."""

import sys
from pathlib import Path

import torch
from torch.export import Dim

HERE = Path(__file__).parent
sys.path.append(str(HERE.parents[1]))
from cases import case, results  # noqa: E402

torch.manual_seed(0)
saved = {}
for name in "pretrained", "placed", "upsampler", "extras":
    layer, x = case(name, size=(4, 5))
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1 * torch.rand_like(parameter)
    found = [each.detach() for each in results(layer, x)]
    saved[name] = {"layer": layer, "state": layer.state_dict(), "x": x, "results": found}
    shapes = [{dim: Dim.DYNAMIC for dim in (0, each.dim() - 2, each.dim() - 1)} for each in x]
    program = torch.export.export(layer, x, dynamic_shapes=shapes)
    program.example_inputs = None
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(program, HERE / f"{name}.pt2")
torch.save(saved, HERE / "layers.pt")
schemas = [
    str(s) for s in torch._C._jit_get_all_schemas() if s.name.startswith("tch_guided_filter")
]
(HERE / "schemas.txt").write_text("\n".join(sorted(schemas)) + "\n")
