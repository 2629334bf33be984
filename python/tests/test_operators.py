"""What PyTorch expects of an operator."""

import copy
import pickle

import pytest
import torch
from cases import assert_agree, case, results
from torch.utils._python_dispatch import TorchDispatchMode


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
    assert {func.name().endswith("_backward") for func, _ in calls.ours} == {False, True}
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
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


def test_torch_func(name):
    layer, x = case(name, torch.float64)
    wanted = torch.autograd.grad(layer(*x).square().sum(), x)
    loss = torch.func.grad(lambda x: layer(*(each[None] for each in x)).square().sum())
    assert_agree(torch.func.vmap(loss)(x), wanted)


def test_a_tracer_gets_the_same_gradients_and_no_second_ones(name):
    layer, x = case(name, torch.float64)
    wanted = results(layer, x)
    with Calls():
        assert_agree(results(layer, x), wanted, 1e-12)
        first = torch.autograd.grad(layer(*x).square().sum(), x, create_graph=True)
        with pytest.raises(RuntimeError, match="not implemented"):
            first[-1].sum().backward()


def test_autocast(name):
    layer, x = case(name)
    wanted = layer(*x)
    with torch.autocast("cpu", torch.bfloat16):
        got = results(layer, x)
    # Only the learned layers have convolutions for autocast to narrow.
    assert_agree(got[:1], [wanted], 1e-2 if name in ("conv", "upsampler") else 0)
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
