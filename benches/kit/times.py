"""Times the layers beside their peers. The compiled peers come last, as far as time allows."""

import json
import statistics
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from unittest.mock import MagicMock

import tch_guided_filter as ours
import torch
import workloads
from part import Part, first_line
from workloads import Work, pair

# kornia only reads and writes files with this, and it is built for one version of Python.
sys.modules["kornia_rs"] = MagicMock()
import peers  # noqa: E402

SMALL = [
    Work("Grey, 1×1×128²", pair(1, 1, 1, 128, 128), radius=4),
    Work("RGB guide, 1×1×128²", pair(1, 3, 1, 128, 128), True, radius=4, border="reflect"),
    Work("Upsampling 3×32² to 256²", (*pair(1, 3, 3, 32, 32), (1, 3, 256, 256)), radius=1),
    workloads.pretrained("21 logits, 16² to 224²", 21, (16, 16), 14),
]
LARGE = [
    workloads.GREY,
    workloads.JOINT,
    replace(workloads.STEP, name="4×3×512²"),
    replace(workloads.JOINT_STEP, name="4×1×512² with an RGB guide"),
    workloads.FAST,
    *workloads.DECODERS,
]
CALLS, SECONDS_FOR_A_SIDE = 50, 0.3
# No peer is compiled with less time left than this.
COMPILING_SECONDS = 45


def own_sides(work: Work) -> Iterator[tuple[str, peers.Forward]]:
    if work.layer:
        yield "ours", ours.guided_upsample
        return
    make = ours.FastGuidedFilter if len(work.shapes) == 3 else ours.GuidedFilter
    options = {"mode": "joint" if work.joint else "per_channel", "border": work.border}
    yield "ours", make(work.radius, work.eps, **options)
    yield "ours, single", make(work.radius, work.eps, precision="single", **options)


def other_sides(work: Work, compiled: bool) -> Iterator[tuple[str, peers.Forward]]:
    if not work.layer:
        for peer in peers.peers(work):
            if peer.name.endswith("compiled") == compiled:
                yield peer.name, peer.forward
    elif not compiled:
        yield "interpolate", lambda _, low: peers.bilinear(work.output_shape[2:], low)


def call_of(forward: peers.Forward, x: list[torch.Tensor], work: Work) -> Callable[[], object]:
    """In a step, the last of `x` is the output's gradient. An upsampler's image gets none."""
    if not work.step:
        return partial(forward, *x)
    wanted = x[1:2] if work.layer else x[:-1]
    for each in wanted:
        each.requires_grad_()
    return lambda: torch.autograd.grad(forward(*x[:-1]), wanted, x[-1])


def microseconds(call: Callable[[], object], device: torch.device) -> float:
    """The median. On a GPU each call lies between two events, and none waits for the one before."""
    call()
    if device.type == "cuda":
        events = [torch.cuda.Event(enable_timing=True) for _ in range(CALLS + 1)]
        events[0].record()
        for event in events[1:]:
            call()
            event.record()
        torch.cuda.synchronize()
        return 1e3 * float(
            statistics.median(map(torch.cuda.Event.elapsed_time, events, events[1:]))
        )
    seconds: list[float] = []
    while len(seconds) < CALLS and sum(seconds) < SECONDS_FOR_A_SIDE:
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return 1e6 * statistics.median(seconds)


def kernel_times(call: Callable[[], object]) -> dict[str, float]:
    """The microseconds of each CUDA kernel in one call."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        for _ in range(10):
            call()
        torch.cuda.synchronize()
    events = [each for each in profile.key_averages() if each.device_time_total > 0]
    return {each.key[:50]: round(each.device_time_total / 10, 1) for each in events}


class Times:
    def __init__(self, part: Part) -> None:
        self.part, self.passed = part, True
        self.records = (part.folder / "times.jsonl").open("w", buffering=1)
        self.ours: dict[Work, float] = {}

    def tensors(self, work: Work) -> list[torch.Tensor]:
        layout = torch.channels_last if work.channels_last else torch.contiguous_format
        return [
            x.to(self.part.device, memory_format=layout if name != "guide" else None)
            for name, x in work.inputs().items()
        ]

    def row(self, work: Work, name: str, call: Callable[[], object]) -> None:
        title, is_ours = "step" if work.step else "forward", name.startswith("ours")
        try:
            taken = microseconds(call, self.part.device)
            kernels = kernel_times(call) if is_ours and self.part.device.type == "cuda" else {}
        except Exception as error:
            traceback.print_exc()
            self.passed &= not is_ours
            self.part.write(f"| {work.name} | {title} | {name} | | | {first_line(error)} |")
            return
        ratio = taken / self.ours.setdefault(work, taken)
        listed = ", ".join(
            f"{key.removeprefix('guided_filter_')} {us}" for key, us in kernels.items()
        )
        self.part.write(
            f"| {work.name} | {title} | {name} | {taken:.1f} | {ratio:.2f} | {listed} |"
        )
        record = {"work": work.name, "pass": title, "side": name, "us": taken, "kernels": kernels}
        print(json.dumps(record), file=self.records)

    def eager(self, work: Work) -> None:
        x = self.tensors(work)
        for name, forward in (*own_sides(work), *other_sides(work, False)):
            self.row(work, name, call_of(forward, x, work))
        if not work.step:
            self.row(
                work, "floor: a copy", torch.zeros(work.output_shape, device=x[0].device).clone
            )

    def compiled(self, work: Work) -> None:
        for name, forward in other_sides(work, True):
            if self.part.seconds_left < COMPILING_SECONDS:
                self.part.write(f"| {work.name} | | {name} | | | There was no time to compile it |")
            else:
                self.row(work, name, call_of(forward, self.tensors(work), work))


def main() -> None:
    part = Part("times")
    times, chosen = Times(part), SMALL if part.is_quick else LARGE + SMALL
    works = [replace(work, step=step) for work in chosen for step in (False, True)]
    part.write(
        "| Work | Pass | Side | Median, µs | Over ours | Each kernel, µs |\n" + "|---" * 6 + "|"
    )
    for work in works:
        times.eager(work)
    for work in works[:2] if part.is_quick else works:
        times.compiled(work)
    sys.exit(not times.passed)


if __name__ == "__main__":
    main()
