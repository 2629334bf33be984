"""Counts the instructions that the CPU kernels execute for a pixel, with AVX2 and with NEON.

Run it as `scripts/check-platforms count`. QEMU lists each block of code once, and then each time
that it runs. The difference between two heights leaves out what does not grow with the image.
"""

import re
import subprocess
import sys
from collections import Counter

WORKS = ["Grey", "Grey, step", "RGB guide", "RGB guide, step", "RGB guide, `Single`"]
WORKS += ["`guided_upsample`, 24 logits"]
ROWS, WIDTH = 64, 1024
# A vector that goes to the stack or comes from it.
STACK = re.compile(r"%[xy]mm.*\(%rsp\)|\(%rsp\).*%[xy]mm|\b[qd]\d+, \[sp")


def executed(command: list[str]) -> Counter[bool]:
    """The instructions, by whether they move a vector through the stack."""
    logging = [command[0], "-d", "in_asm,exec,nochain", *command[1:]]
    blocks: dict[int, Counter[bool]] = {}
    runs: Counter[int] = Counter()
    block = None
    for line in subprocess.run(logging, capture_output=True, text=True, check=True).stderr.split(
        "\n"
    ):
        if line.startswith("Trace"):
            runs[int(line.split("/")[1], 16)] += 1
            block = None
        # The bytes of a long instruction go on in a line that has no name.
        elif listed := re.match(r"0x(\w+): +(?:(?:[0-9a-f]{2}|[0-9a-f]{8}) )+ +(\S.*)", line):
            if block is None:
                block = blocks[int(listed[1], 16)] = Counter()
            block[bool(STACK.search(listed[2]))] += 1
    return Counter(
        {kind: sum(n * blocks[at][kind] for at, n in runs.items()) for kind in (False, True)}
    )


def per_pixel(command: list[str], work: str) -> tuple[float, float]:
    low, high = (executed([*command, work, str(rows)]) for rows in (ROWS, 2 * ROWS))
    return (high.total() - low.total()) / ROWS / WIDTH, (high[True] - low[True]) / ROWS / WIDTH


def main() -> None:
    print("| Work | AVX2 | NEON | Over AVX2 | Stack, AVX2 | Stack, NEON |\n" + "|---" * 6 + "|")
    for work in WORKS:
        avx2 = per_pixel(["qemu-x86_64", "-cpu", "max", sys.argv[1]], work)
        neon = per_pixel(["qemu-aarch64", sys.argv[2]], work)
        cells = [work, f"{avx2[0]:.1f}", f"{neon[0]:.1f}", f"{neon[0] / avx2[0]:.2f}×"]
        cells += [f"{stack / total:.1%}" for total, stack in (avx2, neon)]
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
