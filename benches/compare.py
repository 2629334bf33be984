"""Benchmarks this crate beside its peers, and prints Markdown tables. Run it as scripts/bench."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import cpu_peers
import cv2
import onnxruntime
import peers
import report
import torch
from report import ms, ratio, spread
from timing import Ours, in_turns, timed
from workloads import (
    EXPORTED,
    FAST_STEP,
    GREY,
    HEADLINE,
    IN_NETWORKS,
    JOINT_STEP,
    OPTIONS,
    PHOTOGRAPHS,
    PRETRAINED,
    RGB,
    STEP,
    WIDTHS,
    Setup,
    Work,
    of_width,
    pair,
)

Table = Iterator[list[str]]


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


@dataclass
class Benchmark:
    """A method for each table."""

    ours: Ours
    setup: Setup
    # Shorter tables for the docs, by the names of their places.
    headlines: dict[str, list[list[str]]] = field(default_factory=dict)

    def peak(self, size: int | None, work: Work) -> str:
        known = size is not None and self.setup.device == "cpu"
        return f"{(size or 0) / work.output_bytes:.2f}×" if known else "not measured"

    def against_peers(self) -> Table:
        yield ["Work", "Implementation", "Median, ms", "Quartiles", "Over ours", "Peak memory"]
        headline = [["Work", "Ours", "Fastest peer", "Speed-up", "With `Precision::Single`"]]
        self.headlines["headline"] = headline
        for work in HEADLINE:
            x = [t.to(self.setup.device).requires_grad_(work.step) for t in work.inputs().values()]
            with (
                self.ours.start(work, self.setup, results=True) as double,
                self.ours.start(work, replace(self.setup, single=True), results=True) as single,
            ):
                own = {"**ours**": double, "**ours**, `Single`": single}
                sides = {name: running.side for name, running in own.items()}
                peaks = {name: self.peak(each.answer["peak"], work) for name, each in own.items()}
                rivals = [*peers.peers(work), *cpu_peers.opencv(work, x)]
                for peer in rivals:
                    call = partial(peers.run, peer.forward, x, work.step)
                    theirs = call()
                    for running in own.values():
                        require_agreement(work, peer, running.results, theirs)
                    sides[peer.name] = timed(call)
                    peaks[peer.name] = self.peak(peers.peak(call), work)
                if not work.step:
                    floor = partial(peers.run, peers.floor, x, False)
                    sides["floor: one elementwise op"] = timed(floor)
                timings = dict(zip(sides, in_turns(list(sides.values())), strict=True))
            ours, ours_single = (timings[name] for name in own)
            for index, (name, timing) in enumerate(timings.items()):
                title, over = ("", ratio(timing, ours)) if index else (work.name, "")
                yield [title, name, ms(timing), spread(timing), over, peaks.get(name, "")]
            _, best = min((timings[peer.name].seconds, peer.name) for peer in rivals)
            ratios = [ratio(timings[best], timing) for timing in (ours, ours_single)]
            headline.append([work.name, f"{ms(ours)} ms", best, *ratios])

    def beside_bilinear(self, work: Work, instructions: str = "auto") -> list[str]:
        """Our time and its ratio, on one thread, by the least of the rounds."""
        setup, given = replace(self.setup, threads=1, instructions=instructions), work.inputs()
        layout = torch.channels_last if work.channels_last else torch.contiguous_format
        names = [name for name in ("input", "grad") if name in given]
        x = [given[name].to(setup.device, memory_format=layout) for name in names]
        x[0].requires_grad_(work.step)
        enlarge = peers.bilinear_argmax if work.layer == "argmax" else peers.bilinear
        call = partial(peers.run, partial(enlarge, work.output_shape[2:]), x, work.step)
        torch.set_num_threads(1)
        with self.ours.start(work, setup) as running:
            ours, theirs = (t.least() for t in in_turns([running.side, timed(call)]))
        torch.set_num_threads(self.setup.threads)
        return [ms(ours), ratio(ours, theirs)]

    def against_bilinear(self, works: list[Work], instructions: str = "auto") -> Table:
        yield ["Work", "Ours, ms", "Over bilinear", "Step, ms", "Over bilinear's step"]
        for work in works:
            step = replace(work, step=True)
            cells = [work.name, *self.beside_bilinear(work, instructions)]
            yield cells + (
                ["", ""] if work.layer == "argmax" else self.beside_bilinear(step, instructions)
            )

    def pretrained(self) -> Table:
        """With the widest instruction set, and then with AVX2 if that is another."""
        yield from self.against_bilinear(PRETRAINED)
        if "Avx2" in self.ours.sets()[:-1]:
            works = [replace(work, name=f"AVX2: {work.name}") for work in PRETRAINED]
            yield from list(self.against_bilinear(works, "avx2"))[1:]

    def in_networks(self) -> Table:
        return self.against_bilinear(IN_NETWORKS)

    def photographs(self) -> Table:
        yield ["At 12 MP", "ms", "A pixel, over one at 1 MP", "Memory beyond the output, MB"]
        setup = replace(self.setup, threads=1)
        for works in PHOTOGRAPHS:
            timings = [t.least() for t in self.ours.time(*((work, setup) for work in works))]
            small, large = (t.per(w.output_bytes) for t, w in zip(timings, works, strict=True))
            peak = self.ours.answer(works[1], self.setup)["peak"]
            extra = (
                "not measured" if peak is None else f"{(peak - works[1].output_bytes) / 1e6:.0f}"
            )
            yield [works[1].name, ms(timings[1]), ratio(large, small), extra]

    def widths(self) -> Table:
        titles = ("Upsampling, ms", "Its step, ms", "At one size, ms")
        yield (head := ["Guide", *(cell for title in titles for cell in (title, "Over 4"))])
        setup = replace(self.setup, threads=1)
        rows = {width: [str(width)] for width in WIDTHS}
        for works in zip(*map(of_width, WIDTHS), strict=True):
            timings = dict(zip(WIDTHS, self.ours.time(*((w, setup) for w in works)), strict=True))
            for width, timing in timings.items():
                rows[width] += [ms(timing.least()), ratio(timing.least(), timings[4].least())]
        self.headlines["some_widths"] = [head, *(rows[width] for width in (1, 3, 4, 8, 16, 32))]
        yield from rows.values()

    def against_commit(self, workers: list[Path]) -> Table:
        """`workers` are plain.rs as built now, and at that commit."""
        setups = {}
        for name in self.ours.sets()[1:] or self.ours.sets():
            setups[name] = replace(self.setup, threads=1, instructions=name)
            setups[f"{name}, `Single`"] = replace(setups[name], single=True)
        yield ["Work: ms, and over that commit's", *setups]
        options = [replace(work, name=name) for name, work, _, frames in OPTIONS if frames == 1]
        options = [
            work for work in options if not (work.layer or work.extra_gradients or work.transposed)
        ]
        steps = [replace(work, name=f"Step: {work.name}", step=True) for work in options]
        for work in HEADLINE + options + steps:
            cells = [work.name]
            for setup in setups.values():
                with (
                    Ours(workers[0]).start(work, setup) as now,
                    Ours(workers[1]).start(work, setup) as then,
                ):
                    ours, theirs = (t.least() for t in in_turns([now.side, then.side]))
                cells.append(f"{ms(ours)}, {ratio(ours, theirs)}")
            yield cells

    def options(self) -> Table:
        yield ["Call", "ms", "Over the plain call", "Step, ms", "Over the plain step"]
        for name, work, plain, frames in OPTIONS:
            cells = [name]
            for step in (False, True):
                cases = [(replace(each, step=step), self.setup) for each in (work, plain)]
                option, base = self.ours.time(*cases)
                cells += [ms(option.per(frames)), ratio(option.per(frames), base)]
            yield cells

    def backends(self) -> Table:
        setups = {name: replace(self.setup, instructions=name) for name in self.ours.sets()}
        setups["Tensor, f64"] = replace(self.setup, backend="tensor")
        setups["Tensor, f32"] = replace(self.setup, backend="tensor", single=True)
        yield ["Work, ms", *setups]
        for work in HEADLINE:
            timings = self.ours.time(*((work, setup) for setup in setups.values()))
            yield [work.name, *map(ms, timings)]

    def scaling(self) -> Table:
        yield ["A", "B", "A, ms", "B, ms", "A over B"]
        setup, serial = self.setup, replace(self.setup, threads=1)

        def row(a: str, b: str, work: Work, other: Work, other_setup: Setup = setup) -> list[str]:
            timings = self.ours.time((other, other_setup), (work, setup))
            if other.output_bytes != work.output_bytes:
                sizes = (other.output_bytes / 4e6, work.output_bytes / 4e6)
                timings = [timing.per(size) for timing, size in zip(timings, sizes, strict=True)]
            return [a, b, *map(ms, timings), ratio(*timings)]

        for name, work in (("Grey", GREY), ("Joint", RGB)):
            yield row(f"{name}, r=64", "r=2", replace(work, radius=2), replace(work, radius=64))
            large = replace(work, shapes=pair(1, work.shapes[0][1], 1, 4000, 6000))
            yield row(f"{name}, a megapixel at 24 MP", "at 2 MP", work, large)
        small = replace(RGB, shapes=pair(1, 3, 3, *RGB.shapes[0][2:]), radius=1, step=True)
        for radius, border in ((256, "shrink"), (1000, "shrink"), (1000, "reflect")):
            wide, name = replace(small, radius=radius, border=border), f"r={radius}, {border}"
            timings = [t.least() for t in self.ours.time((wide, serial), (small, serial))]
            yield [f"Joint step, RGB, 1 thread, {name}", "r=1", *map(ms, timings), ratio(*timings)]
        full = replace(RGB, radius=16)
        yield row("Joint, r=16", "`with_subsample(4)`", replace(full, subsample=4), full)
        for work in (GREY, Work("64 crops of 3×64²", pair(64, 3, 3, 64, 64))):
            yield row(f"{work.name}, 1 thread", f"{setup.threads} threads", work, work, serial)
        tensor = replace(setup, backend="tensor")
        for batch, side in ((1, 1), (1, 8), (64, 64)):
            work = Work("", pair(batch, 3, 3, side, side), step=True)
            yield row(f"Step, {batch}×3×{side}², tensor backend", "fused", work, work, tensor)

    def memory(self) -> Table:
        yield ["3×4000×6000", "Peak memory"]
        large = Work("Inference", pair(1, 3, 3, 4000, 6000))
        for work in (
            large,
            replace(large, name="Step", step=True),
            replace(large, name="Joint inference", joint=True),
            replace(large, name="Joint step", joint=True, step=True),
            replace(large, name="Joint, `with_subsample(4)`", joint=True, radius=16, subsample=4),
        ):
            yield [work.name, self.peak(self.ours.answer(work, self.setup)["peak"], work)]

    def launches(self) -> Table:
        """Always counted on the CPU, since a GPU's backward pass runs on another thread."""
        yield ["Work", "Implementation", "Ops, forward", "Moved", "Ops, step", "Moved", "Saved"]
        tensor = replace(self.setup, device="cpu", backend="tensor")
        for work in (STEP, replace(JOINT_STEP, border="shrink"), FAST_STEP):
            x = [t.requires_grad_() for t in work.inputs().values()]
            counts = {
                f"**ours**, {name}": self.ours.answer(work, replace(tensor, single=single), True)
                for name, single in (("f32", True), ("f64", False))
            }
            peer = next(peers.peers(work))
            counts[peer.name] = peers.count(peer.forward, x)
            for index, (name, count) in enumerate(counts.items()):
                cells = ["" if index else work.name, name]
                for ops, moved in (count["forward"], count["step"]):
                    cells += [str(ops), f"{moved / work.output_bytes:.0f}×"]
                yield [*cells, f"{count['saved'] / work.output_bytes:.2f}×"]

    def onnx(self) -> Table:
        yield ["Work", "Ours, ms", "ONNX Runtime, ms", "Over ours"]
        setup, options = replace(self.setup, device="cpu"), onnxruntime.SessionOptions()
        options.intra_op_num_threads = setup.threads
        # Its idle threads would otherwise spin through our turn.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        for work in EXPORTED:
            with (
                tempfile.TemporaryDirectory() as folder,
                self.ours.start(work, setup, results=True, onnx=f"{folder}/model.onnx") as ours,
            ):
                session = onnxruntime.InferenceSession(f"{folder}/model.onnx", options)
                x = {name: tensor.numpy() for name, tensor in work.inputs().items()}
                call = partial(session.run, ["output"], x)
                error = (torch.from_numpy(call()[0]) - ours.results[0]).abs().max()
                if not error < 1e-3 * (ours.results[0].max() - ours.results[0].min()):
                    raise SystemExit(f"{work.name}: ONNX Runtime differs by {error:.2g}")
                sides = [ours.side, timed(call)]
                sides += [timed(cpu_peers.bilinear_in_onnx(work, options))] if work.layer else []
                own, theirs, *plain = in_turns(sides)
            yield [work.name, ms(own), ms(theirs), ratio(theirs, own)]
            for timing in plain:
                yield ["Bilinear upsampling of the same", "", ms(timing), ""]

    def in_python(self) -> Table:
        yield ["Work", "Ours, ms", "Compiled, ms", "Peer, ms", "Over ours"]
        script = Path(__file__).with_name("in_python.py")
        command = [sys.executable, "-B", str(script), self.setup.device, str(self.setup.threads)]
        variables = {name: value for name, value in os.environ.items() if name != "GLIBC_TUNABLES"}
        yield from json.loads(subprocess.check_output(command, env=variables))

    def machine(self) -> str:
        return f"Measured on {report.processor()}, with {self.ours.sets()[-1]}."


def versions() -> str:
    names = ("torch", "guided-filter-pytorch", "kornia", "onnxruntime")
    listed = ", ".join(f"{name} {version(name)}" for name in names)
    return f"The peers are {listed} and OpenCV {cv2.__version__}."


TABLES = {
    "peers": Benchmark.against_peers,
    "pretrained": Benchmark.pretrained,
    "photographs": Benchmark.photographs,
    "bilinear": Benchmark.in_networks,
    "widths": Benchmark.widths,
    "python": Benchmark.in_python,
    "options": Benchmark.options,
    "backends": Benchmark.backends,
    "scaling": Benchmark.scaling,
    "memory": Benchmark.memory,
    "launches": Benchmark.launches,
    "onnx": Benchmark.onnx,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--worker", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:N or mps")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    purpose = parser.add_mutually_exclusive_group()
    purpose.add_argument("--write", action="store_true", help="put the tables in the docs")
    purpose.add_argument("--against", metavar="COMMIT", help="time beside that commit instead")
    parser.add_argument("--plain", nargs=2, type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.against and arguments.device != "cpu":
        parser.error("--against times the CPU kernels, so it needs --device cpu")
    if arguments.write and (arguments.device, arguments.threads, arguments.only) != (
        "cpu",
        2,
        [*TABLES],
    ):
        parser.error("the docs hold one whole run on 2 CPU threads, so --write needs that")
    torch.set_num_threads(arguments.threads)
    cv2.setNumThreads(arguments.threads)
    benchmark = Benchmark(Ours(arguments.worker), Setup(arguments.device, arguments.threads))
    # The worker names a device that cannot be used, before torch fails on it.
    benchmark.ours.answer(Work("a first call", pair(1, 1, 1, 8, 8)), benchmark.setup)

    blocks = {"versions": [f"{benchmark.machine()} {versions()}"]}
    print(*blocks["versions"])
    tables = {name: TABLES[name](benchmark) for name in arguments.only}
    if arguments.against:
        tables = {f"against {arguments.against}": benchmark.against_commit(arguments.plain)}
    for name, table in tables.items():
        print(f"\n## {name}\n")
        for line in report.markdown(table):
            print(line, flush=True)
            blocks.setdefault(name, []).append(line)
    for name, rows in benchmark.headlines.items():
        blocks[name] = list(report.markdown(rows))
    if arguments.write:
        report.write(blocks)


if __name__ == "__main__":
    main()
