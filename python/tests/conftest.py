import pytest
import torch
from cases import CASES


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=CASES)
def name(request):
    return request.param
