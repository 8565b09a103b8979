"""Labels, covariates and pairs: from what the user passes to a design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_shrink._backend import Array, as_float64, is_tensor, take, to_numpy, xp
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.summary import Model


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
        columns = _covariate_columns(covariates, n, partial)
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


def _covariate_columns(covariates: Any, n: int, partial: bool) -> dict[str, np.ndarray]:
    """Return numeric columns by name; text and categorical ones become indicators."""
    if covariates is None:
        return {}
    if isinstance(covariates, Mapping):
        covariates = {
            k: to_numpy(v) if is_tensor(v) else v for k, v in covariates.items()
        }
    table = pd.DataFrame(to_numpy(covariates) if is_tensor(covariates) else covariates)
    if len(table) != n:
        raise ValueError(
            f"covariates must have one row per sample, {n}; got {len(table)}."
        )
    if not table.columns.is_unique:
        raise ValueError(f"Covariate names repeat: {list(table.columns)}. Rename them.")
    columns = {}
    for key, column in table.infer_objects().items():
        name = key if isinstance(key, str) else f"column {key}"
        numeric = pd.api.types.is_numeric_dtype(column)
        missing = column.isna().to_numpy()
        if numeric:
            columns[name] = column.to_numpy(dtype=float, na_value=np.nan)
            missing = ~np.isfinite(columns[name])
        if missing.any():
            raise ValueError(
                f"Covariate {name!r} has no finite value for sample {missing.argmax()}. "
                "Fill it in, or drop that sample."
            )
        if not numeric:
            columns.update(_indicators(name, column, partial))
    return columns


def _indicators(name: str, column: pd.Series, partial: bool) -> dict[str, np.ndarray]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(
            (column if partial else column.cat.remove_unused_categories()).cat.categories
        )
    elif partial:
        raise ValueError(
            f"Covariate {name!r} is text, and one batch need not show all its levels. "
            "Pass pandas.Categorical(values, categories=all_levels), or numbers."
        )
    elif pd.to_numeric(column, errors="coerce").notna().all():
        raise ValueError(
            f"Covariate {name!r} holds numbers stored as text. Convert them to numbers, "
            "or to pandas.Categorical if they are codes."
        )
    else:
        levels = sorted(column.unique(), key=str)
    if len(levels) < 2:
        raise ValueError(
            f"Covariate {name!r} has only one level, {levels[0]!r}. Drop it."
        )
    return {
        f"{name}: {level} vs {levels[0]}": (column == level).to_numpy(dtype=float)
        for level in levels[1:]
    }
