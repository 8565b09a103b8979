import numpy as np
import pytest
from geomstats.learning.frechet_mean import FrechetMean

from geomstats_shrink import SiteFrechetMean, log_euclidean_spd
from tests.means.naive import converged, fit
from tests.support import assert_close, coordinates, matrices, native, random_study


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_geomstats(rng, n, weighted):
    X = random_study(rng, 7, (3,), n)
    weights = native(rng.uniform(0.2, 3, 7)) if weighted else None
    peer = converged(FrechetMean(log_euclidean_spd(n)))
    expected = [peer.fit(native(X[:, i]), weights=weights).estimate_ for i in range(3)]
    assert_close(fit(SiteFrechetMean, X, weights).estimate_, np.stack(expected), 1e-8)


def test_attributes(rng):
    X = random_study(rng, 6, (4, 5))
    z, mean = coordinates(X), fit(SiteFrechetMean, X)
    assert_close(mean.estimate_, matrices(z.mean(0)))
    assert_close(mean.sample_mean_, mean.estimate_)
    assert_close(mean.n_samples_, np.full((4, 5), 6))
    assert_close(mean.risk_, z.var(0, ddof=1).sum(-1).mean() / 6)
    assert mean.sites_ is None


def test_one_sample_is_its_own_mean_but_has_no_risk(rng):
    X = random_study(rng, 1, (4,))
    mean = fit(SiteFrechetMean, X)
    assert_close(mean.estimate_, X[0])
    with pytest.raises(ValueError, match="at least 2 samples"):
        _ = mean.risk_
