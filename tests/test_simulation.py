import numpy as np
import pytest
from geomstats.geometry.spd_matrices import SPDEuclideanMetric, SPDMatrices
from scipy import stats

from geomstats_shrink import log_euclidean_spd
from geomstats_shrink.simulation import (
    covariance_loss,
    mean_loss,
    sample_lniw,
    two_group_scene,
)
from tests.support import assert_close, coordinates, host, native, random_study

SPACE = log_euclidean_spd(2)


def test_the_draws_follow_the_model():
    mu, psi = np.diag([2, 0.5]), 0.5 ** abs(np.subtract.outer(range(3), range(3)))
    X, M, sigma = sample_lniw(
        SPACE, 3, 20_000, lambda_=4, nu=12, prior_mean=mu, psi=psi, random_state=0
    )
    assert X.shape == (3, 20_000, 2, 2)
    precision = np.linalg.inv(host(sigma))
    assert_close(host(sigma).mean(0), psi / (12 - 3 - 1), atol=2e-3)
    assert_close(precision.mean(0), 12 * np.linalg.inv(psi), atol=0.2)

    z, means = coordinates(X), coordinates(M)
    for gap in (2 * (means - coordinates(mu)), z[0] - means, (z[1] - z[2]) / 2**0.5):
        squared = np.einsum("pi,pij,pj->p", gap, precision, gap)
        assert stats.kstest(squared, stats.chi2(3).cdf).pvalue > 0.001


@pytest.mark.parametrize("n", [1, 3])
def test_a_seed_fixes_the_draws(n):
    first, again, other = (
        sample_lniw(log_euclidean_spd(n), 1, 1, lambda_=1, nu=9, random_state=seed)
        for seed in (1, 1, 2)
    )
    assert first.X.shape == (1, 1, n, n)
    for a, b, c in zip(first, again, other, strict=True):
        assert (a == b).all()
        assert (a != c).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lambda_": 0}, "lambda_ > 0"),
        ({"nu": 4}, r"nu > q \+ 1 = 4"),
        ({"n_sites": 0}, "at least one"),
        ({"psi": np.eye(2)}, "psi must be"),
        ({"psi": -np.eye(3)}, "psi must be"),
        ({"psi": np.tri(3).T}, "psi must be"),
        ({"prior_mean": -np.eye(2)}, "prior_mean"),
        ({"space": SPDMatrices(2).equip_with_metric(SPDEuclideanMetric)}, "outside"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    good = {"space": SPACE, "n_samples": 5, "n_sites": 50, "lambda_": 1, "nu": 6}
    with pytest.raises(ValueError, match=message):
        sample_lniw(**{**good, **arguments}, random_state=0)


def test_the_two_group_scene_has_its_stated_truth():
    X, y, means, noncentrality = two_group_scene(n_samples=200, random_state=0)
    expected = np.tile(np.diag([0.3, 1]), (2, 20, 20, 1, 1))
    expected[1, :10, 10:] = np.diag([1, 0.3])
    assert_close(means, expected)

    variances = ((coordinates(X) - coordinates(expected)[y]) ** 2).mean((0, 3))
    assert_close([variances.min(), variances.max()], [0.1, 0.3], rtol=0.12)
    distances = (np.diff(coordinates(expected), axis=0)[0] ** 2).sum(-1)
    assert_close(noncentrality, distances / variances / (2 / 200), rtol=0.15)
    with pytest.raises(ValueError, match="0 < low <= high"):
        two_group_scene((0.3, 0.1))


def test_the_mean_loss_is_the_squared_distance_of_geomstats(rng):
    a, b = random_study(rng, 2, (6,), 2)
    squared = host(SPACE.metric.squared_dist(native(a), native(b)))
    assert_close(mean_loss(SPACE, a, b), squared.mean())
    assert_close(mean_loss(SPACE, a[0], b[0]), squared[0])
    a[0] = np.nan
    assert_close(mean_loss(SPACE, a, b, mask=np.arange(6) > 0), squared[1:].mean())
    with pytest.raises(ValueError, match=r"estimate\[0\].*mask=") as caught:
        mean_loss(SPACE, a, b)
    assert "on_invalid" not in str(caught.value)


def test_the_covariance_loss_is_the_squared_frobenius_distance(rng):
    a, b = random_study(rng, 2, (6,))
    squared = np.linalg.norm(a - b, axis=(1, 2)) ** 2
    assert_close(covariance_loss(a, b), squared.mean())
    a[0] = np.nan
    assert_close(covariance_loss(a, b, mask=np.arange(6) > 0), squared[1:].mean())
    with pytest.raises(ValueError, match="mask="):
        covariance_loss(a, b)
    with pytest.raises(ValueError, match="one shape"):
        covariance_loss(a, b[0])
