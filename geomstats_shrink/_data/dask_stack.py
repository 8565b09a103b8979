"""A stack held in a Dask array: each chunk is walked as an `ArrayStack` on a worker."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from geomstats_shrink._backend import Array, as_float64, to_numpy
from geomstats_shrink._data.stack import ArrayStack, Design, Reduction
from geomstats_shrink._data.validity import Encoder
from geomstats_shrink._errors import import_extra
from geomstats_shrink._parallel import slices

R = TypeVar("R")

_FAN_IN = 4


@dataclass(frozen=True)
class _Tile:
    """A block of sites, and the chunks that hold its samples."""

    chunks: list[Any]
    numbers: np.ndarray  # flat position in the whole grid of each of its sites
    kept: np.ndarray  # which of its sites are wanted
    rows: np.ndarray  # where those are in the list of wanted sites


@dataclass(frozen=True)
class DaskStack:
    """A stack that is never gathered. Only moments and statistics come back.

    Results travel as numpy arrays, so workers may run either geomstats backend.
    """

    X: Array
    encoder: Encoder

    def reduce(self, design: Design, sites: np.ndarray) -> Reduction:
        """Summarise all samples at these flat site positions."""
        dask = import_extra("dask", "dask")
        X = self._rechunked(whole_samples=not design.splittable)
        firsts = np.cumsum((0, *X.chunks[0][:-1]))
        tiles, roots = _tiles(X, sites), []
        for tile in tiles:
            job = partial(_reduce, self.encoder, design, tile.numbers, tile.kept)
            job = dask.delayed(job, traverse=False)
            level = [job(c, int(i)) for c, i in zip(tile.chunks, firsts, strict=True)]
            while len(level) > 1:
                parts = slices(len(level), _FAN_IN)
                level = [dask.delayed(_merge)(*level[part]) for part in parts]
            roots.append(level[0])
        joined = Reduction.concatenate([r.map(as_float64) for r in dask.compute(*roots)])
        back = np.argsort(np.concatenate([tile.rows for tile in tiles]))
        return joined.map(lambda x: x[back])

    def map_sites(
        self, function: Callable[[Array, Array, np.ndarray], R], sites: np.ndarray
    ) -> Iterator[R]:
        """Yield ``function(z, valid, rows)`` for blocks that hold all the samples."""
        dask = import_extra("dask", "dask")
        job = dask.delayed(partial(_map_sites, self.encoder, function), traverse=False)
        tiles = _tiles(self._rechunked(whole_samples=True), sites)
        for results in dask.compute(*(job(t.chunks[0], t.kept, t.rows) for t in tiles)):
            yield from results

    def _rechunked(self, whole_samples: bool) -> Array:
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


def _tiles(X: Array, sites: np.ndarray) -> list[_Tile]:
    """List the blocks of sites that hold a wanted site; the others are never read."""
    shape = X.shape[1:-2]
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    row_of = np.full(numbers.size, -1)
    row_of[sites] = np.arange(len(sites))
    edges = [np.cumsum((0, *sizes)) for sizes in X.chunks[1:-2]]
    delayed, tiles = X.to_delayed()[..., 0, 0], []
    for position in np.ndindex(*delayed.shape[1:]):
        box = tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, position, strict=True))
        inside = numbers[box].ravel()
        kept = np.flatnonzero(row_of[inside] >= 0)
        if len(kept):
            chunks = list(delayed[(slice(None), *position)])
            tiles.append(_Tile(chunks, inside, kept, row_of[inside[kept]]))
    return tiles


def _reduce(
    encoder: Encoder,
    design: Design,
    numbers: np.ndarray,
    kept: np.ndarray,
    chunk: np.ndarray,
    first_sample: int,
) -> Reduction:
    stack = ArrayStack(chunk, encoder, 1, first_sample, numbers)
    return stack.reduce(design, kept).map(to_numpy)


def _merge(first: Reduction, *others: Reduction) -> Reduction:
    merged = first.map(as_float64)
    for other in others:
        merged = merged.merge(other.map(as_float64))
    return merged.map(to_numpy)


def _map_sites(
    encoder: Encoder,
    function: Callable[[Array, Array, np.ndarray], R],
    chunk: np.ndarray,
    kept: np.ndarray,
    rows: np.ndarray,
) -> list[R]:
    stack = ArrayStack(chunk, encoder, 1)
    return list(stack.map_sites(lambda z, valid, at: function(z, valid, rows[at]), kept))
