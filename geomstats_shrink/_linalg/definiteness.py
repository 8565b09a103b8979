"""When a floating-point matrix counts as symmetric and positive definite."""

import math

import numpy as np

from geomstats_shrink._backend import Array, detach, eye, xp

SYMMETRY_TOLERANCE = 1e-4
"""Largest asymmetry put down to rounding, relative to the mean absolute diagonal."""


def rank_tolerance(n: int, dtype: str) -> float:
    """Return the eigenvalue ratio that rounding alone can give a singular matrix."""
    return max(
        4 * n * float(np.finfo("float64").eps),
        2 * math.sqrt(n) * float(np.finfo(dtype).eps),
    )


def largest_entry(matrices: Array) -> Array:
    """Return the largest magnitude in each matrix; NaN if it holds one."""
    return xp.amax(abs(matrices), axis=(-2, -1))


def is_positive_definite(matrices: Array) -> Array:
    """Flag the symmetric matrices that are finite, with positive eigenvalues."""
    matrices = detach(matrices)
    finite = xp.isfinite(largest_entry(matrices))
    safe = xp.where(finite[..., None, None], matrices, eye(matrices.shape[-1], matrices))
    return finite & (xp.linalg.eigvalsh(safe)[..., 0] > 0)
