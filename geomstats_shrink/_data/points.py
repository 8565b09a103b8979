"""Matrices that are given besides the samples: a target, an atlas, a truth."""

import numpy as np

from geomstats_shrink._backend import Array, adopt, as_float64
from geomstats_shrink._curved.rolled import RolledChart
from geomstats_shrink._data.curved import encoder_for
from geomstats_shrink._data.inputs import as_array, check_matrices, is_dask
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.validity import Faults
from geomstats_shrink.charts import Chart


def point_shape(chart: Chart) -> tuple[int, ...]:
    """Return the shape in which users give and get a point."""
    if isinstance(chart, RolledChart):
        return tuple(chart.geometry.space.shape)
    return chart.n, chart.n


def point_coordinates(
    name: str,
    given: object,
    chart: Chart,
    sites: Sites | None = None,
    *,
    policy: str | None = None,
    like: Array | None = None,
) -> tuple[Array, Array | None]:
    """Check and encode one matrix ``[N, N]``, or one per site ``[*site_shape, N, N]``.

    ``policy`` is the caller's ``on_invalid``, if it has one; it applies to a field only.
    With a policy, a masked matrix is a gap. Without one it is refused, as NaN is.
    Returns coordinates ``[1 or p, q]``, and flags (1 or 0) or None if all are valid.
    """
    points = as_array(given)
    shape, size = tuple(points.shape), point_shape(chart)
    if sites is None or shape == size:
        sites, policy = Sites.of((), None), None
    if shape != (*sites.shape, *size):
        raise ValueError(f"{name} must have shape {(*sites.shape, *size)}; got {shape}.")
    points = points.compute() if is_dask(points) else points
    points, dtype = check_matrices((points if policy else adopt(points))[None], size)
    rows = sites.gather(points[0])
    if isinstance(chart, RolledChart) and len(rows) == 1:  # each site sees it its own way
        rows = rows[np.zeros(len(chart.base), int)]
    z, valid, codes = encoder_for(chart, policy or "raise", dtype)(rows[None])

    def locate(_: int, site: int) -> str:
        index = [int(i) for i in np.unravel_index(site, sites.shape)]
        return f"{name}{index or ''}"

    if codes is not None:
        faults = Faults.of(codes[:, : len(sites)], np.zeros(1), sites.index)
        if policy is None:
            way_out = ", or leave such sites out with mask=" if sites.shape else ""
            raise ValueError(f"{faults.describe(locate)} Correct {name}{way_out}.")
        faults.enforce(policy, locate)
    return as_float64(z[0], like), None if valid is None else as_float64(valid[0], like)
