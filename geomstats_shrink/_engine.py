"""The one way from matrices to a summary, for every source and every estimator.

A source hands over tiles. Each is checked, mapped to the chart's coordinates and reduced
to moments, and the moments of all tiles are put together as a `Summary`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from geomstats_shrink._backend import (
    IS_TORCH,
    Array,
    as_float64,
    to_float,
    to_numpy,
    tracks_gradient,
)
from geomstats_shrink._data.designs import Design, Pooled
from geomstats_shrink._data.grand_mean import chart_at_grand_mean
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Fingerprint, Summary
from geomstats_shrink._data.validity import Encoder, Fault, Faults
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._sources.base import Source, Tile
from geomstats_shrink.charts import Chart, get_chart
from geomstats_shrink.charts._registry import verified

R = TypeVar("R")

# Up to this many coordinates of means, the moments of all tiles are gathered before they
# are joined, so that the joined ones never add to the tiles' working memory. Beyond it
# they are written into place as they come, so that they are never held twice.
_GATHERED = 2**19

Params = SimpleNamespace
"""A copy of an estimator's parameters, taken when it is fitted."""


def summarize(
    source: Source,
    sites: Sites,
    design: Design,
    params: Params,
    earlier: Summary | None = None,
    streamed: bool = False,
) -> tuple[Summary, Chart]:
    """Return the summary of a source, added to an ``earlier`` one, and its chart."""
    if params.chart == "tangent" and not streamed:
        pooled = partial(_reduce, source, sites, Pooled(design.weights), params)
        chart = chart_at_grand_mean(params.space, lambda at: pooled(at).moments[0])
    else:
        chart = fixed_chart(params)
    reduction = _reduce(source, sites, design, params, chart)
    if source.nan_is_missing:
        reduction.faults.found.pop(Fault.NOT_FINITE, None)
    reduction.faults.enforce(
        params.on_invalid, lambda sample, row: source.locate(sample, sites.index[row])
    )

    n_samples, total = source.shape[0], float(source.shape[0])
    if design.weights is not None:
        weights = as_float64(design.weights, reduction.moments[0].mean)
        n_samples = int(np.count_nonzero(to_numpy(weights)))
        total = weights.sum() if tracks_gradient(weights) else to_float(weights.sum())
    summary = Summary(
        sites,
        Fingerprint.of(params.space, chart),
        design.model,
        dict(zip(design.keys, reduction.moments, strict=False)),
        source.dtype,
        n_samples,
        total,
        source.frame() | ({"levels": design.levels} if design.levels else {}),
        tuple(reduction.moments[len(design.keys) :]),
    )
    return earlier.merge(summary) if earlier else summary, chart


def map_sites(
    source: Source,
    sites: Sites,
    chart: Chart,
    params: Params,
    function: Callable[[Array, Array | None, np.ndarray], R],
) -> Iterator[tuple[np.ndarray, R]]:
    """Yield ``rows`` and ``function(z, valid, rows)`` for tiles that hold all samples.

    ``z`` and ``valid`` are as `Encoder` gives them, and ``rows`` are places in ``sites``.
    """
    job = partial(_apply, Encoder(chart, params.on_invalid, source.dtype), function)
    return source.map(job, sites.index, thread_count(params.n_jobs), None)


def fixed_chart(params: Params) -> Chart:
    """Return the chart, which must not depend on the data."""
    if params.chart is None:
        return get_chart(params.space)
    if isinstance(params.chart, Chart):
        return verified(params.chart, params.space)
    if params.chart != "tangent":
        raise ValueError(
            f"chart must be None, 'tangent' or a Chart instance; got {params.chart!r}."
        )
    raise ValueError(
        "chart='tangent' cannot be combined with partial_fit or fit_summary, because "
        "it moves with the data. Pass chart=TangentChart(space, base_point)."
    )


@dataclass(frozen=True)
class _Reduction:
    """The moments of some samples at some sites, and the faults met on the way."""

    moments: Sequence[Moments]
    faults: Faults

    def merge(self, other: "_Reduction") -> "_Reduction":
        """Pool with other samples at the same sites."""
        moments = list(map(Moments.merge, self.moments, other.moments))
        return _Reduction(moments, self.faults + other.faults)

    def __reduce__(self) -> tuple[Any, ...]:
        # It travels as numpy arrays, so Dask's workers may run either backend.
        return _arrived, ([m.map(to_numpy) for m in self.moments], self.faults)


def _arrived(moments: Sequence[Moments], faults: Faults) -> _Reduction:
    return _Reduction([m.map(as_float64) for m in moments], faults)


def _reduce(
    source: Source, sites: Sites, design: Design, params: Params, chart: Chart
) -> _Reduction:
    job = partial(_reduce_tile, Encoder(chart, params.on_invalid, source.dtype), design)
    # torch spreads elementwise work over its own threads, but not eigh.
    serial = IS_TORCH and (chart.n <= 3 or source.tracks_gradient)
    n_threads = 1 if serial else thread_count(params.n_jobs)
    merge = _Reduction.merge if design.splittable else None
    parts = source.map(job, sites.index, n_threads, merge)
    whole: list[Moments] = []
    faults = Faults()
    for rows, part in list(parts) if len(sites) * chart.dim < _GATHERED else parts:
        faults += part.faults
        if whole:
            whole = [a.place(rows, b) for a, b in zip(whole, part.moments, strict=True)]
        else:
            whole = [moments.spread(rows, len(sites)) for moments in part.moments]
    return _Reduction(whole, faults)


def _reduce_tile(encoder: Encoder, design: Design, tile: Tile) -> _Reduction:
    z, valid, codes = encoder(tile.load())
    faults = Faults() if codes is None else Faults.of(codes, tile.samples, tile.rows)
    return _Reduction(design.moments(z, valid, tile.samples), faults)


def _apply(encoder: Encoder, function: Callable[..., R], tile: Tile) -> R:
    z, valid, _ = encoder(tile.load())
    return function(z, valid, tile.rows)
