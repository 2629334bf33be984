"""torch.compile, torch.export, TorchScript and ONNX."""

import pytest
import tch_guided_filter as ours
import torch
from cases import LEARNED, arguments, assert_agree, case, needs_torch, results
from torch.export import Dim


@pytest.fixture(autouse=True)
def fresh():
    torch.compiler.reset()


@needs_torch("2.6")
def test_one_compiled_graph_serves_every_size(name):
    layer, x = case(name, batch=5, size=(8, 11))
    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    assert_agree(results(compiled, x), results(layer, x), 1e-5)
    x = arguments(name, batch=4, size=(14, 9))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_agree(results(compiled, x), results(layer, x), 1e-5)


def test_autocast_holds_in_compiled_code(name):
    layer, x = case(name)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with torch.autocast("cpu", torch.bfloat16):
        found, wanted = compiled(*x), layer(*x)
    assert_agree([found], [wanted], 1e-6)
    assert torch.equal(found, compiled(*x)) == (name not in LEARNED)


@needs_torch("2.6")
def test_compiled_autograd(name):
    layer, x = case(name)
    wanted = torch.autograd.grad(layer(*x).square().sum(), x)
    with torch._dynamo.compiled_autograd._enable(
        torch.compile(backend="aot_eager", fullgraph=True)
    ):
        layer(*x).square().sum().backward()
    assert_agree([each.grad for each in x], wanted, 1e-6)


@needs_torch("2.7")
def test_a_changing_eps_is_compiled_twice_at_most():
    layer, x = case("guided")

    def both(eps):
        return layer(*x, eps=eps) + ours.guided_blur(*x, 4, eps)

    compiled = torch.compile(both, fullgraph=True)
    compiled(0.1), compiled(0.2)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_agree([compiled(0.003)], [both(0.003)], 1e-6)


# The oldest compiler cannot make a constant on the meta device, which stands in for a GPU here.
@needs_torch("2.15")
@pytest.mark.parametrize("function", [ours.guided_upsample, ours.guided_argmax])
def test_the_compiled_upsampler_takes_nothing_from_the_host(function):
    devices = set()

    def backend(graph, _):
        values = [node.meta.get("example_value") for node in graph.graph.nodes]
        devices.update(value.device.type for value in values if torch.is_tensor(value))
        return graph

    x = torch.ones(1, 3, 16, 16, device="meta"), torch.ones(1, 2, 4, 4, device="meta")
    torch.compile(function, fullgraph=True, backend=backend)(*x)
    assert devices == {"meta"}


def test_a_first_call_in_a_capture_fills_the_weights_in_and_keeps_none(monkeypatch):
    x = arguments("pretrained")
    wanted = ours.guided_upsample(*x)
    monkeypatch.setattr(ours.pretrained, "_KEPT", {})
    monkeypatch.setattr(ours.pretrained, "_WEIGHTS", None)
    monkeypatch.setattr(ours.pretrained, "_is_capturing", lambda _: True)
    assert torch.equal(ours.guided_upsample(*x), wanted) and not ours.pretrained._KEPT


@needs_torch("2.6")
def test_aotinductor(tmp_path):
    layer, x = case("fast")
    program = torch.export.export(layer, tuple(each.detach() for each in x))
    path = torch._inductor.aoti_compile_and_package(
        program, package_path=str(tmp_path / "layer.pt2")
    )
    assert_agree([torch._inductor.aoti_load_package(path)(*x)], [layer(*x)], 0)


@needs_torch("2.6")
@pytest.mark.parametrize("strict", [False, True])
def test_export(name, strict, tmp_path):
    layer, x = case(name, size=(8, 11))
    shapes = [{dim: Dim.DYNAMIC for dim in (0, each.dim() - 2, each.dim() - 1)} for each in x]
    program = torch.export.export(layer, x, dynamic_shapes=shapes, strict=strict)
    torch.export.save(program.run_decompositions(), tmp_path / "layer.pt2")
    x = arguments(name, batch=4, size=(14, 9))
    assert_agree([torch.export.load(tmp_path / "layer.pt2").module()(*x)], [layer(*x)], 1e-6)


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="torch 2.16 has no TorchScript")
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
@pytest.mark.parametrize("how", ["trace", "script"])
def test_torchscript_has_plain_ops_only_and_serves_every_size(name, how, tmp_path):
    layer, x = case(name)
    (torch.jit.trace(layer, x) if how == "trace" else torch.jit.script(layer)).save(
        str(tmp_path / "layer.pt")
    )
    loaded, x = torch.jit.load(tmp_path / "layer.pt"), arguments(name, batch=3, size=(7, 12))
    assert "tch_guided_filter::" not in str(loaded.inlined_graph)
    assert_agree(results(loaded, x), results(layer, x), 1e-5)


def test_symbolic_tracing(name):
    layer, x = case(name)
    traced = torch.fx.symbolic_trace(layer)
    assert_agree(results(traced, x), results(layer, x), 0)


def run_onnx(path, x):
    import onnx
    import onnxruntime

    model = onnx.load(path)
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    session = onnxruntime.InferenceSession(path)
    given = {f"x{index}": each.detach().numpy() for index, each in enumerate(x)}
    return torch.from_numpy(
        session.run(None, {i.name: given[i.name] for i in session.get_inputs()})[0]
    )


def export_onnx(layer, x, path, dynamo):
    """With a free batch, height and width."""
    free = [(0, each.dim() - 2, each.dim() - 1) for each in x]
    names = [f"x{index}" for index in range(len(x))]
    if dynamo:
        options = {"dynamic_shapes": [dict.fromkeys(dims, Dim.DYNAMIC) for dims in free]}
    else:
        axes = [
            {dim: f"{name}_{dim}" for dim in dims} for name, dims in zip(names, free, strict=True)
        ]
        options = {"dynamic_axes": dict(zip(names, axes, strict=True))}
    torch.onnx.export(layer.eval(), x, path, input_names=names, dynamo=dynamo, **options)


@needs_torch("2.15")
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx_serves_every_size(name, dynamo, tmp_path):
    layer, x = case(name, size=(8, 11))
    export_onnx(layer, x, tmp_path / "layer.onnx", dynamo)
    for batch, size in (1, (14, 9)), (3, (5, 16)):
        x = arguments(name, batch=batch, size=size)
        assert_agree([run_onnx(tmp_path / "layer.onnx", x)], [layer(*x)], 1e-4)
    x = [each * 0 if index == 0 else each for index, each in enumerate(x)]
    assert_agree([run_onnx(tmp_path / "layer.onnx", x)], [layer(*x)], 1e-4)


@needs_torch("2.15")
def test_onnx_bears_a_tiny_eps_in_float32(tmp_path):
    layer, x = (
        ours.GuidedFilter(1, 1e-8),
        (0.5 + torch.rand(2, 1, 20, 24) / 1000, torch.rand(2, 1, 20, 24)),
    )
    export_onnx(layer, x, tmp_path / "layer.onnx", False)
    assert_agree([run_onnx(tmp_path / "layer.onnx", x)], [layer(*x)], 5e-4)


@needs_torch("2.15")
@pytest.mark.parametrize(
    "eps", [1e-8, torch.nn.Parameter(torch.tensor(1e-9))], ids=["fixed", "learned"]
)
def test_onnx_keeps_a_tiny_eps_for_a_blank_frame(eps, tmp_path):
    layer = ours.FastGuidedFilter(1, eps)
    x = torch.zeros(1, 1, 6, 7), torch.rand(1, 1, 6, 7), torch.zeros(1, 1, 12, 14)
    # With fixed sizes, the optimiser folds the most.
    torch.onnx.export(layer.eval(), x, tmp_path / "layer.onnx", input_names=["x0", "x1", "x2"])
    assert_agree([run_onnx(tmp_path / "layer.onnx", x)], [layer(*x)], 1e-4)
