"""How subjects reach an estimator: in batches, all at once, or as a Dask array."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from geomstats_shrink._backend import Array, to_numpy
from geomstats_shrink._cli.reading.subjects import Subject
from geomstats_shrink._cli.reading.workers import Workers
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._errors import import_extra
from geomstats_shrink._parallel import slices, thread_map
from geomstats_shrink._progress import Progress

_BATCH_BYTES = 2**28


@dataclass(frozen=True)
class Packing:
    """The sites of the mask on their ``grid``, and as the estimator sees them.

    To save memory, ``packed`` is a plain list of them, or the least box that holds them.
    """

    grid: Sites
    packed: Sites

    @classmethod
    def of(cls, mask: np.ndarray) -> "Packing":
        """Pack the sites as a list."""
        grid = Sites.of(mask.shape, mask)
        return cls(grid, Sites.of((len(grid),), None))

    @property
    def sources(self) -> np.ndarray:
        """The site of the grid that each packed position holds; any site for a gap."""
        sources = np.full(self.packed.shape, self.grid.index[0])
        sources.flat[self.packed.index] = self.grid.index
        return sources

    def with_neighbours(self) -> "Packing":
        """Return the same sites in the same order, in their box."""
        return Packing(self.grid, self.grid.cropped())

    def unpack(self, values: Array) -> np.ndarray:
        """Put a result on the grid, with NaN (or 0 for counts and flags) off the mask."""
        rows = self.packed.gather(to_numpy(values))
        fill = np.nan if rows.dtype.kind == "f" else 0
        out = np.full((*self.grid.shape, *rows.shape[1:]), fill, rows.dtype)
        out.reshape((-1, *rows.shape[1:]))[self.grid.index] = rows
        return out


@dataclass(frozen=True)
class Feed:
    """Reads subjects into arrays ``[n, *packed.shape, N, N]``."""

    subjects: Sequence[Subject]
    packing: Packing
    n: int
    dtype: str
    policy: str
    workers: Workers
    progress: bool | None

    def batches(self) -> Iterator[tuple[slice, Array]]:
        """Yield some of the subjects at a time; with a cluster, all as a Dask array."""
        if not self.subjects:
            return
        if self.workers.client:
            yield slice(None), self.whole()
            return
        with Progress("Fitting", len(self.subjects), self.progress) as bar:
            for rows in self._parts():
                yield rows, self._reader(self.workers.n_threads)(self.subjects[rows])
                bar.advance(rows.stop - rows.start)

    def whole(self) -> Array:
        """Return all the subjects: in memory, or as a Dask array that workers read."""
        if not self.workers.client:
            return self._reader(self.workers.n_threads)(self.subjects)
        dask, array = (import_extra(name, "dask") for name in ("dask", "dask.array"))
        read = dask.delayed(self._reader(1), traverse=False)
        chunks = [
            array.from_delayed(
                read(dask.delayed(self.subjects[rows], traverse=False)),
                (rows.stop - rows.start, *self.packing.packed.shape, self.n, self.n),
                self.dtype,
            )
            for rows in self._parts()
        ]
        return array.concatenate(chunks)

    def _parts(self) -> list[slice]:
        size = np.prod(self.packing.packed.shape) * self.n**2
        count = max(1, _BATCH_BYTES // (int(size) * np.dtype(self.dtype).itemsize))
        if self.workers.client:  # leave no worker idle
            threads = sum(self.workers.client.nthreads().values())
            count = min(count, -(-len(self.subjects) // max(threads, 1)))
        return slices(len(self.subjects), count)

    def _reader(self, n_threads: int) -> Callable[[Sequence[Subject]], np.ndarray]:
        sources = self.packing.sources
        return partial(read_batch, sources, self.n, self.dtype, self.policy, n_threads)


def read_batch(
    sources: np.ndarray,
    n: int,
    dtype: str,
    policy: str,
    n_threads: int,
    subjects: Sequence[Subject],
) -> np.ndarray:
    """Return ``[len(subjects), *sources.shape, n, n]``."""
    X = np.empty((len(subjects), *sources.shape, n, n), dtype)
    if n <= 3:  # the closed-form logarithms read one entry of many matrices at a time
        X = np.moveaxis(X.reshape((n, n, *X.shape[:-2])), (0, 1), (-2, -1))

    def fill(row: int) -> None:
        X[row] = subjects[row].matrices(sources, policy)

    list(thread_map(fill, range(len(subjects)), n_threads))
    return X
