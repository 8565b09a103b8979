"""Labels, covariates and pairs: from what the user passes to a design."""

from typing import Any

import numpy as np

from geomstats_shrink._backend import Array, as_float64, take, xp
from geomstats_shrink._data.designs import Design
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.summary import Model
from geomstats_shrink._groups.covariates import covariate_columns


class GroupDesign(Design):
    """Who is in which group, and with which covariates.

    Attributes
    ----------
    labels : tuple
        The labels present, sorted.
    group : ndarray, shape=[n]
        Each sample's position in ``labels``.
    covariates : ndarray, shape=[n, k]
    names : tuple of str
        Names of the k columns.
    pairs : ndarray, shape=[2, n / 2], or None
        For each pair, its sample in the first group and its sample in the second.
    """

    def __init__(
        self, n: int, y: object, covariates: object, pairs: object, partial: bool
    ) -> None:
        """Check the arguments of ``fit``. A partial batch may hold one group only."""
        labels, self.group = check_labels("y", y, n)
        if len(labels) > 2 or (len(labels) < 2 and (pairs is not None or not partial)):
            raise label_error(labels.tolist())
        columns, self.levels = covariate_columns(covariates, n, partial)
        self.labels, self.names = tuple(labels.tolist()), tuple(columns)
        self.covariates = np.array(list(columns.values())).reshape(len(columns), n).T
        self.pairs = None if pairs is None else _match(pairs, self.group)
        self.splittable, self.weights = pairs is None, None
        if pairs is None:
            self.model, self.keys = Model("groups", self.names), self.labels
        else:
            self.model, self.keys = Model("paired", self.names, self.labels), (None,)

    def moments(
        self, z: Array, valid: Array | None, samples: np.ndarray
    ) -> list[Moments]:
        """Summarise covariates and coordinates together, since either may be missing."""
        if self.names:
            covariates = as_float64(self.covariates[samples], z)[:, None]
            shape = (*z.shape[:2], len(self.names))
            z = xp.concatenate([xp.broadcast_to(covariates, shape), z], axis=-1)
        if self.pairs is not None:
            return [Moments.of(*self.units(z, valid))]
        groups = []
        for code in range(len(self.labels)):
            rows = np.flatnonzero(self.group[samples] == code)
            # Select along the middle axis of [q, n, p], which keeps the sites contiguous.
            chosen = xp.moveaxis(take(xp.moveaxis(z, -1, 0), rows, axis=1), 0, -1)
            groups.append(Moments.of(chosen, None if valid is None else valid[rows]))
        return groups

    def own_moments(self) -> list[Moments]:
        """Summarise the covariates alone, as one complete site."""
        n = len(self.group)
        return self.moments(as_float64(np.zeros((n, 1, 1))), None, np.arange(n))

    def units(self, z: Any, valid: Any) -> tuple[Any, Any]:
        """Return the independent units: the samples, or the differences within pairs."""
        if self.pairs is None:
            return z, valid
        first, second = self.pairs
        both = None if valid is None else valid[first] * valid[second]
        return z[second] - z[first], both


def label_error(labels: list[Any]) -> ValueError:
    """Return the error for anything but two group labels."""
    shown = ", ".join(map(repr, labels[:10])) + ", ..." * (len(labels) > 10)
    return ValueError(
        f"The test needs exactly two group labels, but there are {len(labels)}: {shown}. "
        "Pass the samples of the two groups that you want to compare."
    )


def _match(pairs: object, group: np.ndarray) -> np.ndarray:
    names, pair = check_labels("pairs", pairs, len(group))
    counts = np.zeros((2, len(names)), dtype=int)
    np.add.at(counts, (group, pair), 1)
    broken = np.flatnonzero((counts != 1).any(axis=0))
    if len(broken):
        first, second = counts[:, broken[0]]
        raise ValueError(
            f"Each pair needs one sample in each group, but pair "
            f"{names[broken[0]].item()!r} has {first} and {second}. Complete or drop it."
        )
    return np.lexsort((pair, group)).reshape(2, -1)
