import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# The cases are small, so threads only add waits. Tests of threading ask for them.
torch.set_num_threads(1)

# CUDA cases are collected only where there is a card.
HAS_CUDA = torch.cuda.is_available()
collect_ignore = [] if HAS_CUDA else ["losses/test_cuda.py"]


def pytest_collection_finish():
    gc.freeze()  # or the collector would walk through all imported libraries again and again


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(params=["cpu", "cuda"] if HAS_CUDA else ["cpu"])
def device(request):
    return request.param


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def data():
    """The public data sets, laid out as docs/paper.md describes."""
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCH_SFTLB_DATA", beside))
    if not folder.is_dir():
        pytest.skip("set TORCH_SFTLB_DATA to the folder of the public data sets")
    return folder
