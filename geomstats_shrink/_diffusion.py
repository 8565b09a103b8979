"""Scalar measures of diffusion tensors, in numpy, for the files, plots and commands."""

import numpy as np


def mean_diffusivity(tensors: np.ndarray) -> np.ndarray:
    """Return the mean eigenvalue of each of ``[..., 3, 3]``."""
    return np.einsum("...ii->...", tensors) / 3


def fractional_anisotropy(tensors: np.ndarray) -> np.ndarray:
    """Return the FA of each of ``[..., 3, 3]``: 0 for a zero tensor, NaN for NaN."""
    tensors = np.asarray(tensors, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        size = np.einsum("...ij,...ij->...", tensors, tensors)
        spread = np.maximum(size - 3 * mean_diffusivity(tensors) ** 2, 0)
        return np.sqrt(1.5 * spread / np.where(size == 0, 1, size))
