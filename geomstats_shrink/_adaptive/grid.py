"""Gaussian averages over the neighbours of each site, within a mask."""

import math

import numpy as np

from geomstats_shrink._backend import Array, as_float64, full, take, xp
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._parallel import slices

# In standard deviations. Beyond it a neighbour's weight is below 0.001.
_REACH = 3.7
_BLOCK = 128


class Window:
    """A Gaussian kernel on a grid, with a weight for each site and none off the mask.

    Parameters
    ----------
    sites : Sites
    sigmas : ndarray
        The kernel's standard deviation along each axis, in voxels.
    weights : array, shape=[p]

    Attributes
    ----------
    neighbour_share : array, shape=[p]
        How much of each site's average comes from other sites.
    """

    def __init__(self, sites: Sites, sigmas: np.ndarray, weights: Array) -> None:
        self._sites, self._sigmas, self._weights = sites, sigmas, weights
        self._total = self._sums(weights[None])[0]
        self.neighbour_share = 1 - weights / self._total

    def average(self, values: Array) -> Array:
        """Average ``[p]`` or ``[channels, p]`` around each site, itself included."""
        weighted = (values * self._weights).reshape(-1, len(self._sites))
        return self._sums(weighted).reshape(values.shape) / self._total

    def _sums(self, values: Array) -> Array:
        shape, index = self._sites.shape, self._sites.index
        field, gaps = values, len(index) < math.prod(shape)
        if gaps:
            field = full((len(values), math.prod(shape)), 0.0, values)
            field[:, index] = values
        for axis, sigma in enumerate(self._sigmas):
            lines = field.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
            field = _convolve(lines, sigma)
        field = field.reshape(len(values), -1)
        return take(field, index) if gaps else field


def _convolve(lines: Array, sigma: float) -> Array:
    """Filter the middle axis, as products with blocks of a banded matrix."""
    length, radius, parts = lines.shape[1], int(_REACH * sigma), []
    for block in slices(length, _BLOCK):
        near = slice(max(block.start - radius, 0), min(block.stop + radius, length))
        offsets = np.r_[block][:, None] - np.r_[near]
        band = np.exp(-0.5 * (offsets / sigma) ** 2) * (abs(offsets) <= radius)
        kernel = as_float64(band, lines)
        if lines.shape[2] == 1:
            parts.append(lines[:, near, 0] @ kernel.T)
        else:
            parts.append(kernel @ lines[:, near])
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=1)
