"""Family-wise p-values from the distribution of the maximum over sites."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri_exp

from geomstats_shrink._backend import Array
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.stack import Stack
from geomstats_shrink._errors import import_extra
from geomstats_shrink._groups.wilks import PermutedWilks, minus_log_p
from geomstats_shrink._parallel import slices, thread_map
from geomstats_shrink._progress import Progress

# TFCE needs whole maps. This many values of them are held at a time (256 MB).
_MAP_ENTRIES = 2**26


@dataclass(frozen=True)
class Familywise:
    """The observed score of each site, and the greatest score of each relabelling."""

    scores: np.ndarray
    maxima: np.ndarray
    rounding: float

    def pvalues(self) -> np.ndarray:
        """Return the share of relabellings, the observed included, that reach a score."""
        below = np.searchsorted(np.sort(self.maxima), self.scores * (1 - self.rounding))
        return (len(self.maxima) - below) / len(self.maxima)


def max_statistic(
    stack: Stack, sites: Sites, wilks: PermutedWilks, dfd: np.ndarray, show: bool | None
) -> Familywise:
    """Score each site by its parametric p-value, so that unequal ``dfd`` compare."""
    values, classes = np.unique(dfd, return_inverse=True)
    observed, least = np.ones(len(sites)), np.ones((len(values), len(wilks.relabellings)))
    with Progress("Permutations", len(sites), show) as progress:
        job = partial(_least_by_class, wilks, classes)
        for rows, first, found in stack.map_sites(job, sites.index):
            observed[rows] = first
            for code, smallest in found.items():
                np.minimum(least[code], smallest, out=least[code])
            progress.advance(len(rows))
    dfn = len(wilks.psi)
    maxima = minus_log_p(least, dfn, values[:, None]).max(axis=0)
    return Familywise(minus_log_p(observed, dfn, dfd), maxima, 1e-8)


def _least_by_class(
    wilks: PermutedWilks, classes: np.ndarray, z: Array, valid: Array, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Return the block's observed values, and each relabelling's least per class."""
    first, classes = np.ones(len(rows)), classes[rows]
    least = {int(code): np.ones(len(wilks.relabellings)) for code in np.unique(classes)}
    for sites, batch, values in wilks(z, valid):
        if batch.start == 0:
            first[sites] = values[0]
        for code, smallest in least.items():
            among = classes[sites] == code
            part = values if among.all() else values[:, among]
            smallest[batch] = np.minimum(smallest[batch], part.min(axis=1, initial=1))
    return rows, first, least


def max_tfce(
    stack: Stack,
    sites: Sites,
    wilks: PermutedWilks,
    dfd: np.ndarray,
    show: bool | None,
    n_threads: int,
) -> Familywise:
    """Score each site by the threshold-free cluster enhancement of the z scores."""
    grid, count = sites.cropped(), len(wilks.relabellings)
    shape = grid.shape + (1,) * (3 - len(grid.shape))
    transform = import_extra("tfce", "tfce").tfce

    def enhance(heights: np.ndarray) -> np.ndarray:
        volume = np.zeros(shape, dtype=np.float32)
        volume.flat[grid.index] = heights
        enhanced = transform(volume, connectivity=6, E=0.5, H=2.0, two_sided=False)
        return enhanced.flat[grid.index]

    tables = {value: _z_table(len(wilks.psi), value) for value in np.unique(dfd)}
    maxima: list[float] = []
    with Progress("Permutations", count, show) as progress:
        for batch in slices(count, max(1, _MAP_ENTRIES // len(sites))):
            some = replace(wilks, relabellings=wilks.relabellings.take(batch))
            maps = np.empty((len(some.relabellings), len(sites)), dtype=np.float32)
            job = partial(_z_scores, some, dfd, tables)
            for rows, heights in stack.map_sites(job, sites.index):
                maps[:, rows] = heights
            if batch.start == 0:
                observed = enhance(maps[0])
            for enhanced in thread_map(enhance, list(maps), n_threads):
                maxima.append(enhanced.max())
                progress.advance()
    return Familywise(observed.astype(float), np.array(maxima), 1e-5)


def _z_table(dfn: int, dfd: float) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the normal score with the same p-value, or 0 if that is negative."""
    wilks = np.exp(-np.geomspace(40, 1e-3 / dfd, 1500))
    return wilks, np.maximum(-ndtri_exp(-minus_log_p(wilks, dfn, dfd)), 0)


def _z_scores(
    wilks: PermutedWilks,
    dfd: np.ndarray,
    tables: dict[float, tuple[np.ndarray, np.ndarray]],
    z: Array,
    valid: Array,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    heights = np.empty((len(wilks.relabellings), len(rows)), dtype=np.float32)
    for sites, batch, values in wilks(z, valid):
        for value in np.unique(dfd[rows[sites]]):
            among = dfd[rows[sites]] == value
            heights[batch, sites[among]] = np.interp(values[:, among], *tables[value])
    return rows, heights
