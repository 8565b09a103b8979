"""Why a matrix is ill-conditioned: its channels' scales, their dependence, or storage."""

from typing import NamedTuple

import numpy as np

from geomstats_shrink._backend import Array, to_numpy

NEAR_SINGULAR = 1e-5
"""The ratio of the extreme eigenvalues below which a matrix gets a closer look."""


class Conditioning(NamedTuple):
    """Measures ``[m]`` of finite symmetric matrices.

    All but the first two are taken only where the ratio of those is within
    `NEAR_SINGULAR` of zero. Elsewhere they are 1 or false.

    Attributes
    ----------
    low, high : ndarray
        The extreme eigenvalues.
    free_low, free_high : ndarray
        Those of the matrix scaled to a unit diagonal, which no choice of units changes.
    scales : ndarray
        The least entry of the diagonal over the greatest.
    common : ndarray
        The variance along the sum of all channels, which an average reference makes 0.
    coupled : ndarray of bool
        Whether any entry off the diagonal is not zero.
    was_float32 : ndarray of bool
        Whether it seems to have been rounded to float32.
    """

    low: np.ndarray
    high: np.ndarray
    free_low: np.ndarray
    free_high: np.ndarray
    scales: np.ndarray
    common: np.ndarray
    coupled: np.ndarray
    was_float32: np.ndarray

    @classmethod
    def of(cls, matrices: Array, eigenvalues: Array) -> "Conditioning":
        """Measure ``[m, N, N]``, given their sorted eigenvalues."""
        low, high = to_numpy(eigenvalues)[:, [0, -1]].T
        found = cls(low, high, *np.ones((4, len(low))), *np.zeros((2, len(low)), bool))
        ill = np.flatnonzero(abs(low) < NEAR_SINGULAR * high)
        if len(ill):
            for whole, part in zip(
                found[2:], _look(to_numpy(matrices[ill])), strict=True
            ):
                whole[ill] = part
        return found


def _look(matrices: np.ndarray) -> tuple[np.ndarray, ...]:
    variances = np.diagonal(matrices, 0, 1, 2)
    top = variances.max(1, keepdims=True)
    deviations = np.sqrt(np.where(variances > 0, variances, top))
    with np.errstate(over="ignore"):
        free = matrices / deviations[:, :, None] / deviations[:, None, :]
        single = matrices.astype(np.float32)
    values = np.linalg.eigvalsh((free + free.swapaxes(1, 2)).clip(-4, 4) / 2)
    # Rounded numbers fill float32's last bits. Small integers and halves do not.
    filled = (single.view(np.uint32) & 0b1111).any((1, 2))
    return (
        values[:, 0],
        values[:, -1],
        variances.min(1) / top[:, 0],
        matrices.sum((1, 2)) / matrices.shape[-1],
        np.count_nonzero(np.triu(matrices, 1), axis=(1, 2)) > 0,
        filled & (single == matrices).all((1, 2)),
    )
