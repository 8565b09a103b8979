"""Checks on the arrays that the shrinkage estimators take besides the data."""

import numpy as np

from geomstats_shrink._backend import Array, adopt, as_float64, to_numpy
from geomstats_shrink._data.sites import Sites


def at_least(name: str, value: Array, bound: float, like: Array) -> Array:
    """Return a scalar hyperparameter that is ``bound`` or more; it may be infinite."""
    number = to_numpy(value)
    if number.shape != () or not number >= bound:
        raise ValueError(f"{name} must be a number of at least {bound:g}; got {value}.")
    return as_float64(value, like)


def site_variances(variance: Array, sites: Sites, like: Array) -> Array:
    """Return the known variance of each site, from a scalar or a map."""
    values = as_float64(adopt(variance), like)
    if values.ndim == 0:
        values = values * as_float64(np.ones(len(sites)), like)
    elif tuple(values.shape) == sites.shape:
        values = sites.gather(values)
    else:
        raise ValueError(
            f"variance must be a number or have the shape of the sites, {sites.shape}; "
            f"got {tuple(values.shape)}."
        )
    host = to_numpy(values)
    bad = np.flatnonzero(~(np.isfinite(host) & (host >= 0)))
    if len(bad):
        raise ValueError(
            f"variance must be finite and non-negative, but is not at "
            f"{sites.describe(bad)}."
        )
    return values
