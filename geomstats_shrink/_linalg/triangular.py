"""Strictly lower-triangular matrices as vectors, and back."""

import numpy as np

from geomstats_shrink._backend import Array, as_float64, take, xp


def lower_entries(matrices: Array) -> Array:
    """Return the entries below the diagonal, row by row."""
    rows, cols = np.tril_indices(matrices.shape[-1], -1)
    return matrices[..., rows, cols]


def lower_matrices(entries: Array, n: int) -> Array:
    """Return the strictly lower-triangular matrices that have these entries."""
    below = np.tri(n, k=-1)
    position = np.cumsum(below.ravel()).astype(int)
    padded = xp.concatenate([0 * entries.sum(-1)[..., None], entries], axis=-1)
    matrices = take(padded, position).reshape((*entries.shape[:-1], n, n))
    return matrices * as_float64(below, entries)
