"""Masks, labels and weights: the ways in which sites get counts of their own."""

import numpy as np
import pandas as pd
import pytest

from geomstats_shrink import (
    SiteFrechetMean,
    SureAutoFrechetMean,
    SureFrechetMean,
    SureFullFrechetMean,
)
from tests.means.naive import (
    ATTRIBUTES,
    MAPS,
    assert_same_as_grid,
    assert_same_fit,
    every_mean,
    every_shrinkage,
    fit,
)
from tests.support import (
    assert_close,
    coordinates,
    few_sites,
    host,
    matrices,
    random_study,
    uneven_study,
)


@every_mean
@pytest.mark.parametrize("dtype", [bool, float])
def test_sites_outside_the_mask_are_nan_and_never_read(rng, method, dtype):
    X, mask = uneven_study(rng, 5, (4, 6)), rng.uniform(size=(4, 6)) < 0.6
    X[:, ~mask] = rng.standard_normal((3, 3))
    masked, alone = fit(method, X, mask=mask.astype(dtype)), fit(method, X[:, mask])

    assert_close(masked.risk_, alone.risk_)
    assert_close(masked.n_samples_, 5 * mask)
    for name in MAPS.intersection(ATTRIBUTES[method]):
        assert_close(host(getattr(masked, name))[mask], getattr(alone, name))
        assert np.isnan(host(getattr(masked, name))[~mask]).all()


def test_known_variances_are_read_inside_the_mask_only(rng):
    X, mask = random_study(rng, 1, (4, 6)), rng.uniform(size=(4, 6)) < 0.6
    variance = np.where(mask, rng.uniform(0.05, 0.2, (4, 6)), np.nan)
    masked = fit(SureFrechetMean, X, mask=mask, variance=variance)
    alone = fit(SureFrechetMean, X[:, mask], variance=variance[mask])
    assert_close(host(masked.estimate_)[mask], alone.estimate_)


@every_mean
@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical])
@few_sites
def test_labels_equal_a_grid_with_missing_observations(rng, method, n, container):
    X, names = uneven_study(rng, 15, (4,), n), np.array(["a", "b", "cc", "d"])
    present = np.arange(15)[:, None] < [3, 15, 6, 3]
    X[~present] = np.nan
    order = rng.permutation(present.sum())
    site = np.nonzero(present)[1]
    if method is SureAutoFrechetMean:
        # It takes the k-th samples of all labels for one subject, so only labels mix.
        order[np.argsort(site[order], kind="stable")] = np.argsort(site, kind="stable")
    labels = names[site[order]].tolist()

    labelled = fit(method, X[present][order], sites=container(labels))
    assert_same_as_grid(labelled, fit(method, X, on_invalid="omit"))
    assert labelled.sites_.tolist() == names.tolist()


@every_mean
def test_labels_combine_with_weights_and_a_mask(rng, method):
    X, weights = uneven_study(rng, 5, (6,)), rng.uniform(0.5, 2, 5)
    mask, labels = np.arange(6) != 2, np.tile(np.arange(6), 5)
    labelled = fit(method, X.reshape(30, 3, 3), np.repeat(weights, 6), mask, labels)
    assert_same_as_grid(labelled, fit(method, X, weights, mask))


def test_weighted_sure_full_against_its_formula(rng):
    X, weights = random_study(rng, 5, (20,)), rng.uniform(0.2, 3, 5)
    z, w = coordinates(X), weights / weights.mean()
    means = np.average(z, 0, w)
    S = np.einsum("n,npi,npj->pij", w, z - means, z - means)
    shrinkage = np.trace(S, 0, 1, 2).mean() / (5 * 4) / means.var(0).sum()

    mean = fit(SureFullFrechetMean, X, weights)
    assert_close(mean.estimate_, matrices(means + shrinkage * (means.mean(0) - means)))
    assert_close(mean.prior_covariance_, S.mean(0) / 4)


def test_a_missing_observation_takes_its_weight_with_it(rng):
    X, weights = random_study(rng, 4, (20,)), np.array([0.4, 0.6, 1, 2])
    X[3, 0] = np.nan
    mean = fit(SureFullFrechetMean, X, weights, on_invalid="omit")
    lambda_ = host(mean.lambda_)
    assert_close(mean.shrinkage_[:2], lambda_ / (lambda_ + np.array([2, 4])))


@every_mean
def test_the_scale_of_weights_is_free_and_zero_drops_a_sample(rng, method):
    X, weights = random_study(rng, 6, (10,)), rng.uniform(0.2, 3, 6)
    for factor in (1e-9, 1e9):
        assert_same_fit(fit(method, X, factor * weights), fit(method, X, weights))
    assert_same_fit(fit(method, X, [7] * 6), fit(method, X))
    weights[0] = 0
    assert_same_fit(fit(method, X, weights), fit(method, X[1:], weights[1:]))


@every_shrinkage
def test_sites_with_too_few_samples_are_nan_and_harm_no_other(rng, method):
    X = random_study(rng, 4, (10,))
    X[:, 0] = X[1:, 1] = np.nan
    with pytest.warns(UserWarning, match=r"2 of 10 sites \(the first is \(0,\)\)"):
        mean = fit(method, X, on_invalid="omit")
    assert np.isnan(host(mean.estimate_[:2])).all()
    assert_close(mean.estimate_[2:], fit(method, X[:, 2:]).estimate_)
    assert_close(mean.sample_mean_[1], X[0, 1])
    assert_close(mean.n_samples_[:3], [0, 1, 4])


def test_a_site_with_two_samples_has_a_mean_but_no_covariance(rng):
    X = random_study(rng, 4, (10,))
    X[2:, 0] = np.nan
    mean = fit(SureFullFrechetMean, X, on_invalid="omit")
    with pytest.warns(UserWarning, match="fewer than 3"):
        covariance = host(mean.covariance_)
    assert np.isfinite(host(mean.estimate_)).all()
    assert np.isnan(covariance[0]).all()
    assert_close(covariance[1:], fit(SureFullFrechetMean, X[:, 1:]).covariance_)


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((4,), {"mask": [True] * 3}, r"mask has shape \(3,\)"),
        ((4,), {"mask": [0.5] * 4}, "Threshold"),
        ((4,), {"mask": [0] * 4}, "mask is empty"),
        ((4,), {"weights": [1, 1]}, "one entry per sample"),
        ((4,), {"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        ((4,), {"weights": [1, 1, np.nan]}, r"weights\[2\] is nan"),
        ((4,), {"weights": [0, 0, 0]}, "All weights are zero"),
        ((4,), {"sites": [0, 0, 1]}, r"\[n_samples, \*space.shape\]"),
        ((), {"sites": [0, 1]}, "one label per sample"),
        ((), {"sites": ["a", None, "b"]}, "no label for sample 1"),
        ((), {"sites": ["a", "b", np.nan]}, "no label for sample 2"),
    ],
)
def test_bad_arguments_are_refused(rng, shape, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(SiteFrechetMean, random_study(rng, 3, shape), **arguments)
