"""robust=True: the weights that it learns, and what they save."""

import dask.array as da
import numpy as np
import pytest
from geomstats.geometry.spd_matrices import SPDMatrices

from examples.benchmarks import _studies, bad_scan, protocols
from geomstats_shrink import SiteFrechetMean, log_euclidean_spd
from geomstats_shrink._means import robust
from tests.means.naive import assert_same_fit, every_mean, fit
from tests.support import (
    assert_close,
    coordinates,
    host,
    matrices,
    native,
    numpy_only,
    random_study,
    torch_only,
    uneven_study,
)


@pytest.fixture
def spoilt(rng):
    """Six samples at 60 sites, of which the third is far noisier than the others."""
    z = coordinates(uneven_study(rng, 6, (60,)))
    z[2] += rng.standard_normal((60, 6))
    return matrices(z)


def weights_of(X, **options):
    return host(fit(SiteFrechetMean, X, robust=True, **options).weights_)


def test_the_weights_solve_their_equation(spoilt):
    weights, z = weights_of(spoilt), coordinates(spoilt)
    others = [np.average(z, 0, weights * (np.arange(6) != j)) for j in range(6)]
    d = ((z - others) ** 2).sum(-1).mean(1)
    assert_close(weights, np.minimum(1, 2 * np.median(d) / d) ** 2, rtol=1e-6)
    assert weights[2] < 0.1


@every_mean
@pytest.mark.parametrize("given", [None, np.array([1, 2, 1, 0, 3, 1.0])])
def test_the_fit_is_that_with_the_weights_shown(spoilt, method, given):
    mean = fit(method, spoilt, given, robust=True)
    assert_same_fit(mean, fit(method, spoilt, host(mean.weights_)))
    factors = host(mean.weights_)[[0, 1, 2, 4]] / (1 if given is None else [1, 2, 1, 3])
    assert factors.argmin() == 2
    assert given is None or host(mean.weights_)[3] == 0


@every_mean
@pytest.mark.parametrize(("n", "p"), [(2, 50), (3, 50), (8, 50), (40, 12)])
def test_clean_data_keep_equal_weights(rng, method, n, p):
    X = random_study(rng, n, (p,))
    mean = fit(method, X, robust=True)
    assert_close(mean.weights_, np.ones(n))
    assert_close(mean.estimate_, fit(method, X).estimate_)


@pytest.mark.parametrize(("n", "bad", "gain"), [(5, 2, 5), (7, 3, 1000), (30, 13, 1000)])
def test_nearly_half_of_the_scans_may_be_bad(rng, n, bad, gain):
    X = random_study(rng, n, (50,), noise=0.2)
    X[:bad] *= gain
    weights = weights_of(X)
    assert weights[:bad].max() < 0.05
    assert_close(weights[bad:], np.ones(n - bad))


def test_copies_of_one_sample_keep_equal_weights(rng):
    assert_close(weights_of(random_study(rng, 1, (9,))[[0, 0, 0, 0]]), np.ones(4))


def test_copies_as_in_a_bootstrap_share_the_weight_of_their_original(spoilt):
    assert_close(weights_of(spoilt[[0, 0, 1]]), np.ones(3))
    drawn = [2, 0, 0, 1, 0, 3, 2, 4, 5]
    assert_close(weights_of(spoilt[drawn]), weights_of(spoilt)[drawn])


def test_masks_gaps_dask_and_a_sample_of_the_sites_agree(spoilt, monkeypatch):
    expected, space = weights_of(spoilt), log_euclidean_spd(3)
    padded = np.concatenate([spoilt, np.full_like(spoilt, np.nan)], axis=1)
    assert_close(weights_of(padded, mask=np.arange(120) < 60), expected)
    lazy = SiteFrechetMean(space, robust=True).fit(da.from_array(spoilt, (4, 25, 3, 3)))
    assert_close(lazy.weights_, expected)
    spoilt[0, :30] = np.nan
    assert np.flatnonzero(weights_of(spoilt, on_invalid="omit") < 1).tolist() == [2]
    monkeypatch.setattr(robust, "_HELD", 1)
    monkeypatch.setattr(robust, "_LEAST_SITES", 20)
    assert_close(weights_of(spoilt[:, 20:], on_invalid="omit"), expected, atol=0.05)


def test_with_labels_each_row_is_judged_at_its_own_site(rng):
    X = random_study(rng, 10, (3,), signal=2, noise=0.1).reshape(30, 3, 3)
    X[7] *= 5
    weights = weights_of(X, sites=np.arange(30) % 3)
    assert np.flatnonzero(weights < 1).tolist() == [7]


def test_the_tangent_chart_is_served_too(spoilt):
    mean = SiteFrechetMean(SPDMatrices(3), chart="tangent", robust=True).fit(spoilt)
    assert np.flatnonzero(host(mean.weights_) < 0.2).tolist() == [2]


@torch_only
def test_gradients_flow_through_the_weights(spoilt):
    import torch

    mean = SiteFrechetMean(log_euclidean_spd(3), robust=True)
    X = native(spoilt[:, :8]).requires_grad_()
    assert host(mean.fit(X).weights_).min() < 0.5
    assert torch.autograd.gradcheck(lambda X: mean.fit(X).estimate_, X, fast_mode=True)


@every_mean
def test_what_cannot_see_all_samples_is_refused(spoilt, method):
    usual, mean = fit(method, spoilt), method(log_euclidean_spd(3), robust=True)
    with pytest.raises(ValueError, match=r"robust=True .* partial_fit.* Use fit"):
        mean.partial_fit(spoilt)
    with pytest.raises(ValueError, match=r"robust=True|summary does not hold"):
        mean.fit_summary(usual.summary_)
    with pytest.raises(AttributeError, match="needs robust=True"):
        _ = usual.weights_
    with pytest.raises(TypeError, match="robust must be True or False"):
        fit(method, spoilt, robust="yes")


@numpy_only
@pytest.mark.slow
def test_spikes_in_one_real_scan_do_no_harm_and_clean_data_cost_little(rng, data_dir):
    series, _ = _studies.abide_series(data_dir)
    _, usual, ours = bad_scan.spoilt_losses(series[::3], 20, 200, 30)
    assert usual > 3
    assert ours < 1.1
    X = _studies.triples(_studies.correlations(series), 200, rng)
    cost = bad_scan.clean_cost(lambda fit: protocols.resampling_losses(fit, X, 6, 40), 3)
    assert cost < 1.03
