"""Small studies, and the statistics by their textbook formulas."""

import numpy as np
from scipy import stats

from geomstats_shrink import TweedieGroupTest, log_euclidean_spd
from tests.support import matrices


def group_test(n=2, **options):
    """Return a test that learns no prior, so that a few sites draw no warning."""
    return TweedieGroupTest(log_euclidean_spd(n), **{"method": "mom", **options})


def study(rng, sizes, shape, n=2, shift=0.0):
    """Return matrices, their labels in a random order, and their coordinates."""
    y, q = rng.permutation(np.repeat([0, 1], sizes)), n * (n + 1) // 2
    mixing = np.eye(q) + 0.3 * rng.standard_normal((q, q))
    z = 0.2 * rng.standard_normal((len(y), *shape, q)) @ mixing
    z += 0.3 * rng.standard_normal((*shape, q))
    z[y == 1] += shift
    return matrices(z), y, z


def pairs_of(y):
    """Pair the k-th sample of one group with the k-th of the other."""
    return np.where(y == 1, np.cumsum(y), np.cumsum(1 - y))


def residuals(design, z):
    return z - design @ np.linalg.lstsq(design, z, rcond=None)[0]


def wilks_pvalue(z, design, psi=0.0, nu=0):
    """Test the last column of the design at one site, from two regressions."""
    full, reduced = residuals(design, z), residuals(design[:, :-1], z)
    rank, q = np.linalg.matrix_rank(design), z.shape[1]
    if rank == np.linalg.matrix_rank(design[:, :-1]):
        return 1.0
    ratio = np.linalg.det(reduced.T @ reduced + psi) / np.linalg.det(full.T @ full + psi)
    dfd = len(z) - rank + nu - q + 1
    return stats.f.sf((ratio - 1) * dfd / q, q, dfd)
