"""From a table's columns of text to labels, numbers and paths."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geomstats_shrink.io._tables import Table, fold

_MISSING = {"", "n/a", "na", "n.a.", "#n/a", "nan", "null", ".", "-", "–", "—", "?"}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:e[+-]?\d{{1,2}})?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or says so."""
    return fold(cell) in _MISSING


def labels(table: Table, column: str, known: Sequence[str] = ()) -> list[str]:
    """Return a column as labels. Those equal but for case or spacing get one spelling.

    That is the spelling in ``known``, or else the commonest.
    """
    spelling = {fold(label): label for label in known}
    for cell, _ in Counter(table.columns[column]).most_common():
        spelling.setdefault(fold(cell), cell)
    return [spelling[fold(cell)] for cell in table.columns[column]]


def numbers(table: Table, column: str, any_unit: bool = True) -> np.ndarray | None:
    """Return a column as numbers, or None if no cell is one.

    With ``any_unit``, a column that reads two ways is accepted if one is 1000 times the
    other throughout.
    """
    cells = table.columns[column]
    point, comma = (np.array([_number(c, mark) for c in cells]) for mark in ".,")
    text = np.isnan(point) & np.isnan(comma)
    if text.all():
        return None
    if text.any():
        odd = int(np.argmax(text if text.mean() <= 0.5 else ~text))
        raise ValueError(
            f"{table.locate(column, odd)} holds {cells[odd]!r}, so the column mixes "
            "numbers and text. Correct it, or name the column in factors= if it holds "
            "categories."
        )
    readings = [values for values in (point, comma) if not np.isnan(values).any()]
    if not readings:
        odd = int(min(np.isnan(point), np.isnan(comma), key=np.sum).argmax())
        raise ValueError(
            f"{table.locate(column, odd)} holds {cells[odd]!r}, so the column mixes "
            "decimal points and decimal commas. Use one kind."
        )
    if len(readings) == 1:
        return readings[0]
    # Every mark is followed by three digits. Only a semicolon casts doubt on a point.
    if table.delimiter != ";" and not any("," in cell for cell in cells):
        return point
    differ = point != comma
    if differ.any() and not (any_unit and differ.all()):
        odd = int(differ.argmax())
        raise ValueError(
            f"{table.locate(column, odd)} holds {cells[odd]!r}, which may be "
            f"{point[odd]:g} or {comma[odd]:g}. Save the column without thousands "
            "separators, or with other than three decimals."
        )
    # The readings are equal, or differ by a common factor, which changes no test.
    return min(readings, key=lambda values: np.abs(values).sum())


def paths(table: Table, column: str) -> list[Path]:
    """Return a column as existing files. Relative paths start at the table's folder."""
    folder, found = Path(table.name).parent, []
    for position, cell in enumerate(table.columns[column]):
        spellings = dict.fromkeys([cell, cell.replace("\\", "/")])
        options = [folder / os.path.expanduser(spelling) for spelling in spellings]
        existing = [path for path in options if os.path.isfile(path)]
        if not existing:
            raise FileNotFoundError(
                f"{table.locate(column, position)}: there is no file {options[-1]}. "
                "Paths are relative to the table's folder."
            )
        found.append(existing[0])
    return found


def _number(cell: str, decimal: str) -> float:
    """Read a cell with this decimal mark; NaN if it is no such number."""
    text = fold(cell).replace("−", "-")
    if not _NUMBER[decimal].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(",", "."))
