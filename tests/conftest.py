import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")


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
