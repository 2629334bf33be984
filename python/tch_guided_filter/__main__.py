"""Says whether the fused kernels are in use on a device, and compares them with plain ops."""

import argparse
import platform
import sys
from importlib.metadata import version

import torch

from ._report import check


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tch_guided_filter", description=__doc__)
    parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda, cuda:N or mps")
    device = parser.parse_args().device
    print(f"package:         tch-guided-filter {version('tch-guided-filter')}")
    print(f"Python:          {platform.python_version()} on {platform.platform()}")
    print(f"torch:           {torch.__version__}", flush=True)
    try:
        report, passed = check(device)
    except (ValueError, RuntimeError) as error:
        sys.exit(f"error: {error}")
    print(report)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
