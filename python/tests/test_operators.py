"""What PyTorch expects of an operator."""

import copy
import pickle
from functools import partial

import pytest
import torch
from cases import LEARNED, assert_agree, case, noise, results
from tch_guided_filter._plain import Task
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian
from torch.nn.utils import prune
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ours = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "tch_guided_filter":
            self.ours.append((func, args))
        return func(*args, **(kwargs or {}))


def channels_last(x):
    return tuple(
        each.to(memory_format=torch.channels_last) if each.dim() == 4 else each for each in x
    )


@pytest.mark.parametrize("layout", [tuple, channels_last])
def test_opcheck(name, layout):
    layer, x = case(name)
    with Calls() as calls:
        results(layer, layout(x))
    passes = {func.name().endswith("_backward") for func, _ in calls.ours}
    assert passes == (set() if name == "radius 0" else {False, True})
    for func, args in calls.ours:
        forward = not func.name().endswith("_backward")
        args = [a.detach().requires_grad_(forward) if torch.is_tensor(a) else a for a in args]
        torch.library.opcheck(func, args)


def test_first_and_second_derivatives(name):
    layer, x = case(name, torch.float64, batch=1, size=(4, 5))
    names = [key for key, _ in layer.named_parameters()]

    def call(*inputs):
        parameters = dict(zip(names, inputs[len(x) :], strict=True))
        return torch.func.functional_call(layer, parameters, inputs[: len(x)])

    inputs = (*x, *(each.detach().requires_grad_() for each in layer.parameters()))
    assert torch.autograd.gradcheck(
        call, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True
    )
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


def test_torch_func(name):
    layer, x = case(name, torch.float64)
    wanted = torch.autograd.grad(layer(*x).square().sum(), x)
    loss = torch.func.grad(lambda x: layer(*(each[None] for each in x)).square().sum())
    assert_agree(torch.func.vmap(loss)(x), wanted)


def test_a_dispatch_mode_gets_the_same_gradients(name):
    layer, x = case(name, torch.float64)
    wanted = results(layer, x)
    with Calls():
        assert_agree(results(layer, x), wanted, 1e-12)


def test_checkpointing(name):
    layer, x = case(name)
    block = partial(checkpoint, lambda *x: layer(*(each * 1 for each in x)), use_reentrant=False)
    assert_agree(results(block, x), results(layer, x)[: len(x) + 1], 0)


def test_vectorised_jacobians_and_hessians(name):
    layer, (first, *rest) = case(name, torch.float64, batch=1, size=(4, 4))

    def few(x):
        return layer(x, *rest).flatten()[::9].square()

    for function, of in (jacobian, few), (hessian, lambda x: few(x).sum()):
        if first.numel() < 100 or function is jacobian:
            assert_agree([function(of, first, vectorize=True)], [function(of, first)], 1e-9)


def test_forward_mode_through_the_operator():
    task, x = Task("sum", [3, 3], torch.float64, False, False), noise(1, 1, 4, 5).detach()

    def call(x):
        return torch.ops.tch_guided_filter.fused(None, x, None, None, *task)[0]

    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(call(forward_ad.make_dual(x, 2 * x))).tangent
    assert_agree([tangent, torch.func.jvp(call, (x,), (2 * x,))[1]], [call(2 * x)] * 2, 1e-12)


def test_the_upsamplers_convolutions_are_ordinary_modules():
    layer, x = case("upsampler")
    calls = []
    layer.guide[0].register_forward_hook(lambda *_: calls.append(1))
    prune.l1_unstructured(layer.guide[0], "weight", 0.5)
    torch.nn.utils.spectral_norm(layer.guide[2])
    torch.nn.utils.parametrizations.weight_norm(layer.guide[4])
    for _ in range(2):
        assert all(each.abs().max() > 0 for each in results(layer, x))
    assert len(calls) == 2


def test_autocast(name):
    layer, x = case(name)
    wanted = layer(*x)
    with torch.autocast("cpu", torch.bfloat16):
        got = results(layer, x)
    # Only the learned layers have convolutions for autocast to narrow.
    assert_agree(got[:1], [wanted], 1e-2 if name in LEARNED else 0)
    assert all(each.dtype == torch.float32 and each.isfinite().all() for each in got)


@pytest.mark.parametrize("dtype, tolerance", [(torch.float16, 2e-3), (torch.bfloat16, 2e-2)])
def test_half_precision(name, dtype, tolerance):
    layer, x = case(name, dtype)
    got = layer(*x)
    assert got.dtype == dtype
    assert_agree([got.float()], [layer.float()(*(each.float() for each in x))], tolerance)


def test_inference_mode(name):
    layer, x = case(name)
    with torch.inference_mode():
        got = layer(*(each.clone() for each in x))
    assert got.is_inference() and not got.requires_grad and torch.equal(got, layer(*x))


def test_channels_last(name):
    layer, x = case(name)
    got = results(layer, channels_last(x))
    assert got[0].is_contiguous(memory_format=torch.channels_last)
    assert_agree(got, results(layer, x), 1e-5)


def test_the_meta_device(name):
    layer, x = case(name)
    wanted = [each.shape for each in results(layer, x)]
    got = results(layer.to("meta"), [each.to("meta") for each in x])
    assert [each.shape for each in got] == wanted and all(each.is_meta for each in got)


def test_an_empty_batch(name):
    layer, x = case(name)
    assert results(layer, [each[:0] for each in x])[0].shape == (0, *layer(*x).shape[1:])


def test_pickling_and_deepcopy(name):
    layer, x = case(name)
    for twin in pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer):
        assert repr(twin) == repr(layer)
        assert_agree(results(twin, x), results(layer, x), 0)


def test_the_output_can_be_changed_in_place(name):
    layer, x = case(name)
    doubled = results(lambda *x: layer(*x).mul_(2), x)
    assert_agree(doubled, [2 * each for each in results(lambda *x: layer(*x), x)], 0)
