"""Error rates when the groups do not differ, on the benchmark's designs."""

import numpy as np
import pytest
from scipy import stats

from examples.benchmarks import calibration

pytestmark = pytest.mark.filterwarnings("ignore:.*results are NaN")


def assert_levels_hold(least, levels=(0.05, 0.5)):
    """Check the share of studies with any finding, up to sampling error."""
    for level in levels:
        assert (
            stats.binomtest(int((least <= level).sum()), len(least), level).pvalue > 1e-3
        )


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
    least = calibration.least_pvalues(rng, design, 150, shape=(4, 4))
    # With so few samples, Freedman and Lane's scheme is accurate only in the tail.
    approximate = "covariates" in name and "moderated" not in name
    assert_levels_hold(least, (0.05, 0.1) if approximate else (0.05, 0.5))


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
    assert_levels_hold(least)
