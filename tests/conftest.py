import gc
import importlib
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_sftlb.losses.dense import DenseLoss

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

HAS_CUDA = torch.cuda.is_available()


def pytest_addoption(parser):
    parser.addoption(
        "--pretend", action="store_true", help="run only the device tests, on the stand-in for CUDA"
    )


def pytest_configure(config):
    if config.getoption("--pretend"):
        importlib.import_module("card.standing_in")


def pytest_ignore_collect(collection_path, config):
    """``card/`` is for the stand-in alone, and ``test_cuda.py`` for a real card."""
    wanted = {"card": config.getoption("--pretend"), "test_cuda.py": HAS_CUDA}
    return None if wanted.get(collection_path.name, True) else True


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        real = ["cpu", "cuda"] if HAS_CUDA else ["cpu"]
        metafunc.parametrize(
            "device", ["pretend"] if metafunc.config.getoption("--pretend") else real
        )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--pretend"):
        items[:] = [k for k in items if "device" in k.fixturenames or k.path.parent.name == "card"]


def pytest_collection_finish():
    gc.freeze()  # or the collector would walk through all imported libraries again and again


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def small_jobs_stay(request, monkeypatch):
    """Or a card's own code would see none of these tests. ``card/`` tests the way to the host."""
    if "device" in request.fixturenames and request.getfixturevalue("device") != "cpu":
        monkeypatch.setattr(DenseLoss, "_placed", lambda self, sides, paired: sides)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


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
