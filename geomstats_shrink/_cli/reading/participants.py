"""From a participants table to the design of the group test."""

from argparse import Namespace
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_shrink._cli.messages import count
from geomstats_shrink._cli.reading.stored import Stored
from geomstats_shrink._errors import warn
from geomstats_shrink.io import _cells as cells
from geomstats_shrink.io._tables import Table, fold, read_table


@dataclass(frozen=True)
class Participants:
    """The rows of a table that are compared.

    Attributes
    ----------
    n_rows : int
        The rows of the whole table.
    positions : list of int
        Which of those are kept.
    paths : list of str
        Their files, unless the subjects come as a stack.
    levels : dict
        The categories of each covariate that is not a number.
    """

    n_rows: int
    positions: list[int]
    paths: list[str]
    labels: np.ndarray
    covariates: pd.DataFrame | None
    pairs: np.ndarray | None
    blocks: np.ndarray | None
    levels: dict[str, list[str]]

    @classmethod
    def read(cls, options: Namespace, stored: Stored | None) -> "Participants":
        """Read the columns that the options name.

        Rows that add to ``stored`` summaries need not show both groups, nor all the
        categories of a covariate.
        """
        covariates = list(dict.fromkeys([*options.covariates, *options.factors]))
        names = [options.images, options.group, options.pairs, options.blocks]
        whole = read_table(options.table, [*filter(None, names), *covariates])
        positions = _kept_rows(whole, options)
        table = whole.take(positions)
        labels = cells.labels(table, options.group, stored.labels if stored else ())
        if len(set(labels)) > 2 or (len(set(labels)) < 2 and not stored):
            raise _label_error(table, options.group, labels)

        columns, levels = {}, {}
        for name in covariates:
            key = fold(name)
            earlier = stored.levels.get(key, []) if stored else []
            factor = earlier or name in options.factors
            columns[key] = None if factor else cells.numbers(table, name)
            if columns[key] is None:
                values = cells.labels(table, name, earlier)
                levels[key] = sorted({*values, *earlier})
                columns[key] = pd.Categorical(values, categories=levels[key])
        pairs, blocks = (
            np.array(cells.labels(table, name)) if name else None
            for name in (options.pairs, options.blocks)
        )
        return cls(
            len(whole.rows),
            positions,
            list(map(str, cells.paths(table, options.images))) if options.images else [],
            np.array(labels),
            pd.DataFrame(columns) if columns else None,
            pairs,
            blocks,
            levels,
        )

    def __str__(self) -> str:
        sizes = sorted(Counter(self.labels.tolist()).items())
        text = f"Groups: {', '.join(f'{label} ({n})' for label, n in sizes)}."
        if self.covariates is None:
            return text
        kinds = (
            f"{name} ({', '.join(self.levels.get(name, ['a number']))})"
            for name in self.covariates
        )
        return f"{text} Covariates: {', '.join(kinds)}."

    def design(self, rows: slice) -> dict[str, Any]:
        """Return the arguments of ``partial_fit`` for some of the subjects."""
        return {
            "y": self.labels[rows],
            "covariates": None if self.covariates is None else self.covariates[rows],
            "pairs": None if self.pairs is None else self.pairs[rows],
        }


def _kept_rows(table: Table, options: Namespace) -> list[int]:
    """Return the positions of the rows in the chosen groups that lack no value."""
    positions = list(range(len(table.rows)))
    if options.levels:
        found = [fold(cell) for cell in table.columns[options.group]]
        for level in options.levels:
            if fold(level) not in found:
                held = ", ".join(
                    map(repr, sorted(set(table.columns[options.group]))[:10])
                )
                raise ValueError(
                    f"No row of {table.name} has {level!r} in column {options.group!r}, "
                    f"which holds {held}."
                )
        positions = [i for i in positions if found[i] in map(fold, options.levels)]
    gaps = {
        i: column
        for i in positions
        for column, values in table.columns.items()
        if cells.is_missing(values[i])
    }
    if gaps and (not options.drop_missing or len(gaps) == len(positions)):
        i, column = next(iter(gaps.items()))
        more = f", nor in {len(gaps) - 1} more rows" * (len(gaps) > 1)
        raise ValueError(
            f"{table.locate(column, i)} has no value ({table.columns[column][i]!r})"
            f"{more}. Fill it in, or pass --drop-missing to leave such rows out."
        )
    if gaps:
        listed = ", ".join(str(table.rows[i]) for i in gaps)
        warn(f"These rows of {table.name} lack a value, and were left out: {listed}.")
    return [i for i in positions if i not in gaps]


def _label_error(table: Table, column: str, labels: list[str]) -> ValueError:
    counts = Counter(labels).most_common()
    listed = ", ".join(
        f"{label!r} ({count(n, 'row')}, from row {table.rows[labels.index(label)]})"
        for label, n in counts[:8]
    )
    fix = "Correct them, or choose two with --levels" if len(counts) > 2 else "Check it"
    return ValueError(
        f"Column {column!r} of {table.name} must hold two labels, but holds "
        f"{len(counts)}: {listed}{', ...' * (len(counts) > 8)}. {fix}."
    )
