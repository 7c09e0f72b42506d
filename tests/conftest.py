import gc
import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from aoadmm.backend.arrays import to_backend

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

# The test arrays are tiny, so XLA's optimiser would take far longer than it saves.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--device", help="cpu, cuda or mps; by default a GPU where one is found")


def pytest_runtest_setup(item):
    if item.get_closest_marker("one_graph") and version("torch").startswith("2.6."):
        pytest.skip("the tracer of PyTorch 2.6 is too weak")


def pytest_collection_finish():
    # With PyTorch and JAX loaded, each full collection would walk a million objects.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@dataclass
class Backend:
    """``backend(x)`` moves a NumPy array to the backend and device under test."""

    name: str
    device: str | None

    def __call__(self, values):
        values = np.asarray(values)
        if self.device == "mps" and values.dtype in (np.float64, np.complex128):
            pytest.skip("Apple's GPUs have no float64")
        return to_backend(values, self.name, self.device)


@pytest.fixture(params=["numpy", "pytorch", "jax"])
def backend(request):
    device = request.config.getoption("--device", None)
    if request.param == "numpy":
        yield Backend("numpy", None)
    elif request.param == "pytorch":
        import torch

        found = torch.accelerator.is_available() and torch.accelerator.current_accelerator().type
        yield Backend("pytorch", device or found or "cpu")
    else:
        import jax

        with jax.enable_x64(True):
            yield Backend("jax", None if device == "mps" else device)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return SHARED_DATA
