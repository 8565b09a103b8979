"""When a floating-point matrix counts as symmetric and positive definite."""

import math

import numpy as np

from geomstats_shrink._backend import Array, detach, eye, xp
from geomstats_shrink._linalg.symmetric import transpose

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


def is_spd(matrix: Array, n: int) -> bool:
    """Tell whether this is one symmetric positive-definite n x n matrix."""
    if tuple(matrix.shape) != (n, n) or not is_positive_definite(matrix):
        return False
    skew = largest_entry(matrix - transpose(matrix))
    return bool(skew <= SYMMETRY_TOLERANCE * largest_entry(matrix))
