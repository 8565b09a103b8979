"""Labels, predictors, covariates and pairs: from what the user passes to a design."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from geomstats_shrink._backend import Array, as_float64, take, xp
from geomstats_shrink._data.designs import Design
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.summary import Model
from geomstats_shrink._groups.covariates import covariate_columns, predictor_column
from geomstats_shrink._groups.joint import joint_moments

MAX_GROUPS = 100


class LinearDesign(Design):
    """The variables that go with each sample, and which of them are tested.

    Attributes
    ----------
    columns : ndarray, shape=[n, model.n_columns]
        The covariates, then any predictor.
    what, name : str
        For messages: what a block must hold, and the predictor's name.
    """

    columns: np.ndarray
    what: str
    name = "The predictor"
    splittable, weights = True, None

    def own_moments(self) -> Sequence[Moments]:
        """Summarise the columns alone, as one complete site."""
        n = len(self.columns)
        return self.moments(as_float64(np.zeros((n, 1, 1))), None, np.arange(n))

    def units(self, z: Any, valid: Any) -> tuple[Any, Any]:
        """Return the independent units, which are the samples unless they are paired."""
        return z, valid

    @abstractmethod
    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nuisance columns and the tested ones, with a row for each unit."""

    def _read_covariates(
        self, covariates: object, n: int, partial: bool
    ) -> tuple[str, ...]:
        columns, self.levels = covariate_columns(covariates, n, partial)
        self.columns = np.array(list(columns.values())).reshape(len(columns), n).T
        return tuple(columns)

    def _centred(self) -> np.ndarray:
        """Return the intercept, then the columns less their means."""
        return np.c_[np.ones(len(self.columns)), self.columns - self.columns.mean(axis=0)]


class GroupDesign(LinearDesign):
    """Independent groups. A ``partial`` batch need not hold them all."""

    def __init__(self, n: int, y: object, covariates: object, partial: bool) -> None:
        labels, self.group = check_labels("y", y, n)
        self.keys = tuple(labels.tolist())
        sizes = dict(zip(self.keys, np.bincount(self.group).tolist(), strict=True))
        if not partial or len(sizes) > MAX_GROUPS:
            check_groups(sizes)
        self.what = "both groups" if len(sizes) == 2 else "two groups"
        self.model = Model("groups", self._read_covariates(covariates, n, partial))

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Test an indicator for each group but the first."""
        return self._centred(), np.eye(len(self.keys))[self.group, 1:]

    def moments(
        self, z: Array, valid: Array | None, samples: np.ndarray
    ) -> list[Moments]:
        """Summarise each group."""
        groups = []
        for code in range(len(self.keys)):
            rows = np.flatnonzero(self.group[samples] == code)
            # Select along the middle axis of [q, n, p], which keeps the sites contiguous.
            chosen = xp.moveaxis(take(xp.moveaxis(z, -1, 0), rows, axis=1), 0, -1)
            present = None if valid is None else valid[rows]
            groups.append(joint_moments(self.columns[samples[rows]], chosen, present))
        return groups


class PairedDesign(LinearDesign):
    """Two conditions. ``pairs`` ``[2, n / 2]`` has each pair's sample in either."""

    keys, splittable = (None, "midpoints"), False

    def __init__(
        self, n: int, y: object, covariates: object, pairs: object, partial: bool
    ) -> None:
        labels, condition = check_labels("y", y, n)
        if len(labels) != 2:
            raise ValueError(
                f"pairs need exactly two labels; there are {_listed(labels.tolist())}. "
                "For more conditions, give the subject as a categorical covariate, and "
                "as blocks if you permute."
            )
        names = self._read_covariates(covariates, n, partial)
        self.model = Model("paired", names, tuple(labels.tolist()))
        self.pairs = _match(pairs, condition)

    def units(self, z: Any, valid: Any) -> tuple[Any, Any]:
        """Return the differences within pairs."""
        first, second = self.pairs
        both = None if valid is None else valid[first] * valid[second]
        return z[second] - z[first], both

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Test the intercept of the differences."""
        return self.units(self.columns, None)[0], np.ones((self.pairs.shape[1], 1))

    def moments(
        self, z: Array, valid: Array | None, samples: np.ndarray
    ) -> list[Moments]:
        """Summarise the differences and the midpoints of whole pairs."""
        differences, both = self.units(z, valid)
        midpoints = (self.columns[self.pairs].mean(axis=0), z[self.pairs].mean(0), both)
        return [
            joint_moments(self.matrices()[0], differences, both),
            joint_moments(*midpoints, trace_only=True),
        ]


class RegressionDesign(LinearDesign):
    """A continuous predictor."""

    keys, what = (None,), "two values of the predictor"

    def __init__(self, n: int, y: object, covariates: object, partial: bool) -> None:
        self.name, predictor = predictor_column(y, n)
        self.model = Model("regression", self._read_covariates(covariates, n, partial))
        self.columns = np.c_[self.columns, predictor]

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Test the last column."""
        columns = self._centred()
        return columns[:, :-1], columns[:, -1:]

    def moments(
        self, z: Array, valid: Array | None, samples: np.ndarray
    ) -> list[Moments]:
        """Summarise all the samples together."""
        return [joint_moments(self.columns[samples], z, valid)]


def check_groups(sizes: dict[Any, int]) -> None:
    """Refuse too few labels or too many, and among three or more, one with one sample."""
    lone = [label for label, size in sizes.items() if size == 1]
    regression = "If y is continuous, use TweedieRegressionTest."
    if len(sizes) < 2:
        raise ValueError(
            f"The test needs two group labels or more, but there are {_listed(sizes)}. "
            "Add the samples of another group."
        )
    if len(sizes) > MAX_GROUPS:
        raise ValueError(
            f"The test takes up to {MAX_GROUPS} group labels, but there are "
            f"{_listed(sizes)}. {regression}"
        )
    if lone and len(sizes) > 2:
        raise ValueError(
            f"Group {lone[0]!r} has only one sample. The labels are {_listed(sizes)}. "
            + (regression if len(lone) > 2 else "Correct its label, or drop that sample.")
        )


def _listed(labels: Any) -> str:
    shown = ", ".join(map(repr, list(labels)[:10])) + ", ..." * (len(labels) > 10)
    return f"{len(labels)}: {shown}"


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
