"""Error rates when the groups do not differ, on the benchmark's designs."""

import numpy as np
import pytest
from scipy import stats

from examples.benchmarks import calibration

pytestmark = pytest.mark.filterwarnings("ignore:.*results are NaN")


def assert_level_holds(least):
    """Check that the least family-wise p-values are uniform, up to sampling error."""
    assert stats.binomtest(int((least <= 0.05).sum()), len(least), 0.05).pvalue > 1e-3
    assert abs(least.mean() - 0.505) < 3.5 * np.sqrt(1 / 12 / len(least))


@pytest.mark.parametrize("name", calibration.PARAMETRIC)
def test_p_values_are_uniform(rng, name):
    pvalues = calibration.null_pvalues(rng, calibration.PARAMETRIC[name], 20_000)
    assert stats.kstest(pvalues, "uniform").pvalue > 1e-3
    assert np.mean(pvalues < 0.05) == pytest.approx(0.05, abs=0.006)
    assert np.mean(pvalues < 0.005) == pytest.approx(0.005, abs=0.002)


@pytest.mark.parametrize("sizes", ["18+18", "18+54", "54+18"])
def test_unequal_covariances_are_calibrated_where_there_is_no_warning(rng, sizes):
    design = calibration.APPROXIMATE[f"{sizes}, unequal"]
    pvalues = calibration.null_pvalues(rng, design, 20_000)
    assert stats.kstest(pvalues, "uniform").statistic < 0.02
    assert 0.04 < np.mean(pvalues < 0.05) < 0.06


@pytest.mark.parametrize("name", calibration.PERMUTED)
@pytest.mark.filterwarnings("ignore:Too few sites")
def test_family_wise_error_in_simulation(rng, name):
    design = calibration.PERMUTED[name]
    assert_level_holds(calibration.least_pvalues(rng, design, 150, shape=(4, 4)))


@pytest.mark.parametrize("moderated", [False, True])
@pytest.mark.parametrize("source", ["geomstats", "amnesia"])
def test_family_wise_error_on_real_controls(rng, request, source, moderated):
    if source == "geomstats":
        controls = calibration.geomstats_controls()
    else:
        controls = calibration.amnesia_controls(request.getfixturevalue("data_dir"))
    assert len(controls) == {"geomstats": 46, "amnesia": 23}[source]
    X = calibration.sub_networks(rng, controls, 60)
    _, least = calibration.random_splits(rng, X, 8, 200, moderated=moderated)
    assert_level_holds(least)
