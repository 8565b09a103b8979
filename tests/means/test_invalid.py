"""Matrices that are not positive definite, under each ``on_invalid``."""

import numpy as np
import pytest

from geomstats_shrink import SiteFrechetMean, SureAutoFrechetMean, SureFullFrechetMean
from tests.means.naive import assert_same_as_grid, assert_same_fit, every_mean, fit
from tests.support import (
    assert_close,
    coordinates,
    host,
    matrices,
    random_study,
    uneven_study,
)

BAD = {
    "a negative eigenvalue": np.diag([1e-3, 5e-4, -1e-5]),
    "NaN": np.diag([1e-3, np.nan, 1e-3]),
    "inf": np.diag([1e-3, np.inf, 1e-3]),
    "all zeros": np.zeros((3, 3)),
    "without any positive": -np.eye(3),
    "rank-deficient": np.ones((3, 3)),
}


@every_mean
@pytest.mark.parametrize("cause", BAD)
def test_raise_gives_the_count_the_first_index_the_cause_and_the_options(
    rng, method, cause
):
    X = 1e-3 * random_study(rng, 5, (3, 4))
    X[3, 0, 1] = X[1, 2, 3] = BAD[cause]
    pattern = rf"2 invalid matrices, the first at X\[1, 2, 3\].*{cause}.*'omit'.*'clip'"
    with pytest.raises(ValueError, match=pattern):
        fit(method, X)


def test_with_labels_the_index_is_that_of_the_sample(rng):
    X = random_study(rng, 7, ())
    X[[4, 6]] = 0
    with pytest.raises(ValueError, match=r"the first at X\[4\]"):
        fit(SiteFrechetMean, X, sites=[0, 1, 2, 1, 2, 2, 0])


@every_mean
@pytest.mark.parametrize("cause", BAD)
def test_omit_drops_the_observation_at_its_site_only(rng, method, cause):
    X, kept = 1e-3 * uneven_study(rng, 5, (8,)), np.ones((5, 8), dtype=bool)
    # The adaptive mean matches the labels' samples by rank, which an earlier gap shifts.
    row = 4 if method is SureAutoFrechetMean else 2
    X[row, 3], kept[row, 3] = BAD[cause], False
    mean = fit(method, X, on_invalid="omit")
    assert_close(mean.n_samples_, kept.sum(0))
    assert_same_as_grid(fit(method, X[kept], sites=np.nonzero(kept)[1]), mean)


@pytest.mark.parametrize("scale", [1e-200, 1e-27, 1, 1e6, 1e200])
def test_clip_floors_relative_to_the_matrix_with_one_warning(rng, scale):
    X, bad = 1e-3 * random_study(rng, 5, (4,)), BAD["a negative eigenvalue"]
    X[0, 0], X[4, 1] = bad, np.nan
    with pytest.warns(UserWarning, match="2 invalid.*clipped") as caught:
        mean = fit(SiteFrechetMean, scale * X, on_invalid="clip")
    assert [warning.filename.endswith("naive.py") for warning in caught] == [True]

    X[0, 0, 2, 2] = 1e-6 * np.linalg.norm(bad)
    assert_close(mean.estimate_[0] / scale, matrices(coordinates(X[:, 0]).mean(0)))
    assert_close(mean.n_samples_, [5, 4, 5, 5])


@pytest.mark.parametrize("n", [2, 3, 8, 32])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("cause", ["average reference", "too few time points"])
def test_rank_deficiency_is_named_whatever_the_sign_of_the_rounding(rng, n, dtype, cause):
    if cause == "average reference":
        signals = rng.standard_normal((100, n, 200))
        signals -= signals.mean(1, keepdims=True)
    else:
        signals = rng.standard_normal((100, n, n - 1))
    signals = (1e-6 * signals).astype(dtype)
    X = signals @ signals.swapaxes(1, 2)
    if cause == "too few time points" or n > 2:
        assert (np.linalg.eigvalsh(X.astype(float))[:, 0] > 0).any()

    with pytest.raises(ValueError, match=r"100 rank-deficient.*average reference"):
        fit(SiteFrechetMean, X)
    with pytest.raises(ValueError, match="No site has a valid observation"):
        fit(SiteFrechetMean, X, on_invalid="omit")
    with pytest.warns(UserWarning, match="100 rank-deficient"):
        clipped = fit(SiteFrechetMean, X, on_invalid="clip")
    assert np.linalg.eigvalsh(host(clipped.estimate_).astype(float))[0] > 0


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("size", [1e-15, 1e-7, 1e-5])
def test_asymmetry_from_rounding_is_averaged_out(rng, n, size):
    X = 1e-27 * random_study(rng, 5, (8,), n)
    rounded = X * (1 + size * rng.uniform(-1, 1, X.shape))
    symmetric = (rounded + rounded.swapaxes(-1, -2)) / 2
    mean = fit(SureFullFrechetMean, rounded)
    assert_same_fit(mean, fit(SureFullFrechetMean, symmetric))
    assert_close(
        mean.sample_mean_ * 1e27, matrices(coordinates(symmetric * 1e27).mean(0))
    )


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("on_invalid", ["raise", "omit", "clip"])
def test_clear_asymmetry_is_always_refused(rng, n, on_invalid):
    X = 1e-27 * random_study(rng, 5, (8,), n)
    X[2, 5, 1, 0] += 1e-29
    with pytest.raises(ValueError, match=r"X\[2, 5\]: 1 not symmetric"):
        fit(SiteFrechetMean, X, on_invalid=on_invalid)
