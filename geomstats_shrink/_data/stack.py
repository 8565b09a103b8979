"""Walking through a stack of matrices in cache-sized blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from geomstats_shrink._backend import IS_TORCH, Array, is_contiguous, tracks_gradient
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.validity import Encoder, Faults
from geomstats_shrink._parallel import slices, thread_map

R = TypeVar("R")

# Matrix entries per block. Smaller blocks fit the cache better, but threads then queue
# for the interpreter lock.
BLOCK_ENTRIES = 9 * 2**16
_MAX_BLOCK_SAMPLES = 512
_MAX_SITE_ENTRIES = 2**20
# With all samples in a block, work that is repeated per block must be shared by sites.
_LEAST_WIDTH = 32
_MAX_TALL_ENTRIES = 2**24


class Design(Protocol):
    """How the coordinates of a block become one or more sets of moments."""

    @property
    def splittable(self) -> bool:
        """Whether a block may hold only some of the samples."""

    def moments(self, z: Array, valid: Array, samples: np.ndarray) -> Sequence[Moments]:
        """Summarise the output of an `Encoder`, whose rows are these samples."""


@dataclass(frozen=True)
class Reduction:
    """The moments of some samples at some sites, and the faults met on the way."""

    groups: Sequence[Moments]
    faults: Faults

    def merge(self, other: "Reduction") -> "Reduction":
        """Pool with other samples at the same sites."""
        groups = [a.merge(b) for a, b in zip(self.groups, other.groups, strict=True)]
        return Reduction(groups, self.faults + other.faults)

    @classmethod
    def concatenate(cls, parts: Sequence["Reduction"]) -> "Reduction":
        """Join consecutive blocks of sites."""
        columns = zip(*(part.groups for part in parts), strict=True)
        faults = sum((part.faults for part in parts), Faults())
        return cls([Moments.concatenate(column) for column in columns], faults)

    def map(self, function: Callable[[Array], Array]) -> "Reduction":
        """Apply ``function`` to every array of the moments."""
        return Reduction([group.map(function) for group in self.groups], self.faults)


class Stack(Protocol):
    """Matrices ``[n, *site_shape, N, N]``, wherever they are held."""

    def reduce(self, design: Design, sites: np.ndarray) -> Reduction:
        """Summarise all samples at these flat site positions."""

    def map_sites(
        self, function: Callable[[Array, Array, np.ndarray], R], sites: np.ndarray
    ) -> Iterator[R]:
        """Yield ``function(z, valid, rows)`` for blocks that hold all the samples.

        ``rows`` are positions in ``sites``. The blocks come in no set order.
        """


def reduce_block(
    encoder: Encoder, design: Design, block: Array, samples: np.ndarray, sites: np.ndarray
) -> Reduction:
    """Check, encode and summarise one block ``[n, p, N, N]``."""
    z, valid, codes = encoder(block)
    faults = Faults() if codes is None else Faults.of(codes, samples, sites)
    return Reduction(design.moments(z, valid, samples), faults)


@dataclass(frozen=True)
class ArrayStack:
    """A stack held in memory or in a memory map.

    If it is a piece of a larger one, ``first_sample`` and ``site_numbers`` give the
    numbers by which its samples and sites are known there.
    """

    X: Array
    encoder: Encoder
    n_threads: int
    first_sample: int = 0
    site_numbers: np.ndarray | None = None

    def reduce(self, design: Design, sites: np.ndarray) -> Reduction:
        """Summarise all samples at these flat site positions."""
        n = self.X.shape[0]
        height = self._block_height(len(sites)) if design.splittable else n
        strips = slices(n, height)
        columns = slices(len(sites), self._block_width(height, len(sites)))
        numbers = sites if self.site_numbers is None else self.site_numbers[sites]

        def work(task: tuple[slice, slice]) -> Reduction:
            rows, cols = task
            samples = self.first_sample + np.arange(rows.start, rows.stop)
            block = self._block(rows, sites[cols])
            return reduce_block(self.encoder, design, block, samples, numbers[cols])

        tasks = [(rows, cols) for cols in columns for rows in strips]
        parts: list[Reduction] = []
        for (rows, _), part in zip(tasks, self._map(work, tasks), strict=True):
            parts.append(parts.pop().merge(part) if rows.start else part)
        return Reduction.concatenate(parts)

    def map_sites(
        self, function: Callable[[Array, Array, np.ndarray], R], sites: np.ndarray
    ) -> Iterator[R]:
        """Yield ``function(z, valid, rows)`` for blocks that hold all the samples."""

        def work(cols: slice) -> R:
            z, valid, _ = self.encoder(self._block(slice(None), sites[cols]))
            return function(z, valid, np.arange(cols.start, cols.stop))

        n = self.X.shape[0]
        least = min(_LEAST_WIDTH, _MAX_TALL_ENTRIES // (n * self.encoder.chart.n**2))
        width = max(self._block_width(n, len(sites)), least)
        return thread_map(work, slices(len(sites), width), self.n_threads)

    def _map(self, work: Callable[[Any], R], tasks: list[Any]) -> Iterator[R]:
        # torch spreads elementwise work over its own threads, but not eigh.
        serial = IS_TORCH and (self.encoder.chart.n <= 3 or tracks_gradient(self.X))
        return thread_map(work, tasks, 1 if serial else self.n_threads)

    def _block_height(self, n_sites: int) -> int:
        n, entries = self.X.shape[0], self.encoder.chart.n**2
        if tracks_gradient(self.X):
            return n
        height = min(n, _MAX_BLOCK_SAMPLES, max(1, _MAX_SITE_ENTRIES // entries))
        if n_sites == 1 and n * entries > 2**14:  # nothing else to share among threads
            height = min(height, math.ceil(n / 2))
        return height

    def _block_width(self, height: int, n_sites: int) -> int:
        width = max(1, BLOCK_ENTRIES // (height * self.encoder.chart.n**2))
        if tracks_gradient(self.X):  # the gradient of each slice is as large as X
            return max(width, math.ceil(n_sites / 4))
        if self.encoder.chart.n > 3 and width < 16 * n_sites:
            return min(width, math.ceil(n_sites / 2))
        return width

    def _block(self, rows: slice, sites: np.ndarray) -> Array:
        """Return ``[rows, sites, N, N]``: a view if possible, never a copy of all X."""
        X = self.X
        if X.ndim > 4 and not is_contiguous(X):
            return X[(rows, *np.unravel_index(sites, tuple(X.shape[1:-2])))]
        X = X.reshape((X.shape[0], -1, *X.shape[-2:]))
        if sites[-1] - sites[0] + 1 == len(sites):
            return X[rows, int(sites[0]) : int(sites[-1]) + 1]
        return X[rows, sites]


@dataclass(frozen=True)
class LabelledStack:
    """Matrices ``[n, N, N]`` that each belong to one site."""

    X: Array
    encoder: Encoder
    n_threads: int
    site_of_sample: np.ndarray

    def reduce(self, design: Pooled, sites: np.ndarray) -> Reduction:
        """Summarise the samples of these sites.

        Sites with equally many samples form a rectangular block like any other, whose
        row j holds the j-th sample of each.
        """
        order = np.argsort(self.site_of_sample, kind="stable")
        counts = np.bincount(self.site_of_sample)
        starts = np.cumsum(counts) - counts
        tasks = []
        for count in np.unique(counts[sites]):
            alike = sites[counts[sites] == count]
            width = max(1, BLOCK_ENTRIES // (count * self.encoder.chart.n**2))
            tasks += [alike[part] for part in slices(len(alike), width)]

        def work(alike: np.ndarray) -> Reduction:
            samples = order[starts[alike] + np.arange(counts[alike[0]])[:, None]]
            z, valid, codes = self.encoder(self.X[samples])
            faults = Faults()
            if codes is not None:
                flat = np.argsort(samples, axis=None)
                faults = Faults.of(codes.reshape(-1, 1)[flat], samples.flat[flat], flat)
            if design.weights is not None:
                valid = design.weights[samples] * (1.0 if valid is None else valid)
            unweighted = replace(design, weights=None)
            return Reduction(unweighted.moments(z, valid, np.arange(len(z))), faults)

        threads = 1 if tracks_gradient(self.X) else self.n_threads
        joined = Reduction.concatenate(list(thread_map(work, tasks, threads)))
        back = np.argsort(np.concatenate(tasks))
        return joined.map(lambda x: x[back])
