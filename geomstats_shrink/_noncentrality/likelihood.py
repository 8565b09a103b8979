"""The non-central F likelihood, in logarithms and for any size of non-centrality.

With ``b = x / (x + dfd)`` and ``x = dfn * F``, the density relative to the central one is

    exp(-lambda / 2) * 1F1((dfn + dfd) / 2; dfn / 2; lambda * b / 2).

scipy's density underflows and slows down for large lambda. Here the hypergeometric
factor, which has a single argument, is tabulated once for all pairs (x, lambda).
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, logsumexp

_TERMS = np.arange(-24, 25)
_LOG_STEP = 0.02


def log_likelihood_ratio(
    x: np.ndarray, noncentrality: np.ndarray, dfn: float, dfd: float
) -> np.ndarray:
    """Return ``log f(x | lambda) - log f(x | 0)``, shape ``[len(x), len(lambda)]``."""
    a, b = (dfn + dfd) / 2, dfn / 2
    argument = (x / (x + dfd))[:, None] * noncentrality / 2
    position = np.log1p(argument * a / b)
    knots = np.arange(0, position.max() + 4 * _LOG_STEP, _LOG_STEP)
    y = np.expm1(knots) * b / a
    excess = CubicSpline(knots, _log_kummer(a, b, y) - y)(position)
    return excess - (dfd / (x + dfd))[:, None] * noncentrality / 2


def _log_kummer(a: float, b: float, y: np.ndarray) -> np.ndarray:
    """Return ``log 1F1(a; b; y)`` for ``a > b > 0`` and ``y >= 0``.

    The terms of the series form a bell about as wide as the root of its mode. A sum
    over such a bell is exact to rounding from a few evenly spaced terms.
    """
    y = np.maximum(y, 1e-300)[:, None]
    mode = (y - b + np.sqrt((y - b) ** 2 + 4 * a * y)) / 2
    stride = np.maximum(1, np.ceil(np.sqrt(mode) / 3))
    k = np.round(mode) + stride * _TERMS
    exists, k = k >= 0, np.maximum(k, 0)
    terms = gammaln(a + k) - gammaln(b + k) - gammaln(k + 1) + k * np.log(y)
    return logsumexp(terms, b=exists * stride, axis=1) + gammaln(b) - gammaln(a)
