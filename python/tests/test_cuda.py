"""The way to the CUDA kernels, which run on the CPU here. scripts/check-python runs these."""

import os
from pathlib import Path

import pytest
from test_processes import python

OLD_NVRTC = os.environ.get("GUIDED_FILTER_TEST_NVRTC")
pytestmark = pytest.mark.skipif(not OLD_NVRTC, reason="needs the emulator, and NVRTC 11.8")
EMULATED = {"GUIDED_FILTER_EMULATE_CUDA": "1"}


def test_the_report_has_the_routes_that_the_calls_took():
    arguments = "-m", "tch_guided_filter", "--device", "cpu"
    on = python(*arguments, **EMULATED)
    assert on.returncode == 0 and on.stdout.count(" Cuda ") == 11
    off = python(*arguments, **EMULATED, GUIDED_FILTER_CUDA_KERNELS="0")
    assert off.stdout.count(" Plain ") == 11 and "The backends agree" not in off.stdout
    broken = python(*arguments, **EMULATED, CXX="false")
    assert broken.returncode == 1 and broken.stdout.count(" Plain ") == 11


def test_the_kits_cases_use_every_kind_of_kernel():
    benches = Path(__file__).parents[2] / "benches"
    script = f"""
import sys; sys.path += [{str(benches)!r}, {str(benches / "kit")!r}]
import checks, torch
print([line for line, passed in checks.kernels(torch.device("cpu")) if not passed])
"""
    assert python("-c", script, **EMULATED).stdout == "[]\n"


def test_compiling_ahead_fills_the_cache_and_leaves_the_locale():
    script = """
import locale
from tch_guided_filter._library import compile_usual
print(compile_usual("sm_80"), locale.getpreferredencoding(False))
"""
    words = python("-c", script, GUIDED_FILTER_NVRTC=OLD_NVRTC, LC_ALL="C.UTF-8").stdout.split()
    assert words[-1] == "UTF-8" and len(list(Path(words[-2]).glob("*.kernel"))) >= int(words[0]) > 0


@pytest.mark.parametrize(
    "architecture, variables, cause",
    [
        ("hopper", {}, "such as sm_86"),
        ("sm_20", {"GUIDED_FILTER_NVRTC": OLD_NVRTC}, "does not compile for sm_20"),
        ("sm_90", {"GUIDED_FILTER_NVRTC": "missing.so"}, "missing.so cannot be used"),
        ("sm_90", {"GUIDED_FILTER_CACHE": os.devnull}, "GUIDED_FILTER_CACHE"),
    ],
)
def test_compiling_ahead_fails_with_its_cause(architecture, variables, cause):
    outcome = python("-m", "tch_guided_filter", "--compile", architecture, **variables)
    assert outcome.returncode == 1 and cause in outcome.stderr and "Traceback" not in outcome.stderr
