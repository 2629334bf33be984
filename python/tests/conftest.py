import pytest
import torch
from cases import CASES


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def pytest_addoption(parser):
    parser.addoption("--few", action="store_true", help="compile and export only two of the layers")


def pytest_collection_modifyitems(config, items):
    def is_kept(item):
        name = getattr(item, "callspec", None) and item.callspec.params.get("name")
        is_slow = item.path.name == "test_tracing.py" and "torchscript" not in item.name
        is_same_for_any_torch = item.path.name == "test_cuda.py"
        return not is_same_for_any_torch and (not is_slow or name in (None, "fast", "pretrained"))

    if config.getoption("--few"):
        items[:] = filter(is_kept, items)
