"""Scalar measures of diffusion tensors. They take either backend's arrays."""

import numpy as np
from numpy.typing import ArrayLike

from geomstats_shrink._backend import to_numpy

__all__ = ["fractional_anisotropy", "mean_diffusivity"]


def mean_diffusivity(tensors: ArrayLike) -> np.ndarray:
    """Return the mean eigenvalue of each of ``[..., 3, 3]``, as a numpy array."""
    values = to_numpy(tensors)
    if values.shape[-2:] != (3, 3):
        raise ValueError(f"tensors must have shape [..., 3, 3]; got {values.shape}.")
    return np.einsum("...ii->...", values) / 3


def fractional_anisotropy(tensors: ArrayLike) -> np.ndarray:
    """Return the FA of each of ``[..., 3, 3]``: 0 for a zero tensor, NaN for NaN."""
    values = to_numpy(tensors).astype(np.float64, copy=False)
    with np.errstate(invalid="ignore"):
        mean, size = (
            mean_diffusivity(values),
            np.einsum("...ij,...ij->...", values, values),
        )
        spread = np.maximum(size - 3 * mean**2, 0)
        return np.sqrt(1.5 * spread / np.where(size == 0, 1, size))
