"""Labels, covariates and pairs: from what the user passes to a design."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_shrink._backend import Array, as_float64, take, xp
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.summary import Model
from geomstats_shrink._groups.covariates import covariate_columns


@dataclass(frozen=True)
class GroupDesign:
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

    labels: tuple[Any, ...]
    group: np.ndarray
    covariates: np.ndarray
    names: tuple[str, ...]
    pairs: np.ndarray | None

    @classmethod
    def of(
        cls, n: int, y: object, covariates: object, pairs: object, partial: bool
    ) -> "GroupDesign":
        """Check the arguments of ``fit``. A partial batch may hold one group only."""
        labels, group = check_labels("y", y, n)
        if len(labels) > 2 or (len(labels) < 2 and (pairs is not None or not partial)):
            raise label_error(labels.tolist())
        columns = covariate_columns(covariates, n, partial)
        values = np.array(list(columns.values())).reshape(len(columns), n).T
        matched = None if pairs is None else _match(pairs, group)
        return cls(tuple(labels.tolist()), group, values, tuple(columns), matched)

    @property
    def splittable(self) -> bool:
        """Whether a block may hold only some of the samples."""
        return self.pairs is None

    @property
    def model(self) -> Model:
        """What a summary made with this design holds."""
        if self.pairs is None:
            return Model("groups", self.names)
        return Model("paired", self.names, self.labels)

    @property
    def keys(self) -> tuple[Any, ...]:
        """The key in a summary of each set that `moments` returns."""
        return self.labels if self.pairs is None else (None,)

    def moments(self, z: Array, valid: Array, samples: np.ndarray) -> list[Moments]:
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
