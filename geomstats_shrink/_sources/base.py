"""What every source does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geomstats_shrink._backend import Array
from geomstats_shrink._data.inputs import Shape
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.validity import Fault, Faults
from geomstats_shrink._parallel import thread_map


class Tile(NamedTuple):
    """Some samples at some sites: few enough to stay in the processor's cache.

    Attributes
    ----------
    samples : ndarray, shape=[n] or [n, p]
        The numbers of the samples; a column per site, if the sites do not share them.
    rows : ndarray, shape=[p]
        The positions of the sites among those that were asked for, increasing.
    load : callable
        Returns the matrices, ``[n, p, N, N]``.
    last : bool
        False if a later tile holds more samples of exactly these sites.
    """

    samples: np.ndarray
    rows: np.ndarray
    load: Callable[[], Array]
    last: bool = True


Job = Callable[[Tile], Any]
Merge = Callable[[Any, Any], Any] | None
Results = Iterator[tuple[np.ndarray, Any]]


class Source(ABC):
    """Matrices of this ``shape``, stored in the precision ``dtype``."""

    shape: tuple[int, ...]
    dtype: str
    tracks_gradient = False
    nan_is_missing = False
    """Whether NaN stands for an observation that was never made, and so is no fault."""

    @abstractmethod
    def map(self, job: Job, sites: np.ndarray, n_threads: int, merge: Merge) -> Results:
        """Apply ``job`` to tiles that cover these flat site positions.

        With ``merge``, a tile may hold only some of the samples, and the results for the
        same sites are merged. Yields each tile's ``rows`` and result, in no set order.
        """

    def count(self, sites: Sites, before: int = 0) -> int:
        """Return the number of matrices at these sites, with some samples ``before``."""
        return (self.shape[0] + before) * (len(sites) if sites.labels is None else 1)

    def sites(self, mask: object, earlier: Sites | None = None) -> Sites:
        """Return the sites to read. Without a mask, they are an earlier batch's."""
        shape = self.shape[1:-2]
        if mask is None and earlier and earlier.shape == shape and earlier.labels is None:
            return earlier
        return Sites.of(shape, mask)

    def frame(self) -> dict[str, Any]:
        """Return what a summary should record of the images, if these are images."""
        return {}

    def review(self, faults: Faults, sites: Sites, policy: str, n_used: float) -> None:
        """Enforce the policy on the faults that were met at these sites."""
        if self.nan_is_missing:
            faults.found.pop(Fault.NOT_FINITE, None)
        faults.review(policy, lambda j, row: self.locate(j, sites.index[row]), n_used)

    def locate(self, sample: int, site: int) -> str:
        """Name the matrix of a sample at a flat site position."""
        shape = self.shape[1:-2]
        index = sample, *(np.unravel_index(site, shape) if shape else ())
        return f"X[{', '.join(map(str, index))}]"


class Readable(ABC):
    """Anything but an array that ``fit`` takes as X."""

    @abstractmethod
    def _source(self, point: Shape, on_invalid: str) -> Source:
        """Return its source, for an estimator of such points with this policy."""


Matrices = ArrayLike | Readable
"""The X of a ``fit``."""


def map_tiles(job: Job, tiles: Iterable[Tile], n_threads: int, merge: Merge) -> Results:
    """Do `Source.map` on this machine's threads."""
    unfinished: dict[int, Any] = {}
    results = thread_map(lambda t: (t.rows, t.last, job(t)), tiles, n_threads)
    for rows, last, result in results:
        if merge and rows[0] in unfinished:
            result = merge(unfinished.pop(rows[0]), result)
        if last:
            yield rows, result
        else:
            unfinished[rows[0]] = result
