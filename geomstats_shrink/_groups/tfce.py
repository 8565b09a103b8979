"""Family-wise p-values from the maximum of the cluster-enhanced map."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri_exp

from geomstats_shrink._backend import Array
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._errors import import_extra
from geomstats_shrink._groups.familywise import Familywise, MapSites
from geomstats_shrink._groups.laws import Law
from geomstats_shrink._groups.wilks import PermutedWilks
from geomstats_shrink._parallel import slices, thread_map
from geomstats_shrink._progress import progress_bar

# TFCE needs whole maps. This many values of them are held at a time (256 MB).
_MAP_ENTRIES = 2**26
# The maps are in single precision, so scores this close are ties.
_ROUNDING = 1e-5


def max_tfce(
    map_sites: MapSites,
    wilks: PermutedWilks,
    law: Law,
    show: bool | None,
    sites: Sites,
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

    laws, classes = law.classes()
    tables = list(map(_z_table, laws))
    maxima: list[float] = []
    with progress_bar("Permutations", count, show) as bar:
        for batch in slices(count, max(1, _MAP_ENTRIES // len(sites))):
            some = replace(wilks, relabellings=wilks.relabellings.take(batch))
            maps = np.empty((len(some.relabellings), len(sites)), dtype=np.float32)
            for rows, heights in map_sites(partial(_z_scores, some, classes, tables)):
                maps[:, rows] = heights
            if batch.start == 0:
                observed = enhance(maps[0]).astype(float)
            for enhanced in thread_map(enhance, maps, n_threads):
                maxima.append(enhanced.max())
                bar.update()
    return Familywise(observed * (1 - _ROUNDING), np.array(maxima), observed)


def _z_table(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the normal score with the same p-value, or 0 if that is negative."""
    wilks = np.exp(-np.geomspace(40 * min(law.h, law.q, 15), 1e-3 / law.m, 1500))
    return wilks, np.maximum(-ndtri_exp(-law.minus_log_p(wilks)), 0)


def _z_scores(
    wilks: PermutedWilks,
    classes: np.ndarray,
    tables: list[tuple[np.ndarray, np.ndarray]],
    z: Array,
    valid: Array | None,
    rows: np.ndarray,
) -> np.ndarray:
    heights = np.empty((len(wilks.relabellings), len(rows)), dtype=np.float32)
    for sites, batch, values in wilks(z, valid, rows):
        for code in np.unique(classes[rows[sites]]):
            among = classes[rows[sites]] == code
            heights[batch, sites[among]] = np.interp(values[:, among], *tables[code])
    return heights
