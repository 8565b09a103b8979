"""Checks on what the mean estimators are given."""

import numpy as np

from geomstats_shrink._backend import Array, adopt, as_float64, to_numpy
from geomstats_shrink._data.indexes import check_indexes
from geomstats_shrink._data.inputs import check_weights
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Summary
from geomstats_shrink._engine import Params
from geomstats_shrink._sources import as_source
from geomstats_shrink._sources.arrays import ArraySource, LabelledSource
from geomstats_shrink._sources.base import Source


def check_samples(
    params: Params,
    X: object,
    weights: object,
    mask: object,
    labels: object,
    earlier: Summary | None = None,
) -> tuple[Source, Sites, Array | None]:
    """Turn the arguments of ``fit`` into a source, the sites to read, and weights."""
    source = as_source(X, params.space.shape, params.on_invalid)
    n = source.shape[0]
    checked = None if weights is None else check_weights(weights, n)
    if labels is not None:
        if len(source.shape) != 3 or not isinstance(source, ArraySource):
            raise ValueError(
                "sites= needs an X in memory, of shape [n_samples, *space.shape]; got "
                f"{type(X).__name__} with sites of shape {source.shape[1:-2]}."
            )
        dropped = np.zeros(n, bool) if checked is None else to_numpy(checked) == 0
        source = LabelledSource(source, labels, dropped)
    check_indexes(X=X, weights=weights, sites=labels)
    return source, source.sites(mask, earlier._sites if earlier else None), checked


def at_least(name: str, value: object, bound: float, like: Array) -> Array:
    """Return a scalar hyperparameter that is ``bound`` or more; it may be infinite."""
    number = to_numpy(value)
    if number.shape != () or not number >= bound:
        raise ValueError(f"{name} must be a number of at least {bound:g}; got {value}.")
    return as_float64(value, like)


def site_variances(variance: object, sites: Sites, like: Array) -> Array:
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
