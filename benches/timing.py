"""Timing several sides alike, and this crate's side."""

import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from workloads import Setup, Work

# There are more rounds than the least number for as long as a side's best has not been confirmed.
ROUNDS, MOST_ROUNDS = 9, 45
CALLS = 3
# Idle OpenMP threads spin for a while, and would slow the next side.
PAUSE_SECONDS = 0.03
# An idle core takes this long to reach its speed, which is several calls of a fast side.
WARM_SECONDS = 0.1

# Makes untimed calls for WARM_SECONDS, then this many timed ones, and returns their seconds.
Side = Callable[[int], list[float]]


@dataclass(frozen=True)
class Timing:
    """The median of each round, in seconds."""

    rounds: list[float]

    @property
    def seconds(self) -> float:
        return statistics.median(self.rounds)

    @property
    def quartiles(self) -> tuple[float, float]:
        low, _, high = statistics.quantiles(self.rounds)
        return low, high

    @property
    def is_settled(self) -> bool:
        """Whether three rounds lie within 5% of the best."""
        return sorted(self.rounds)[2] <= 1.05 * min(self.rounds)

    def least(self) -> "Timing":
        """The best round alone, which other programs have disturbed least."""
        return Timing([min(self.rounds)])

    def per(self, count: float) -> "Timing":
        return Timing([seconds / count for seconds in self.rounds])


def in_turns(sides: list[Side]) -> list[Timing]:
    """Times every side equally often, in turns, so that a busy moment hits them alike."""
    timings = [Timing([]) for _ in sides]
    for done in range(MOST_ROUNDS):
        if done >= ROUNDS and all(timing.is_settled for timing in timings):
            break
        for side, timing in zip(sides, timings, strict=True):
            time.sleep(PAUSE_SECONDS)
            timing.rounds.append(statistics.median(side(CALLS)))
    return timings


def timed(call: Callable[[], object]) -> Side:
    """A side in this process. worker.rs does the same."""

    def once() -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    def side(count: int) -> list[float]:
        warm = 0.0
        while warm < WARM_SECONDS:
            warm += once()
        return [once() for _ in range(count)]

    return side


@dataclass(frozen=True)
class Running:
    """A worker process: its first answer, the results of its first call, and its side."""

    answer: dict[str, Any]
    results: list[torch.Tensor]
    side: Side


class Ours:
    """Runs worker.rs."""

    def __init__(self, worker: Path) -> None:
        self.worker = worker

    def sets(self) -> list[str]:
        """The processor's instruction sets, slowest first."""
        listing = subprocess.check_output([self.worker], text=True)
        return listing.strip("[]\n").split(", ")

    def time(self, *cases: tuple[Work, Setup]) -> list[Timing]:
        with ExitStack() as stack:
            return in_turns([stack.enter_context(self.start(*case)).side for case in cases])

    def answer(self, work: Work, setup: Setup, census: bool = False) -> dict[str, Any]:
        with self.start(work, setup, census=census) as running:
            return running.answer

    @contextmanager
    def start(
        self,
        work: Work,
        setup: Setup,
        results: bool = False,
        census: bool = False,
        onnx: str | None = None,
    ) -> Iterator[Running]:
        with tempfile.TemporaryDirectory() as folder:
            inputs, outputs = f"{folder}/inputs.safetensors", f"{folder}/outputs.safetensors"
            save_file(work.inputs(), inputs)
            files = {"inputs": inputs, "outputs": outputs if results else None, "census": census}
            files["onnx"] = onnx
            command = [str(self.worker), json.dumps(asdict(work) | asdict(setup) | files)]
            variables = os.environ | {"GUIDED_FILTER_INSTRUCTIONS": setup.instructions}
            pipe = subprocess.PIPE
            with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=variables) as process:

                def reply() -> Any:
                    line = process.stdout.readline() if process.stdout else b""
                    if not line:
                        raise SystemExit(f"the worker failed on '{work.name}' with {setup}")
                    return json.loads(line)

                def side(count: int) -> list[float]:
                    if process.stdin:
                        os.write(process.stdin.fileno(), f"[{WARM_SECONDS}, {count}]\n".encode())
                    return list(reply())

                answer = reply()
                first = sorted(load_file(outputs).items()) if results else []
                yield Running(answer, [result.clone() for _, result in first], side)
