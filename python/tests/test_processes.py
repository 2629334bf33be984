"""Threads, forked workers, several ranks, and starting up."""

import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import tch_guided_filter as ours
import torch
from cases import assert_agree, case, needs_torch, results
from torch import distributed

INTERFACE = {"linux": "lo", "darwin": "lo0"}.get(sys.platform)
LOOPBACK = {"GLOO_SOCKET_IFNAME": INTERFACE} if INTERFACE else {}


def python(*arguments, **variables):
    command, variables = [sys.executable, *arguments], os.environ | variables
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=variables)


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads in /proc")
def test_the_kernels_use_as_many_threads_as_torch():
    script = """
import os, torch, tch_guided_filter
x = torch.from_numpy(__import__("numpy").random.rand(8, 1, 256, 256))
outputs, counts = [], []
for threads in (1, 1, 4):
    torch.set_num_threads(threads)
    before = len(os.listdir("/proc/self/task"))
    outputs.append(tch_guided_filter.GuidedFilter(4, 0.01)(x, x))
    counts.append(len(os.listdir("/proc/self/task")) - before)
print(counts, torch.equal(outputs[0], outputs[2]))
"""
    assert python("-c", script).stdout == "[0, 0, 3] True\n"


def test_the_gil_is_released_in_both_passes():
    x, layer, ticks, done = (
        torch.rand(4, 3, 1024, 1024).requires_grad_(),
        ours.GuidedFilter(8),
        [],
        [],
    )
    grad = torch.ones_like(x)

    def tick():
        while not done:
            ticks.append(time.sleep(1e-4))

    # Python then takes the GIL from no thread, so the other ticks only while this one gives it up.
    interval, thread = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(1000)
    thread.start()
    try:
        counts = [len(ticks)]
        output = layer(x, x)
        counts.append(len(ticks))
        output.backward(grad)
        counts.append(len(ticks))
    finally:
        done.append(True)
        sys.setswitchinterval(interval)
        thread.join()
    assert counts[0] < counts[1] < counts[2]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot fork")
def test_forked_workers_after_the_parent_has_filtered():
    images, layer = torch.rand(4, 1, 3, 512, 512), ours.GuidedFilter(4, 0.01)
    wanted = [layer(image, image) for image in images]
    loader = torch.utils.data.DataLoader(
        images,
        batch_size=None,
        collate_fn=lambda image: layer(image, image),
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
    )
    assert_agree(list(loader), wanted, 0)


def rank_of_two(rank, folder):
    os.environ.update(LOOPBACK)
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    layer, x = torch.load(folder / "case.pt", weights_only=False)
    parallel = torch.nn.parallel.DistributedDataParallel(layer)
    # The second step fails if the first left a parameter without a gradient.
    for _ in range(2):
        layer.zero_grad()
        parallel(*(each[rank : rank + 1] for each in x)).square().mean().backward()
    torch.save([each.grad for each in layer.parameters()], folder / f"{rank}.pt")
    distributed.destroy_process_group()


def sharded_rank(rank, folder):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    os.environ.update(LOOPBACK)
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    layer, x = torch.load(folder / "case.pt", weights_only=False)
    fully_shard(layer, mesh=init_device_mesh("cpu", (2,)))
    layer(*(each[rank : rank + 1] for each in x)).square().mean().backward()
    torch.save([each.grad.full_tensor() for each in layer.parameters()], folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.parametrize(
    "work", [rank_of_two, pytest.param(sharded_rank, marks=needs_torch("2.6"))]
)
def test_two_ranks_get_the_whole_batchs_gradients(work, tmp_path):
    layer, x = case("upsampler", torch.float64)
    torch.save((layer, x), tmp_path / "case.pt")
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    wanted = torch.autograd.grad(layer(*x).square().mean(), list(layer.parameters()))
    for rank in range(2):
        assert_agree(torch.load(tmp_path / f"{rank}.pt"), wanted, 1e-10)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_agrees_on_a_stream_of_its_own(name):
    layer, x = case(name, torch.float64)
    wanted = results(layer, x)
    with torch.cuda.stream(torch.cuda.Stream()):
        got = [each.cpu() for each in results(layer.cuda(), [each.cuda() for each in x])]
    assert_agree(got, wanted)


def test_the_device_check():
    report = python("-m", "tch_guided_filter", "--device", "cpu")
    assert report.returncode == 0 and report.stdout.endswith("The backends agree.\n")
    assert torch.__version__ in report.stdout and report.stdout.count("Fused") == 11
    missing = python("-m", "tch_guided_filter", "--device", "cuda:99")
    assert missing.returncode == 1 and missing.stderr.startswith("error: device cuda:99 is not")


def test_the_device_check_runs_from_a_source_folder():
    # -S leaves out the installed packages, so torch's folder is named.
    folders = Path(__file__).parents[1], Path(torch.__file__).parents[1]
    path = os.pathsep.join(map(str, folders))
    report = python("-S", "-m", "tch_guided_filter", "--device", "cpu", PYTHONPATH=path)
    assert report.returncode == 0 and "No kernel was checked" in report.stdout


@pytest.mark.skipif(os.name == "nt", reason="needs SIGINT from a timer")
def test_every_interrupt_of_training_arrives():
    script = """
import random, signal, torch, tch_guided_filter
image, coarse = torch.rand(1, 3, 256, 256), torch.rand(1, 8, 32, 32, requires_grad=True)
step = lambda: tch_guided_filter.guided_upsample(image, coarse).sum().backward()
step()
sent, caught = [], 0
def interrupt(*_):
    sent.append(1)
    raise KeyboardInterrupt
signal.signal(signal.SIGALRM, interrupt)
random.seed(0)
for count in range(250):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-4, 1e-2))
        while len(sent) == count:
            step()
    except KeyboardInterrupt:
        caught += 1
print(caught)
"""
    assert python("-c", script).stdout == "250\n"


def test_a_build_without_rust_runs_on_plain_ops_and_says_so_once(tmp_path):
    source = shutil.copytree(
        Path(__file__).parents[1], tmp_path / "source", ignore=lambda *_: ["build", "tests"]
    )
    command = [sys.executable, "setup.py", "--quiet", "build", "--build-lib", tmp_path / "site"]
    variables = {"PATH": str(tmp_path), "PYTHONPATH": os.environ.get("PYTHONPATH", "")}
    refused = subprocess.run(
        command, cwd=source, env=variables | {"GUIDED_FILTER_KERNELS": "1"}, capture_output=True
    )
    assert refused.returncode == 1 and b"rustup.rs" in refused.stderr
    subprocess.run(command, cwd=source, env=variables, check=True, capture_output=True)

    arguments = [sys.executable, "-W", "always", "-m", "tch_guided_filter", "--device", "cpu"]
    report = subprocess.run(arguments, cwd=tmp_path / "site", capture_output=True, text=True)
    assert (
        report.returncode == 0
        and "not in use" in report.stdout
        and report.stdout.count("Plain") == 11
    )
    assert report.stderr.count("has no fused kernels") == 1 and "rustup.rs" in report.stderr


def test_the_library_holds_no_path_of_this_machine():
    (library,) = Path(ours.__file__).parent.glob("kernels.*")
    data = library.read_bytes()
    for folder in Path.home(), Path(__file__).parents[2], Path(torch.__file__).parent:
        assert os.fsencode(folder) + b"/" not in data
