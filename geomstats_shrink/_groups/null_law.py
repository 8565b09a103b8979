"""The F law of the moderated statistic, fitted to the residuals.

The prior's own law is too narrow where the prior is learnt from few sites, or does not
fit. But a contrast x of the residuals is a draw of ``d / sqrt(c)`` with no effect in it.
Leaving it out of ``M = t E + P`` gives a null statistic D, on one degree of freedom less:

    x' M^-1 x = D / (1 + s D),    where M holds s x x'.

The first two moments of the left side, over all contrasts, need only the traces of
``M^-1 E`` and of its square. They fix the law's scale and denominator degrees of freedom.
"""

from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtri, ndtr, softmax

from geomstats_shrink._backend import Array, to_numpy

# An expectation under an F law is a sum over its quantiles at these normal scores.
_SCORES = np.arange(-7, 7.1, 0.5)
_MASSES = softmax(-(_SCORES**2) / 2)


def traces(metric: Array, scatter: Array, rows: np.ndarray) -> np.ndarray:
    """Return the traces of ``M^-1 E`` and of its square at these sites, as ``[2, rows]``.

    M is the ``metric`` and E the ``scatter``, both with sites on the last axis.
    """
    m, e = (np.moveaxis(to_numpy(x), -1, 0)[rows] for x in (metric, scatter))
    a = np.linalg.solve(m, e)
    return np.stack([np.einsum("pii->p", a), np.einsum("pij,pji->p", a, a)])


def fit_null_law(
    found: np.ndarray, dof: np.ndarray, t: float, q: int, at: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the scale that the prior's F is too large by, and its ``dfd``.

    ``found`` holds the `traces` of the sites that P was learnt from, and ``dof`` their
    degrees of freedom. The ``dfd`` are for sites with ``at`` degrees of freedom.
    """
    first = np.mean(found[0] / dof)
    second = np.mean((found[0] ** 2 + 2 * found[1]) / (dof * (dof + 2)))
    r, counts = (x[:, None] for x in np.unique(dof, return_counts=True))
    masses, pooled = counts / len(dof) * _MASSES, dof.sum()
    emphasis = (1 + t * r) ** -2.0  # a site's weight in P
    s = t + emphasis / (r * np.vdot(counts, emphasis))

    def dfd(excess: float, r: np.ndarray) -> np.ndarray:
        """Widen the prior's law, which cannot beat the pooled degrees of freedom."""
        return 1 / np.maximum(t / (1 + t * (r + 1)) + excess, 1 / (pooled - q))

    @cache
    def match_mean(excess: float) -> tuple[float, float]:
        """Return the scale that fits the first moment, and the error of the second."""
        inverse = (1 + t * (r + 1)) / (q * fdtri(q, dfd(excess, r), ndtr(_SCORES)))

        def moment(log_scale: float, power: int) -> float:
            return np.vdot(masses, (inverse * np.exp(-log_scale) + s) ** -power)

        log_scale = brentq(lambda u: moment(u, 1) - first, -200, 200)
        return np.exp(log_scale), moment(log_scale, 2) - second

    low, high = 1 / (pooled - q) - t / (1 + t * (r.min() + 1)), 1.0
    if match_mean(low)[1] < 0 < match_mean(high)[1]:
        excess = brentq(lambda excess: match_mean(excess)[1], low, high)
    else:
        excess = low if match_mean(low)[1] >= 0 else high
    scale, _ = match_mean(excess)
    # The statistic itself has the degree of freedom that was left out.
    return scale / (1 + scale / pooled), dfd(excess, at) + 1
