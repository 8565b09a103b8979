"""Family-wise p-values from the distribution of the maximum over sites."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from geomstats_shrink._backend import Array
from geomstats_shrink._groups.laws import Law
from geomstats_shrink._groups.wilks import PermutedWilks
from geomstats_shrink._progress import progress_bar

# Values of Wilks' lambda this close are ties, as for a labelling and its mirror image.
_ROUNDING = 1e-11

MapSites = Callable[[Callable[..., Any]], Iterator[tuple[np.ndarray, Any]]]
"""The engine's ``map_sites``, on the sites that are tested."""


@dataclass(frozen=True)
class Familywise:
    """The observed score of each site, and the greatest score of each relabelling.

    The scores are lowered by their rounding error, so that a tie counts as reaching them.
    """

    scores: np.ndarray
    maxima: np.ndarray
    enhanced: np.ndarray | None = None

    def pvalues(self) -> np.ndarray:
        """Return the share of relabellings, the observed included, that reach a score."""
        below = np.searchsorted(np.sort(self.maxima), self.scores)
        return (len(self.maxima) - below) / len(self.maxima)


def max_statistic(
    map_sites: MapSites, wilks: PermutedWilks, law: Law, show: bool | None
) -> Familywise:
    """Score each site by its parametric p-value, so that unequal laws compare."""
    laws, classes = law.classes()
    observed, least = np.ones(len(classes)), np.ones((len(laws), len(wilks.relabellings)))
    with progress_bar("Permutations", len(classes), show) as bar:
        for rows, (first, found) in map_sites(partial(_least_by_class, wilks, classes)):
            observed[rows] = first
            for code, smallest in found.items():
                np.minimum(least[code], smallest, out=least[code])
            bar.update(len(rows))
    maxima = np.max(list(map(Law.minus_log_p, laws, least)), axis=0)
    return Familywise(law.minus_log_p(observed + _ROUNDING), maxima)


def _least_by_class(
    wilks: PermutedWilks,
    classes: np.ndarray,
    z: Array,
    valid: Array | None,
    rows: np.ndarray,
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return the tile's observed values, and each relabelling's least per class."""
    first, classes = np.ones(len(rows)), classes[rows]
    least = {int(code): np.ones(len(wilks.relabellings)) for code in np.unique(classes)}
    for sites, batch, values in wilks(z, valid, rows, classes):
        if batch.start == 0:
            first[sites] = values[0]
        for code, smallest in least.items():
            among = classes[sites] == code
            part = values if among.all() else values[:, among]
            smallest[batch] = np.minimum(smallest[batch], part.min(axis=1, initial=1))
    return first, least
