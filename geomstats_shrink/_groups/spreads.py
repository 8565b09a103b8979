"""Foreseeing that the groups' spreads and sizes will spoil a test that pools them.

The difference of the means takes most of its noise from the smaller group, and the
pooled scatter most of its size from the larger. So the test rejects too often if the
smaller group varies more.
"""

import numpy as np
from scipy.special import betainc, fdtrc, fdtri, ndtri

from geomstats_shrink._backend import to_float, to_numpy
from geomstats_shrink._groups.contrast import contrast
from geomstats_shrink._groups.hotelling import Comparison, CovariancePrior, Statistics
from geomstats_shrink._groups.null_law import evenly, traces

LEVEL = 0.05

# The forecast is an average, for which evenly spaced sites with this many entries do.
_ENTRIES = 2**16
# The spreads must differ by this many standard errors. However little the sites seem to
# share, they count as no more than this many independent ones.
_EVIDENCE = 4.0
_INDEPENDENT = 10


def predicted_size(
    comparison: Comparison, found: Statistics, prior: CovariancePrior | None
) -> float:
    """Return the share of true nulls that a test at `LEVEL` would reject.

    It is `LEVEL` itself unless the smaller group varies more, beyond doubt.
    """
    counts = [group.count for group in comparison.groups]
    if len(counts) != 2 or (counts[0] == counts[1]).all():  # neither group is the smaller
        return LEVEL
    k, dim = comparison.n_covariates, comparison.groups[0].mean.shape[1]
    rows = np.flatnonzero(to_numpy(found.testable))
    rows = evenly(rows, max(_ENTRIES // dim**2, 2 * _INDEPENDENT))
    groups = [group.take(rows) for group in comparison.groups]
    pooled = contrast(groups, k)
    metric, s = pooled.scatter, 1.0
    if prior is not None:
        metric = prior.added_to(metric)
        s = to_float(prior.spread) + 1 / to_float(found.dof[found.testable].sum())

    # Each group has its own regression here, so that their scatters are independent.
    parts = [contrast([group], k) for group in groups]
    r = np.stack([to_numpy(part.dof) for part in parts])
    used = np.flatnonzero(r.min(axis=0) > 0)
    r, n = r[:, used], np.stack([to_numpy(group.count)[used] for group in groups])
    metric, e, other = (x[..., used] for x in (metric, *(p.scatter for p in parts)))
    first = to_numpy(traces(metric, e))[0]
    total, squares = to_numpy(traces(metric, e + other))[:2]
    scores = _normal_scores(first, total, squares, r) * np.sign(n[1] - n[0])
    if not _beyond_doubt(scores):
        return LEVEL

    # As in `null_law`, b = x' M^-1 x gives the statistic with the contrast x left out.
    b = np.mean([first / r[0], (total - first) / r[1], total / r.sum(axis=0)], axis=1)
    left_out = b / np.maximum(1 - s * b, 1e-6)
    # Each group's part of c: 1 / n, and about its share of what the covariates add.
    c = to_numpy(pooled.factor)[used]
    weights = (1 / n + (c - np.sum(1 / n, axis=0)) * r / r.sum(axis=0)) / c
    inflation = weights.mean(axis=1) @ left_out[:2] / left_out[2]
    q, dfd = dim - k, np.median(to_numpy(found.dfd)[rows])
    return float(fdtrc(q, dfd, fdtri(q, dfd, 1 - LEVEL) / inflation))


def _normal_scores(
    first: np.ndarray, total: np.ndarray, squares: np.ndarray, r: np.ndarray
) -> np.ndarray:
    """Score the first group's share of the trace, by its law under equal covariances.

    Its contrasts are then a random subspace of all contrasts, which gives the share's
    mean and variance. The Beta law with those is exact for one coordinate.
    """
    dof = r.sum(axis=0)
    unevenness = dof * squares / np.maximum(total**2, 1e-300) - 1
    informative = unevenness > 1e-6  # if not, the share is the same whatever the spreads
    strength = (dof - 1) * (dof + 2) / (2 * np.where(informative, unevenness, 1)) - 1
    share = np.clip(first / np.where(informative, total, 1), 0, 1)
    below = betainc(*(strength * r / dof), share)
    return informative * ndtri(np.clip(below, 1e-15, 1 - 1e-15))


def _beyond_doubt(scores: np.ndarray) -> bool:
    """Tell whether scores of variance 1, which may move together, have a mean above 0.

    What they lack of that variance between sites is shared by all, and stays in the mean.
    """
    if not len(scores):
        return False
    variance = max(1 - scores.var(), 0) + 1 / min(len(scores), _INDEPENDENT)
    return scores.mean() > _EVIDENCE * np.sqrt(min(variance, 1))
