"""Says whether the fused kernels are in use on a device, and compares them with plain ops."""

import argparse
import platform
import sys

import torch

from . import __version__
from ._library import compile_usual
from ._report import check


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tch_guided_filter", description=__doc__)
    parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda, cuda:N or mps")
    parser.add_argument(
        "--compile",
        metavar="ARCHITECTURE",
        help="only compile the usual CUDA kernels into the cache, for GPUs such as sm_86,sm_90. "
        "It needs no GPU",
    )
    arguments = parser.parse_args()
    print(f"package:         tch-guided-filter {__version__}")
    print(f"Python:          {platform.python_version()} on {platform.platform()}")
    print(f"torch:           {torch.__version__}", flush=True)
    try:
        if arguments.compile is not None:
            for architecture in arguments.compile.split(","):
                print(compile_usual(architecture), flush=True)
            return
        report, passed = check(arguments.device)
    except (ValueError, RuntimeError) as error:
        sys.exit(f"error: {error}")
    print(report)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
