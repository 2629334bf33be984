"""torch.compile, torch.export, TorchScript and ONNX."""

import onnx
import onnxruntime
import pytest
import torch
from cases import Blur, arguments, assert_agree, case, noise, results
from torch.export import Dim


@pytest.fixture(autouse=True)
def fresh():
    torch.compiler.reset()


def test_one_compiled_graph_serves_every_size(name):
    layer, x = case(name, batch=5, size=(8, 11))
    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    assert_agree(results(compiled, x), results(layer, x), 1e-5)
    x = arguments(name, batch=4, size=(14, 9))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_agree(results(compiled, x), results(layer, x), 1e-5)


def test_the_plain_ops_of_an_even_window_compile():
    layer, x = Blur(4, 1e-2), (noise(2, 3, 8, 11), noise(2, 2, 8, 11))
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    assert_agree(results(compiled, x), results(layer, x))


@pytest.mark.parametrize("strict", [False, True])
def test_export(name, strict, tmp_path):
    layer, x = case(name, size=(8, 11))
    shapes = [{dim: Dim.DYNAMIC for dim in (0, each.dim() - 2, each.dim() - 1)} for each in x]
    program = torch.export.export(layer, x, dynamic_shapes=shapes, strict=strict)
    torch.export.save(program.run_decompositions(), tmp_path / "layer.pt2")
    x = arguments(name, batch=4, size=(14, 9))
    assert_agree([torch.export.load(tmp_path / "layer.pt2").module()(*x)], [layer(*x)], 1e-6)


def test_a_torchscript_trace_has_plain_ops_only(name):
    layer, x = case(name)
    traced = torch.jit.trace(layer, x)
    assert "tch_guided_filter::" not in str(traced.inlined_graph)
    assert_agree([traced(*x)], [layer(*x)], 1e-6)


def run_onnx(path, x):
    model = onnx.load(path)
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    session = onnxruntime.InferenceSession(path)
    given = {f"x{index}": each.detach().numpy() for index, each in enumerate(x)}
    return torch.from_numpy(
        session.run(None, {i.name: given[i.name] for i in session.get_inputs()})[0]
    )


def test_onnx(name, tmp_path):
    layer, x = case(name)
    names = [f"x{index}" for index in range(len(x))]
    torch.onnx.export(layer.eval(), x, tmp_path / "layer.onnx", input_names=names)
    x = arguments(name)
    assert_agree([run_onnx(tmp_path / "layer.onnx", x)], [layer(*x)], 1e-4)


def test_onnx_with_a_free_batch_size(name, tmp_path):
    layer, x = case(name)
    axes = {f"x{index}": {0: "batch"} for index in range(len(x))}
    path = tmp_path / "layer.onnx"
    torch.onnx.export(
        layer.eval(), x, path, input_names=list(axes), dynamic_axes=axes, dynamo=False
    )
    x = arguments(name, batch=5)
    assert_agree([run_onnx(path, x)], [layer(*x)], 1e-4)


@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx_at_a_whole_ratio(dynamo, tmp_path):
    layer, x = case("upsampler")[0].eval(), (torch.rand(2, 3, 32, 48), torch.rand(2, 2, 4, 6))
    torch.onnx.export(layer, x, tmp_path / "layer.onnx", input_names=["x0", "x1"], dynamo=dynamo)
    assert_agree([run_onnx(tmp_path / "layer.onnx", x)], [layer(*x)], 1e-4)


def test_onnx_names_the_way_to_a_free_batch_size():
    layer, x = case("guided")
    with pytest.raises(torch.onnx.OnnxExporterError, match="dynamo=False"):
        torch.onnx.export(layer.eval(), x, dynamic_shapes=[{0: Dim.DYNAMIC}] * 2)
