"""Arrays in memory or in a memory map, and how they are cut into tiles."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from geomstats_shrink._backend import Array, is_contiguous, tracks_gradient
from geomstats_shrink._data.inputs import Shape, check_labels
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._parallel import as_slice, slices
from geomstats_shrink._sources.base import Job, Merge, Results, Source, Tile, map_tiles

# Matrix entries per tile. Smaller tiles fit the cache better, but threads then queue for
# the interpreter lock.
TILE_ENTRIES = 9 * 2**16
MAX_TILE_SAMPLES = 512
_MAX_SITE_ENTRIES = 2**20
# With all samples in a tile, work that is repeated per tile must be shared by sites.
_LEAST_WIDTH = 32
_MAX_TALL_ENTRIES = 2**24


class ArraySource(Source):
    """An array ``[n, *site_shape, N, N]``."""

    def __init__(self, X: Array, dtype: str) -> None:
        self.X, self.shape, self.dtype = X, tuple(X.shape), dtype
        self.tracks_gradient = tracks_gradient(X)

    def map(self, job: Job, sites: np.ndarray, n_threads: int, merge: Merge) -> Results:
        """Run on threads; see `Source.map`."""
        return map_tiles(job, self._tiles(sites, merge is None), n_threads, merge)

    def _tiles(self, sites: np.ndarray, whole_samples: bool) -> Iterator[Tile]:
        n, p, whole = self.shape[0], len(sites), whole_samples or self.tracks_gradient
        height, width = tile_shape(n, p, self.shape[-2:], whole)
        if self.tracks_gradient:  # the gradient of each slice is as large as X
            width = max(width, math.ceil(p / 4))
        return cut(self.X, np.arange(n), sites, np.arange(p), (height, width))


class LabelledSource(ArraySource):
    """Matrices ``[n, N, N]`` that each belong to the site that their label names.

    The samples flagged as ``dropped`` come last at their site, so that they take no
    other's turn when samples are dealt into batches.
    """

    def __init__(self, source: ArraySource, labels: object, dropped: np.ndarray) -> None:
        super().__init__(source.X, source.dtype)
        self._labels, site = check_labels("sites", labels, len(dropped))
        self._counts, self._order = np.bincount(site), np.lexsort((dropped, site))

    def sites(self, mask: object, earlier: Sites | None = None) -> Sites:
        """Return the labels that the mask keeps."""
        return Sites.of(self._labels.shape, mask, self._labels)

    def _tiles(self, sites: np.ndarray, whole_samples: bool) -> Iterator[Tile]:
        """Gather sites with equally many samples. Row j holds the j-th of each."""
        ends, counts = np.cumsum(self._counts)[sites], self._counts[sites]
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            width = max(1, TILE_ENTRIES // (count * math.prod(self.shape[-2:])))
            for rows in (alike[part] for part in slices(len(alike), width)):
                samples = self._order[ends[rows] + np.arange(-count, 0)[:, None]]
                yield Tile(samples, rows, partial(self.X.__getitem__, samples))


def tile_shape(n: int, p: int, point: Shape, whole_samples: bool) -> tuple[int, int]:
    """Return the samples and sites per tile, for n x p points of this shape."""
    entries, height, least = math.prod(point), n, 1
    if whole_samples:
        least = max(1, min(_LEAST_WIDTH, _MAX_TALL_ENTRIES // (n * entries)))
    else:
        height = min(n, MAX_TILE_SAMPLES, max(1, _MAX_SITE_ENTRIES // entries))
        if p == 1 and n * entries > 2**14:  # nothing else to share among threads
            height = min(height, math.ceil(n / 2))
    width = TILE_ENTRIES // (height * entries)
    if entries > 9 and width < 16 * p:  # eigh is slow enough to be worth a second thread
        width = min(width, math.ceil(p / 2))
    return height, max(width, least)


def cut(
    X: Array,
    samples: np.ndarray,
    sites: np.ndarray,
    rows: np.ndarray,
    shape: tuple[int, int],
    last: bool = True,
) -> Iterator[Tile]:
    """Cut these sites of X into tiles of this shape.

    X may be a piece of a larger source, in which its samples and these sites are known as
    ``samples`` and ``rows``. ``last`` is false if a later piece has the same sites.
    """
    for across in slices(len(sites), shape[1]):
        for down in slices(len(samples), shape[0]):
            load = partial(_load, X, down, sites[across])
            ends = last and down.stop == len(samples)
            yield Tile(samples[down], rows[across], load, ends)


def _load(X: Any, samples: slice, sites: np.ndarray) -> Array:
    """Return ``[samples, sites, N, N]``: a view if possible, never a copy of all X."""
    if X.ndim > 4 and not is_contiguous(X):
        return X[(samples, *np.unravel_index(sites, tuple(X.shape[1:-2])))]
    return X.reshape((X.shape[0], -1, *X.shape[-2:]))[samples, as_slice(sites)]
