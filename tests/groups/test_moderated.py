import numpy as np
import pytest
from scipy import stats

from examples.benchmarks.calibration import WISHART, power, simulate
from geomstats_shrink import SureFullFrechetMean, log_euclidean_spd
from tests.groups.studies import group_test, residuals, study
from tests.support import assert_close, coordinates, host, matrices


def test_adds_the_prior_of_the_covariance_sure(rng):
    X, y = simulate(rng, (5, 5), (80,), WISHART).values()
    z = coordinates(X)
    test = group_test(3, moderated=True).fit(X, y)

    # Nine samples with the pooled scatter have its eight degrees of freedom too.
    design = np.c_[1 - y, y]
    contrasts = np.linalg.svd(design)[0][:, 2:]
    embedding = np.linalg.svd(np.ones((9, 1)))[0][:, 1:]
    pooled = np.tensordot(embedding @ contrasts.T, z, 1)
    prior = SureFullFrechetMean(log_euclidean_spd(3)).fit(matrices(pooled))
    psi, r = host(prior.psi_), 8 + float(prior.nu_)
    for site in range(5):
        e, d = residuals(design, z[:, site]), z[5:, site].mean(0) - z[:5, site].mean(0)
        t2 = r * d @ np.linalg.solve(e.T @ e + psi, d) / (2 / 5)
        assert_close(test.t2_[site], t2, rtol=1e-7)
        expected = stats.f.sf(t2 * (r - 5) / (6 * r), 6, r - 5)
        assert_close(test.pvalue_[site], expected, rtol=1e-7)


def test_power_with_eight_and_eight_subjects(rng):
    found, false = power(rng, 20_000, moderated=True)
    assert found >= 0.55
    assert false < 0.06
    assert power(rng, 20_000, moderated=False)[0] < 0.1


def test_estimates_the_same_noncentrality_as_the_plain_test(rng):
    arguments = simulate(rng, (4, 4), (5000,), WISHART, np.full(5000, 25.0))
    test = group_test(3, moderated=True, method="npmle").fit(**arguments)
    assert host(test.noncentrality_).mean() == pytest.approx(25, rel=0.05)


def test_the_plain_test_points_to_it_when_samples_are_too_few(rng):
    X, y, _ = study(rng, (3, 3), (60,), n=3)
    with pytest.raises(ValueError, match=r"4 residual .* q = 6 .* moderated=True"):
        group_test(3).fit(X, y)


def test_equal_scatter_at_all_sites_gives_the_chi_square_test(rng):
    _, y, z = study(rng, (6, 6), (1,))
    z = z + y[:, None, None] * 0.1 * rng.standard_normal((60, 3))
    options = {"moderated": True, "method": "npmle", "n_permutations": 20}
    test = group_test(**options).fit(matrices(z), y)
    e, d = residuals(np.c_[1 - y, y], z[:, 0]), z[y == 1].mean(0) - z[y == 0].mean(0)
    t2 = 3 * np.einsum("pa,ab,pb->p", d, np.linalg.inv(e.T @ e / 10), d)
    assert np.isinf(host(test.df_[1])).all()
    assert_close(test.pvalue_, stats.chi2.sf(t2, 3), rtol=1e-7, atol=0)
    assert np.isfinite(host(test.noncentrality_)).all()
    assert (host(test.pvalue_fwe_) >= 1 / 21).all()


def test_needs_sites_to_learn_from(rng):
    X, y, _ = study(rng, (6, 6), (10,))
    with pytest.warns(UserWarning, match="Too few sites.*moderated=True has 10"):
        group_test(moderated=True).fit(X, y)
    with pytest.raises(ValueError, match="at least 2 sites"):
        group_test(moderated=True).fit(X[:, :1], y)
