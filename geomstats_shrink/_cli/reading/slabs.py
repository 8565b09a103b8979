"""Summarising unpacked images a slab of sites at a time, with all their subjects.

Batches of subjects would each be summarised at every site and then merged. On a large
grid that takes half as long again, and twice the memory.
"""

import ctypes
import platform
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from geomstats_shrink._backend import Array
from geomstats_shrink._cli.reading.feed import Feed, read_batch
from geomstats_shrink._data.stack import ArrayStack, Design, Reduction
from geomstats_shrink._data.validity import Encoder
from geomstats_shrink._estimator import SummaryEstimator
from geomstats_shrink._parallel import slices, thread_map
from geomstats_shrink._progress import Progress
from geomstats_shrink.charts import Chart

_SLAB_TENSORS = 800_000
_LEAST_SITES = 2048


@dataclass(frozen=True)
class Slabs:
    """Stands for the array ``[n, p, 3, 3]`` of a feed whose sites are a list."""

    feed: Feed
    encoder: Any = None

    @classmethod
    def split(cls, feed: Feed) -> tuple["Slabs | None", Feed]:
        """Take the leading subjects that are unpacked, and leave the rest in the feed."""
        ready = list(takewhile(lambda s: getattr(s, "unpacked", None), feed.subjects))
        rest = replace(feed, subjects=feed.subjects[len(ready) :])
        return cls(replace(feed, subjects=ready)) if ready else None, rest

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of that array."""
        return len(self.feed.subjects), len(self.feed.packing.grid), 3, 3

    def reduce(self, design: Design, sites: np.ndarray) -> Reduction:
        """Summarise all subjects at these sites, as a `Stack` does."""
        feed, parts = self.feed, []

        def work(slab: slice) -> Reduction:
            sources = feed.packing.grid.index[sites[slab]]
            X = read_batch(sources, 3, feed.dtype, feed.policy, 1, feed.subjects)
            stack = ArrayStack(X, self.encoder, 1, site_numbers=sites[slab])
            return stack.reduce(design, np.arange(len(sources)))

        slabs = slices(len(sites), max(_SLAB_TENSORS // len(feed.subjects), _LEAST_SITES))
        with Progress("Fitting", len(slabs), feed.progress) as bar:
            for part in thread_map(work, slabs, feed.workers.n_threads):
                parts.append(part)
                bar.advance()
        whole = Reduction.concatenate(parts)
        parts.clear()
        if platform.libc_ver()[0] == "glibc":  # which would keep the parts' memory
            ctypes.CDLL(None).malloc_trim(0)
        return whole


class _TakesSlabs(SummaryEstimator):
    def _check_input(self, X: object) -> tuple[Array, str]:
        return (X, X.feed.dtype) if isinstance(X, Slabs) else super()._check_input(X)

    def _stack(self, X: Array, chart: Chart, dtype: str) -> Any:
        if isinstance(X, Slabs):
            return replace(X, encoder=Encoder(chart, self.on_invalid, dtype))
        return super()._stack(X, chart, dtype)


def taking_slabs(estimator: type) -> type:
    """Return a subclass of a mean estimator that also takes `Slabs` as X."""
    return type(estimator.__name__, (_TakesSlabs, estimator), {})
