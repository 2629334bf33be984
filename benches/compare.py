"""Benchmarks this crate beside its peers, and prints Markdown tables. Run it as scripts/bench."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
import peers
import torch
from workloads import (
    FAST_STEP,
    GREY,
    HEADLINE,
    JOINT,
    JOINT_STEP,
    STEP,
    Ours,
    Setup,
    Timing,
    Work,
    middle,
    pair,
)

Table = Iterator[list[str]]


def ms(timing: Timing) -> str:
    return f"{timing.seconds * 1e3:.3g}" if timing.seconds < 0.1 else f"{timing.seconds * 1e3:.0f}"


def ratio(slow: Timing, fast: Timing) -> str:
    return f"{slow.seconds / fast.seconds:.2f}×"


def peak(timing: Timing, work: Work, setup: Setup) -> str:
    known = timing.peak is not None and setup.device == "cpu"
    return f"{(timing.peak or 0) / work.output_bytes:.2f}×" if known else "not measured"


def require_agreement(
    work: Work, peer: peers.Peer, ours: list[torch.Tensor], theirs: list[torch.Tensor]
) -> None:
    """Where borders differ, only the interior is compared. The limit allows for f32 peers."""
    margin = 0 if peer.border == work.border else 4 * work.radius
    inner = (..., slice(margin, -margin or None), slice(margin, -margin or None))
    for index, (a, b) in enumerate(zip(ours, theirs, strict=True)):
        error = (a - b.cpu())[inner].abs().max() / a.abs().max().clamp_min(1)
        if not error < 2e-3:
            raise SystemExit(f"{work.name}: result {index} differs from {peer.name} by {error:.2g}")


def against_peers(ours: Ours, setup: Setup) -> Table:
    yield ["Work", "Implementation", "Median, ms", "Over ours", "Peak memory over output"]
    for work in HEADLINE:
        x = [t.to(setup.device).requires_grad_(work.step) for t in work.inputs()]
        first, results = ours.time_with_results(work, setup)
        owns, others = [first], {}
        for peer in peers.peers(work, x):
            call = partial(peers.run, peer.forward, x, work.step)
            require_agreement(work, peer, results, call())
            others[peer.name] = peers.measure(call)
            owns.append(ours.time(work, setup))
        own = middle(owns)
        yield [work.name, "**ours**", ms(own), "", peak(own, work, setup)]
        for name, timing in others.items():
            yield ["", name, ms(timing), ratio(timing, own), peak(timing, work, setup)]
        if not work.step:
            timing = peers.measure(partial(peers.run, peers.floor, x, False))
            yield ["", "floor: one elementwise op", ms(timing), ratio(timing, own), ""]


def instruction_sets(ours: Ours, setup: Setup) -> Table:
    setups = {name: replace(setup, instructions=name) for name in ours.instruction_sets()}
    setups |= {"Tensor, f64": replace(setup, backend="tensor")}
    setups |= {"Tensor, f32": replace(setup, backend="single")}
    yield ["Work, ms", *setups]
    for work in HEADLINE:
        yield [work.name, *(ms(ours.time(work, each)) for each in setups.values())]


def scaling(ours: Ours, setup: Setup) -> Table:
    yield ["A", "B", "A, ms", "B, ms", "A over B"]

    def row(a: str, b: str, work: Work, other: Work, other_setup: Setup = setup) -> list[str]:
        timings = ours.time_in_turns((other, other_setup), (work, setup))
        if other.output_bytes != work.output_bytes:
            sizes = (other.output_bytes / 4e6, work.output_bytes / 4e6)
            timings = [Timing(t.seconds / n, None) for t, n in zip(timings, sizes, strict=True)]
        return [a, b, *map(ms, timings), ratio(*timings)]

    joint = replace(JOINT, border="shrink")
    for name, work in (("Grey", GREY), ("Joint", joint)):
        yield row(f"{name}, r=64", "r=2", replace(work, radius=2), replace(work, radius=64))
        large = replace(work, shapes=pair(1, work.shapes[0][1], 1, 4000, 6000))
        yield row(f"{name}, a megapixel at 24 MP", "at 2 MP", work, large)
    full = replace(joint, radius=16)
    yield row("Joint, r=16", "`with_subsample(4)`", replace(full, subsample=4), full)
    for work in (GREY, Work("64 crops of 3×64²", pair(64, 3, 3, 64, 64))):
        serial = replace(setup, threads=1)
        yield row(f"{work.name}, 1 thread", f"{setup.threads} threads", work, work, serial)
    for batch, side in ((1, 1), (1, 8), (64, 64)):
        work, tensor = (
            Work("", pair(batch, 3, 3, side, side), step=True),
            replace(setup, backend="tensor"),
        )
        yield row(f"Step, {batch}×3×{side}², tensor backend", "fused", work, work, tensor)


def memory(ours: Ours, setup: Setup) -> Table:
    yield ["3×4000×6000", "Median, ms", "Peak memory over output"]
    large = Work("Inference", pair(1, 3, 3, 4000, 6000))
    for work in (
        large,
        replace(large, name="Step", step=True),
        replace(large, name="Joint inference", joint=True),
        replace(large, name="Joint step", joint=True, step=True),
        replace(large, name="Joint, `with_subsample(4)`", joint=True, radius=16, subsample=4),
    ):
        timing = ours.time(work, setup)
        yield [work.name, ms(timing), peak(timing, work, setup)]


def launches(ours: Ours, setup: Setup) -> Table:
    """Always counted on the CPU, since a GPU's backward pass runs on another thread."""
    yield ["Work", "Implementation", "Ops, forward", "Moved", "Ops, step", "Moved", "Saved"]
    for work in (STEP, replace(JOINT_STEP, border="shrink"), FAST_STEP):
        x = [t.requires_grad_() for t in work.inputs()]
        counts = {
            f"**ours**, {name}": ours.count(work, replace(setup, device="cpu", backend=backend))
            for name, backend in (("f32", "single"), ("f64", "tensor"))
        }
        peer = next(peers.peers(work, x))
        counts[peer.name] = peers.count(peer.forward, x)
        for index, (name, count) in enumerate(counts.items()):
            cells = ["" if index else work.name, name]
            for ops, moved in (count["forward"], count["step"]):
                cells += [str(ops), f"{moved / work.output_bytes:.0f}×"]
            yield [*cells, f"{count['saved'] / work.output_bytes:.2f}×"]


TABLES = {
    "peers": against_peers,
    "backends": instruction_sets,
    "scaling": scaling,
    "memory": memory,
    "launches": launches,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--worker", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:N or mps")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    cv2.setNumThreads(arguments.threads)
    ours, setup = Ours(arguments.worker), Setup(arguments.device, arguments.threads)
    if problem := ours.problem_with(setup):
        raise SystemExit(problem)
    for name in arguments.only:
        print(f"\n## {name}\n")
        for index, cells in enumerate(TABLES[name](ours, setup)):
            print("| " + " | ".join(cells) + " |", flush=True)
            if index == 0:
                print("|---" * len(cells) + "|")


if __name__ == "__main__":
    main()
