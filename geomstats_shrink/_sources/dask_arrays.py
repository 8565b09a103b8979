"""Dask arrays: workers cut their chunks into tiles, and merge the results."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from geomstats_shrink._errors import import_extra
from geomstats_shrink._parallel import slices
from geomstats_shrink._sources.arrays import cut, tile_shape
from geomstats_shrink._sources.base import Job, Merge, Results, Source, map_tiles

_FAN_IN = 4

_Results = list[tuple[np.ndarray, Any]]


class DaskSource(Source):
    """An array that is never gathered. It runs on ``client``, or on Dask's default."""

    def __init__(self, X: Any, dtype: str, client: Any = None) -> None:
        self.X, self.shape, self.dtype, self._client = X, tuple(X.shape), dtype, client

    def map(self, job: Job, sites: np.ndarray, n_threads: int, merge: Merge) -> Results:
        """Run on the workers; see `Source.map`."""
        dask = import_extra("dask", "dask")
        delayed = partial(dask.delayed, traverse=False)
        X, roots = self._rechunked(whole_samples=merge is None), []
        samples = np.split(np.arange(X.shape[0]), np.cumsum(X.chunks[0])[:-1])
        for chunks, kept, rows in _columns(X, sites):
            shape = tile_shape(max(X.chunks[0]), len(kept), X.shape[-2:], merge is None)
            tiles_of = partial(cut, sites=kept, rows=rows, shape=shape)
            task = delayed(partial(_map_chunk, job, merge, tiles_of))
            level = list(map(task, chunks, samples))
            while merge and len(level) > 1:
                join = delayed(partial(_merge_chunks, merge))
                level = [join(*level[part]) for part in slices(len(level), _FAN_IN)]
            roots.append(level[0])
        for results in dask.compute(*roots, scheduler=self._client):
            yield from results

    def _rechunked(self, whole_samples: bool) -> Any:
        """Drop empty chunks, and keep each matrix in one and, if asked, each site."""
        ndim, filled = self.X.ndim, tuple(filter(None, self.X.chunks[0]))
        chunks: dict[int, Any] = {0: filled, ndim - 2: -1, ndim - 1: -1}
        if whole_samples and self.X.numblocks[0] > 1:
            chunks[0] = -1
            # Cut the sites as finely as the samples were, so that chunks do not grow.
            cuts = self.X.numblocks[0]
            for axis in range(1, ndim - 2):
                size = max(self.X.chunks[axis])
                chunks[axis] = max(1, size // cuts)
                cuts = -(-cuts * chunks[axis] // size)
        return self.X.rechunk(chunks)


def _columns(X: Any, sites: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    """Yield each box of sites that holds a wanted one; the others are never read.

    Give its chunks, which of its sites are wanted, and their places in ``sites``.
    """
    row_of = np.full(X.shape[1:-2], -1)
    row_of.flat[sites] = np.arange(len(sites))
    edges = [np.cumsum((0, *sizes)) for sizes in X.chunks[1:-2]]
    delayed = X.to_delayed()[..., 0, 0]
    for position in np.ndindex(*delayed.shape[1:]):
        box = tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, position, strict=True))
        rows = row_of[box].ravel()
        kept = np.flatnonzero(rows >= 0)
        if len(kept):
            yield delayed[(slice(None), *position)], kept, rows[kept]


def _map_chunk(
    job: Job, merge: Merge, tiles_of: Callable, chunk: np.ndarray, samples: np.ndarray
) -> _Results:
    return list(map_tiles(job, tiles_of(chunk, samples), 1, merge))


def _merge_chunks(merge: Callable, *chunks: _Results) -> _Results:
    return [
        (alike[0][0], reduce(merge, (result for _, result in alike)))
        for alike in zip(*chunks, strict=True)
    ]
