"""The moments of the design's columns and the coordinates together."""

import numpy as np

from geomstats_shrink._backend import Array, as_float64, flatnonzero, xp
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._linalg.elimination import bordered
from geomstats_shrink._linalg.symmetric import unvec_last, vec


def joint_moments(
    columns: np.ndarray, z: Array, valid: Array | None, trace_only: bool = False
) -> Moments:
    """Summarise ``columns`` ``[n, k]`` followed by ``z`` ``[n, p, q]``, at each site.

    A sample that is missing at a site takes its columns with it.
    """
    (n, k), shared = columns.shape, as_float64(columns, z)
    if not k:
        return Moments.of(z, valid, trace_only)

    def stacked(sites: np.ndarray | slice) -> Moments:
        own, weights = z[:, sites], None if valid is None else valid[:, sites]
        repeated = xp.broadcast_to(shared[:, None], (*own.shape[:2], k))
        return Moments.of(xp.concatenate([repeated, own], axis=-1), weights, trace_only)

    if trace_only or n < k + z.shape[2]:  # the scatter is then kept in a smaller form
        return stacked(slice(None))
    found = _complete(shared, z)
    gaps = np.arange(0) if valid is None else flatnonzero(valid.sum(0) < n)
    return found.place(gaps, stacked(gaps)) if len(gaps) else found


def _complete(columns: Array, z: Array) -> Moments:
    """Do the same where nothing is missing, so that all sites share the columns' part."""
    own, (p, k) = Moments.of(z), (z.shape[1], columns.shape[1])
    centred = columns - columns.mean(0)
    shared = xp.broadcast_to((centred.T @ centred)[..., None], (k, k, p))
    across = centred.T @ xp.moveaxis(z - own.mean, -1, 0)
    scatter = bordered(shared, across, unvec_last(own.packed().T))
    mean = xp.concatenate([xp.broadcast_to(columns.mean(0), (p, k)), own.mean], axis=1)
    return Moments(own.count, own.weight, mean, vec(xp.moveaxis(scatter, -1, 0)))
