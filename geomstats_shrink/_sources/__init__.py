"""Sources: matrices ``[n_samples, *site_shape, N, N]``, wherever they are held.

A source only reads. It cuts itself into tiles and runs a function over them, and knows
nothing of metrics or statistics. The source of a study of files is in ``io``.
"""

from geomstats_shrink._data.inputs import Shape, check_matrices, is_dask
from geomstats_shrink._sources.arrays import ArraySource
from geomstats_shrink._sources.base import Readable, Source
from geomstats_shrink._sources.dask_arrays import DaskSource


def as_source(X: object, point: Shape, on_invalid: str) -> Source:
    """Return the source for the ``X`` of a ``fit``, whose points have this shape."""
    if isinstance(X, Readable):
        return X._source(point, on_invalid)
    X, dtype = check_matrices(X, point)
    return DaskSource(X, dtype) if is_dask(X) else ArraySource(X, dtype)
