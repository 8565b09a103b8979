"""Masked arrays and xarray's arrays, alone, in lists and on Dask."""

import dask.array as da
import numpy as np
import pytest
import xarray

from geomstats_shrink import SureAutoFrechetMean, TweedieGroupTest, log_euclidean_spd
from tests.means.naive import assert_same_fit, every_mean, fit
from tests.support import assert_close, host, random_study

SPACE = log_euclidean_spd(2)
HOLDERS = {
    "array": lambda X: X,
    "list": list,
    "nested list": lambda X: [list(subject) for subject in X],
    "partly masked list": lambda X: [X[0].data, *X[1:]],
    "dask": lambda X: da.from_array(X, (3, 25, -1, -1), asarray=False),
    "dask, masked later": lambda X: da.ma.masked_array(
        da.from_array(X.data, 4), da.from_array(X.mask, 4)
    ),
}


@pytest.fixture
def masked(rng):
    """Valid matrices, of which some have one masked entry, and the same with NaN."""
    X, hidden = random_study(rng, 12, (60,), 2), np.zeros((12, 60, 2, 2), bool)
    hidden[1:, :, 0, 1] = rng.uniform(size=(11, 60)) < 0.1
    return np.ma.masked_array(X, hidden), np.where(hidden, np.nan, X)


@every_mean
@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_a_matrix_with_a_masked_entry_is_missing(masked, method, hold):
    X, gaps = masked
    mean = method(SPACE).fit(hold(X))
    assert_same_fit(mean, fit(method, gaps, on_invalid="omit"))
    assert host(mean.n_samples_).sum() == 12 * 60 - X.mask.sum()


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_permutations_leave_masked_matrices_out(masked, hold):
    (X, gaps), y = masked, np.arange(12) % 2
    test = TweedieGroupTest(SPACE, n_permutations=50, random_state=0)
    ours = test.fit(hold(X), y).pvalue_fwe_
    assert_close(ours, test.set_params(on_invalid="omit").fit(gaps, y).pvalue_fwe_)


def test_a_mask_hides_no_other_fault(masked):
    X, _ = masked
    X.data[X.mask] = -1
    X[0, 7] = np.nan
    with pytest.raises(ValueError, match=r"^1 invalid matrix, the first at X\[0, 7\]"):
        SureAutoFrechetMean(SPACE).fit(list(X))


@every_mean
@pytest.mark.parametrize("chunked", [False, True])
def test_an_xarray_is_an_array(rng, method, chunked):
    X = random_study(rng, 5, (6,), 2)
    array = xarray.DataArray(X, dims=["subject", "node", "i", "j"])
    array = array.chunk(subject=2) if chunked else array
    weights = xarray.DataArray(np.arange(1.0, 6), dims="subject")
    mean = method(SPACE).fit(array, weights=weights, mask=array.node > 0)
    assert_same_fit(mean, fit(method, X, weights.values, np.arange(6) > 0))


def test_dropped_samples_take_no_turn_among_labelled_ones(rng):
    X, labels = random_study(rng, 48, (30,), 2).reshape(-1, 2, 2), np.tile(range(30), 48)
    weights = np.repeat(np.arange(48) % 16 == 0, 30)  # they would all share a batch
    kept = fit(SureAutoFrechetMean, X[weights], sites=labels[weights])
    assert_same_fit(fit(SureAutoFrechetMean, X, 1.0 * weights, sites=labels), kept)
