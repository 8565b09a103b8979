"""The commonest tile, Log-Euclidean means of 2 x 2 or 3 x 3, without its coordinates.

One compiled kernel summarises the matrices that need no closer look. The few others go
through the `Encoder` and the design as always, and are merged in.
"""

import numpy as np

from geomstats_shrink._backend import Array, as_float64, to_numpy, tracks_gradient
from geomstats_shrink._data.designs import Design, Pooled
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.regions import RunSums, run_of
from geomstats_shrink._data.validity import Encoder, Faults, unmasked
from geomstats_shrink._kernels import arrays
from geomstats_shrink._kernels.choice import loops_in_use
from geomstats_shrink._linalg.logexp import CLOSED_FORM_LIMITS
from geomstats_shrink.charts._log_euclidean import LogEuclideanChart


def in_one_pass(
    encoder: Encoder,
    design: Design,
    n_sites: int | None,
    block: Array,
    samples: np.ndarray,
    rows: np.ndarray,
) -> tuple[list[Moments], Faults, list[RunSums]] | None:
    """Reduce a tile as the engine would, or return None if the kernel cannot."""
    chart = encoder.chart
    if not (loops_in_use() and n_sites and isinstance(design, Pooled)):
        return None
    if (
        type(chart) is not LogEuclideanChart
        or chart.n > 3
        or tracks_gradient(design.weights)
    ):
        return None
    members = np.concatenate([np.ones((1, len(samples))), design.batches(samples)])
    if design.weights is not None:
        members *= to_numpy(design.weights)[samples]
    run = run_of(rows, n_sites, chart.dim)
    found = arrays.log_moments(
        unmasked(block)[0], CLOSED_FORM_LIMITS, members, run - run[0]
    )
    if not found:
        return None
    sets, totals, sound = found
    moments = [Moments(*fields) for fields in sets]
    sums = [RunSums(samples, np.arange(run[0], run[-1] + 1), totals)]
    if sound.all():
        return moments, Faults(), sums

    j, i = np.divmod(np.flatnonzero(~sound), len(rows))
    z, valid, codes = encoder(block[j, i][None])
    faults = Faults() if codes is None else Faults.of(codes, samples[j][None], rows[i])
    usable = np.arange(len(j)) if valid is None else np.flatnonzero(to_numpy(valid))
    if len(usable):
        sites, column = np.unique(i[usable], return_inverse=True)
        table = np.zeros((len(samples), len(sites), chart.dim + 1))
        table[j[usable], column] = np.c_[to_numpy(z)[0, usable], np.ones(len(usable))]
        z, valid = as_float64(table[..., :-1]), as_float64(table[..., -1])
        pairs = zip(moments, design.moments(z, valid, samples), strict=True)
        moments = [
            ours.place(sites, ours.take(sites).merge(more)) for ours, more in pairs
        ]
        sums.append(RunSums.of(z, valid, samples, rows[sites], n_sites))
    return moments, faults, sums
