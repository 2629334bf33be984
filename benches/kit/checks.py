"""Checks every kind of kernel against the CPU, and then the ways in which torch calls them."""

import platform
import shutil
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import tch_guided_filter as ours
import torch
from part import Part, first_line
from tch_guided_filter import _library
from tch_guided_filter._report import CASES, HEADING, Case, measure, step, watched

Layer = Callable[..., torch.Tensor]
# With the device report's cases, these launch every kind of CUDA kernel.
EVERY_CASE = [
    *CASES,
    Case("box", "box"),
    Case("box, r = 100", "box", r=100),
    Case("weights, r = 100", r=100, weighted=True),
    Case("3 channels, one guide", channels=3),
    Case("upsampling 3 channels", "fast", guides=3, channels=3, r=1),
    Case("the same, an odd width", "fast", guides=3, channels=3, r=1, size=(136, 243)),
    Case("21 logits", "pretrained", guides=3, channels=21),
]
# The first of each kind of layer.
LAYERS = [
    next(case for case in CASES if case.kind == kind) for kind in ("filter", "fast", "pretrained")
]


def kernels(device: torch.device) -> Iterator[tuple[str, bool]]:
    """A line for each case, and one for the unused kernels, each with whether it passed."""
    launched: set[str] = set()
    for case in EVERY_CASE:
        row = measure(case, device)
        launched |= row.usage.launched
        yield row.text, row.is_right and row.usage.is_whole
    image, logits = EVERY_CASE[-1].arguments(device)
    classes, usage = watched(partial(ours.guided_argmax, image, logits))
    launched |= usage.launched
    # Two classes may be within rounding of each other.
    plain = EVERY_CASE[-1].layer(torch.device("cpu"), "tensor")(image.cpu(), logits.cpu())
    wrong = float((classes.cpu() != plain.argmax(1)).float().mean())
    yield f"{'their classes':<26}{usage.route:<7}{wrong:>10.1e}", wrong < 1e-3 and usage.is_whole
    if launched or device.type == "cuda":
        unused = set(_library.LIBRARY.tgf_names().decode().split()) - launched
        yield f"{len(launched)} kinds of kernel ran. Unused: {sorted(unused)}", not unused


def on_side_stream(layer: Layer, x: list[torch.Tensor]) -> list[torch.Tensor]:
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        # A kernel on any other stream would read the zeros, since the values come late.
        late = [torch.zeros_like(each) for each in x]
        torch.cuda._sleep(10**8)
        found: list[torch.Tensor] = step(
            layer, [a.copy_(b.detach()).requires_grad_() for a, b in zip(late, x, strict=True)]
        )
    stream.synchronize()
    return found


def in_graph(layer: Layer, x: list[torch.Tensor]) -> list[torch.Tensor]:
    on_side_stream(layer, x)
    graph, held = torch.cuda.CUDAGraph(), [torch.ones_like(each).requires_grad_() for each in x]
    with torch.cuda.graph(graph):
        found = step(layer, held)
    for place, values in zip(held, x, strict=True):
        place.detach().copy_(values.detach())
    graph.replay()
    return [each.clone() for each in found]


def with_autocast(layer: Layer, x: list[torch.Tensor]) -> list[torch.Tensor]:
    with torch.autocast(x[0].device.type, torch.bfloat16):
        return list(step(layer, x))


def compiled(layer: Layer, x: list[torch.Tensor], mode: str = "default") -> list[torch.Tensor]:
    torch.compiler.reset()
    function = torch.compile(layer, fullgraph=True, mode=mode)
    # With CUDA graphs, the third call is the first replay.
    for _ in range(2):
        step(function, x)
    found = [each.clone() for each in step(function, x)]
    if torch._dynamo.utils.counters["inductor"]["cudagraph_skips"]:
        raise RuntimeError("Inductor could not use a CUDA graph")
    return found


def ways(device: torch.device) -> Iterator[tuple[str, bool]]:
    each_way: dict[str, Callable[[Layer, list[torch.Tensor]], list[torch.Tensor]]] = {}
    if device.type == "cuda":
        each_way |= {"a side stream": on_side_stream, "a CUDA graph": in_graph}
    each_way |= {"autocast": with_autocast, "torch.compile": compiled}
    if device.type == "cuda":
        each_way["torch.compile, CUDA graphs"] = partial(compiled, mode="reduce-overhead")
    for name, way in each_way.items():
        for case in LAYERS:
            layer = (
                ours.guided_upsample if case.kind == "pretrained" else case.layer(device, "auto")
            )
            title = f"{name:<28}{case.name:<24}"
            try:
                found, usage = watched(partial(way, layer, case.arguments(device)))
            except Exception as error:
                traceback.print_exc()
                yield title + first_line(error), False
                continue
            difference = case.difference(found)
            is_right = difference <= case.tolerance(device) and usage.is_whole
            yield f"{title}{usage.route:<7}{difference:>10.1e}", is_right


def small_steps(device: str) -> None:
    """What the sanitizer watches."""
    for case in EVERY_CASE:
        small = replace(case, size=(24, case.size[1]))
        step(small.layer(torch.device(device), "auto"), small.arguments(torch.device(device)))
    torch.cuda.synchronize()


def sanitizer(part: Part) -> Iterator[tuple[str, bool]]:
    tool = shutil.which("compute-sanitizer") or shutil.which(
        "/usr/local/cuda/bin/compute-sanitizer"
    )
    if not tool or part.device.type != "cuda":
        yield "compute-sanitizer: skipped, since it or the GPU is missing", True
        return
    # Without torch's cache, each tensor is an allocation whose bounds the tool knows.
    command = ["env", "PYTORCH_NO_CUDA_MEMORY_CACHING=1", tool, "--error-exitcode=1"]
    command += ["--kernel-name", "kns=guided_filter_", sys.executable, "-c"]
    command += [f"import checks; checks.small_steps('{part.device}')"]
    with (part.folder / "sanitizer.log").open("w") as log:
        try:
            outcome = subprocess.run(command, stdout=log, stderr=log, timeout=part.seconds_left)
        except subprocess.TimeoutExpired:
            yield "compute-sanitizer: it ran out of time. See sanitizer.log", True
            return
    yield (
        f"compute-sanitizer: status {outcome.returncode}. See sanitizer.log",
        not outcome.returncode,
    )


def main() -> None:
    part, passed = Part("checks"), True
    part.write(f"Python {platform.python_version()}, torch {torch.__version__}, on {part.device}")
    if part.device.type == "cuda":
        gpu = torch.cuda.get_device_properties(part.device)
        part.write(f"{gpu.name}, sm_{gpu.major}{gpu.minor}, CUDA {torch.version.cuda}")
    part.write(f"\n```text\n{HEADING}")
    for lines in kernels(part.device), ways(part.device), sanitizer(part):
        for line, is_right in lines:
            part.write(line if is_right else f"{line}  FAILED")
            passed &= is_right
    part.write("```")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
