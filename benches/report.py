"""Markdown for the benchmark's results, and its place in the docs."""

import platform
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from timing import Timing

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "docs" / "performance.md"]


def figure(value: float) -> str:
    return f"{value:.3g}" if value < 100 else f"{value:.0f}"


def ms(timing: Timing) -> str:
    return figure(timing.seconds * 1e3)


def spread(timing: Timing) -> str:
    return " to ".join(figure(seconds * 1e3) for seconds in timing.quartiles)


def ratio(slow: Timing, fast: Timing) -> str:
    return f"{figure(slow.seconds / fast.seconds)}×"


def markdown(rows: Iterable[list[str]]) -> Iterator[str]:
    for index, cells in enumerate(rows):
        yield "| " + " | ".join(cells) + " |"
        if index == 0:
            yield "|---" * len(cells) + "|"


def processor() -> str:
    """With its family and model, since a virtual machine's name leaves out the generation."""
    info = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"(.*?)\t+: (.*)", info.read_text() if info.exists() else ""))
    if not {"model name", "cpu family", "model"} <= fields.keys():
        return platform.machine()
    return f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"


def write(blocks: dict[str, list[str]]) -> None:
    """Replaces what lies between `<!-- name -->` and `<!-- end -->` with the block of that name."""

    def replacement(match: re.Match[str]) -> str:
        if match[1] not in blocks:
            return match[0]
        return "\n".join([f"<!-- {match[1]} -->", *blocks[match[1]], "<!-- end -->"])

    marked = re.compile(r"<!-- (\w+) -->.*?<!-- end -->", re.DOTALL)
    texts = {page: marked.sub(replacement, page.read_text("utf-8")) for page in PAGES}
    for page, text in texts.items():
        draft = page.with_suffix(".draft")
        draft.write_text(text, "utf-8")
        draft.replace(page)
