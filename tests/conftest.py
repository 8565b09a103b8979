import gc
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from tests.support import DEMO, ON_TORCH, run_shell

matplotlib.use("Agg")


def pytest_configure(config):
    for marker in (
        "numpy_only: torch would run no code here that other tests do not run on it",
        "torch_only: needs GEOMSTATS_BACKEND=pytorch",
        "slow: a long simulation or a benchmark, on numpy; see docs/contributing.md",
    ):
        config.addinivalue_line("markers", marker)


def pytest_collection_modifyitems(config, items):
    """Deselect the other backend's tests, so that a skip means something is missing."""
    other = "numpy_only" if ON_TORCH else "torch_only"
    config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker(other)])
    items[:] = [item for item in items if not item.get_closest_marker(other)]


def pytest_collection_finish():
    """Spare the garbage collector all that the imports and the collection have made."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data; see docs/contributing.md."""
    folder = os.environ.get("GEOMSTATS_SHRINK_DATA")
    if not folder:
        pytest.skip("needs the real data: set GEOMSTATS_SHRINK_DATA")
    return Path(folder)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder and the printout of the one demo. Copy the folder to change it."""
    place = tmp_path_factory.mktemp("shared")
    printed = run_shell(DEMO, place)
    return place / "demo", printed
