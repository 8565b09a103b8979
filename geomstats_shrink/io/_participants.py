"""From a participants table to the design of the group test."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geomstats_shrink._data.summary import Summary
from geomstats_shrink._errors import plural, warn
from geomstats_shrink.io import _cells as cells
from geomstats_shrink.io._atomic import PathLike
from geomstats_shrink.io._tables import Table, fold, read_table


@dataclass(frozen=True, eq=False)
class Participants:
    """The rows of a table that are compared, as `read_participants` returns them."""

    files: list[str]
    """Each row's file, for `open_study`; empty if no column of files was named."""
    y: np.ndarray
    """Each row's group."""
    covariates: pd.DataFrame | None
    """Numbers and categories, under their columns' names in lower case."""
    pairs: np.ndarray | None
    """Each row's pair, if that column was named."""
    blocks: np.ndarray | None
    """Each row's block, if that column was named."""
    kept: np.ndarray
    """For each row of the whole table, whether it is among these."""


def read_participants(
    path: PathLike,
    *,
    group: str,
    images: str | None = None,
    covariates: Sequence[str] = (),
    factors: Sequence[str] = (),
    pairs: str | None = None,
    blocks: str | None = None,
    levels: Sequence[str] | None = None,
    drop_missing: bool = False,
    like: Summary | None = None,
) -> Participants:
    """Read the design of a group test from a table with one row per scan.

    The table may be as a spreadsheet saves it: any common delimiter, encoding and decimal
    mark. A cell that is missing or can be read in two ways is refused by row and column.

    Parameters
    ----------
    path : str or path
        A CSV or TSV file.
    group : str
        The column that holds the two groups or conditions.
    images : str, optional
        The column of files. Their paths are relative to the table.
    covariates : sequence of str
        Columns to adjust for. One that holds text is a factor.
    factors : sequence of str
        More such columns, whose numbers are codes.
    pairs, blocks : str, optional
        The columns for the arguments of `TweedieGroupTest.fit` with those names.
    levels : sequence of str, optional
        The two groups to keep, if the column has more.
    drop_missing : bool
        Leave out the rows that lack a value, with a warning, instead of refusing them.
    like : Summary, optional
        That of an earlier part of the study, whose labels and categories are then used.
        The table need not show both groups, nor every category.

    Returns
    -------
    Participants
    """
    adjusted = list(dict.fromkeys([*_names(covariates), *_names(factors)]))
    whole = read_table(path, [*filter(None, [images, group, pairs, blocks]), *adjusted])
    positions = _kept_rows(whole, group, levels, drop_missing)
    table = whole.take(positions)
    y = cells.labels(table, group, list(map(str, like.group_sizes)) if like else ())
    if len(set(y)) > 2 or (len(set(y)) < 2 and not like):
        raise _label_error(table, group, y)

    columns = {}
    for name in adjusted:
        key = fold(name)
        earlier = like._frame.get("levels", {}).get(key, []) if like else []
        is_factor = earlier or name in _names(factors)
        columns[key] = None if is_factor else cells.numbers(table, name)
        if columns[key] is None:
            values = cells.labels(table, name, earlier)
            columns[key] = pd.Categorical(values, sorted({*values, *earlier}))
    return Participants(
        list(map(str, cells.paths(table, images))) if images else [],
        np.array(y),
        pd.DataFrame(columns) if columns else None,
        np.array(cells.labels(table, pairs)) if pairs else None,
        np.array(cells.labels(table, blocks)) if blocks else None,
        np.isin(np.arange(len(whole.rows)), positions),
    )


def _names(columns: Sequence[str]) -> Sequence[str]:
    return [columns] if isinstance(columns, str) else columns


def _kept_rows(
    table: Table, group: str, levels: Sequence[str] | None, drop_missing: bool
) -> list[int]:
    """Return the positions of the rows in the chosen groups that lack no value."""
    positions = list(range(len(table.rows)))
    if levels:
        found = [fold(cell) for cell in table.columns[group]]
        for level in levels:
            if fold(level) not in found:
                held = ", ".join(map(repr, sorted(set(table.columns[group]))[:10]))
                raise ValueError(
                    f"No row of {table.name} has {level!r} in column {group!r}, "
                    f"which holds {held}."
                )
        positions = [i for i in positions if found[i] in map(fold, levels)]
    gaps = {
        i: column
        for i in positions
        for column, values in table.columns.items()
        if cells.is_missing(values[i])
    }
    if gaps and (not drop_missing or len(gaps) == len(positions)):
        i, column = next(iter(gaps.items()))
        more = f", nor in {len(gaps) - 1} more rows" * (len(gaps) > 1)
        raise ValueError(
            f"{table.locate(column, i)} has no value ({table.columns[column][i]!r})"
            f"{more}. Fill it in, or pass drop_missing=True to leave such rows out."
        )
    if gaps:
        listed = ", ".join(str(table.rows[i]) for i in gaps)
        warn(f"These rows of {table.name} lack a value, and were left out: {listed}.")
    return [i for i in positions if i not in gaps]


def _label_error(table: Table, column: str, labels: list[str]) -> ValueError:
    counts = Counter(labels).most_common()
    listed = ", ".join(
        f"{name!r} ({plural(n, 'row')}, from row {table.rows[labels.index(name)]})"
        for name, n in counts[:8]
    )
    fix = "Correct them, or choose two with levels=" if len(counts) > 2 else "Check it"
    return ValueError(
        f"Column {column!r} of {table.name} must hold two labels, but holds "
        f"{len(counts)}: {listed}{', ...' * (len(counts) > 8)}. {fix}."
    )
