"""The isometry between symmetric matrices and vectors.

``vec`` lists the diagonal, then sqrt(2) times the upper triangle row by row, so that
the Euclidean norm of the vector is the Frobenius norm of the matrix.
"""

import math
from functools import lru_cache

import numpy as np

from geomstats_shrink._backend import Array, as_float64, take, xp

SQRT2 = math.sqrt(2.0)


def vec_size(n: int) -> int:
    """Return the number of free entries of a symmetric n x n matrix."""
    return n * (n + 1) // 2


def matrix_size(length: int) -> int:
    """Invert `vec_size`."""
    return math.isqrt(2 * length)


@lru_cache(maxsize=8)
def _positions(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each vector entry's place in the matrix, the reverse, and its scale."""
    rows, cols = (np.r_[np.arange(n), part] for part in np.triu_indices(n, 1))
    in_vector = np.empty((n, n), dtype=np.intp)
    in_vector[rows, cols] = in_vector[cols, rows] = np.arange(len(rows))
    return rows * n + cols, in_vector.ravel(), np.where(rows == cols, 1.0, SQRT2)


def vec(matrices: Array) -> Array:
    """Map symmetric ``[..., n, n]`` to ``[..., n(n+1)/2]``."""
    n = matrices.shape[-1]
    in_matrix, _, scale = _positions(n)
    flat = matrices.reshape((*matrices.shape[:-2], n * n))
    return take(flat, in_matrix) * as_float64(scale, flat)


def unvec(vectors: Array) -> Array:
    """Invert `vec`. The result is exactly symmetric."""
    n = matrix_size(vectors.shape[-1])
    _, in_vector, scale = _positions(n)
    flat = take(vectors / as_float64(scale, vectors), in_vector)
    return flat.reshape((*vectors.shape[:-1], n, n))


def transpose(matrices: Array) -> Array:
    """Swap the last two axes."""
    return xp.swapaxes(matrices, -1, -2)


def symmetrize(matrices: Array) -> Array:
    """Return the symmetric part."""
    return (matrices + transpose(matrices)) / 2


def unvec_last(vectors: Array) -> Array:
    """Do as `unvec` with the batch on the last axis: ``[length, p]`` to ``[n, n, p]``."""
    n = matrix_size(len(vectors))
    _, in_vector, scale = _positions(n)
    flat = take(vectors / as_float64(scale, vectors)[:, None], in_vector, axis=0)
    return flat.reshape((n, n, -1))
