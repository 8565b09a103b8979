"""Tables as spreadsheets save them: from bytes to named columns of text."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from geomstats_shrink._errors import warn
from geomstats_shrink.io._atomic import PathLike

MAX_TEXT = 2**26
_DELIMITERS = "\t;,|"
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_HEADER_WITHIN = 30

_Row = tuple[int, list[str]]


def fold(text: str) -> str:
    """Return what is left of a name once case and spacing are ignored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@dataclass(frozen=True)
class Table:
    """Some columns of a table, as text without surrounding spaces.

    ``rows`` holds the number of each row as a spreadsheet shows it.
    """

    name: str
    delimiter: str
    rows: list[int]
    columns: dict[str, list[str]]

    def take(self, kept: Sequence[int]) -> "Table":
        """Keep the rows at these positions."""
        columns = {key: [cells[i] for i in kept] for key, cells in self.columns.items()}
        return Table(self.name, self.delimiter, [self.rows[i] for i in kept], columns)

    def locate(self, column: str, position: int) -> str:
        """Name a cell, for a message."""
        return f"{self.name}, row {self.rows[position]}, column {column!r}"


def read_table(path: PathLike, columns: Sequence[str]) -> Table:
    """Read these columns. The header is the first row that names them all."""
    name = os.fspath(path)
    text = read_text(path)
    delimiter, (_, header), body = _split(name, text, columns)
    keys = [_key(cell) for cell in header]
    places = {}
    for column in columns:
        matches = [i for i, key in enumerate(keys) if key == _key(column)]
        if len(matches) > 1:
            raise ValueError(
                f"{name} has {len(matches)} columns named {column!r}. Rename all but one."
            )
        if not matches:
            raise ValueError(
                f"{name} has no column {column!r}. Its columns are "
                f"{', '.join(repr(cell[:40]) for cell in header[:40] if cell)}."
            )
        places[column] = matches[0]
    if not body:
        raise ValueError(f"{name} has no rows below its header.")
    width = max(i for i, cell in enumerate(header) if cell) + 1
    for number, cells in body:
        if any(cells[len(header) :]) or (delimiter == "," and any(cells[width:])):
            raise ValueError(
                f"{name}, row {number} has more cells than the header has names. Name "
                f"every column, and put quotes around any cell that holds {delimiter!r}."
            )
    found = {
        column: [cells[place] if place < len(cells) else "" for _, cells in body]
        for column, place in places.items()
    }
    return Table(name, delimiter, [number for number, _ in body], found)


def read_text(path: PathLike) -> str:
    """Return a file's text, in whichever common encoding it is."""
    if (size := os.path.getsize(path)) > MAX_TEXT:
        raise ValueError(
            f"{path} has {size:,} bytes, and the limit for a table is {MAX_TEXT:,}. "
            "Check the name; save large arrays as .npy."
        )
    return _decode(os.fspath(path), Path(path).read_bytes()).translate(_INVISIBLE)


def _key(header: str) -> str:
    return re.sub(r"[ _-]+", " ", fold(header))


def _decode(name: str, raw: bytes) -> str:
    if raw.startswith(_NOT_TEXT):
        raise ValueError(f"{name} is a workbook or an archive. Save it as CSV or TSV.")
    encoding = next((code for mark, code in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(attempt)
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            break
        if attempt == "cp1252":
            warn(f"{name} is not UTF-8, so it was read as Windows-1252.")
        return text
    raise ValueError(f"{name} is not text in a known encoding. Save it as UTF-8.")


def _split(name: str, text: str, columns: Sequence[str]) -> tuple[str, _Row, list[_Row]]:
    """Return the delimiter, header and body under which most of the columns appear."""
    wanted, candidates = {_key(column) for column in columns}, []
    for delimiter in _DELIMITERS:
        rows = _rows(name, text, delimiter)
        for place, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
            named = len(wanted & set(map(_key, cells)))
            rank = named, sum(map(bool, cells)), -place
            candidates.append((rank, delimiter, place, rows))
    if not candidates:
        raise ValueError(f"{name} is empty.")
    _, delimiter, place, rows = max(candidates, key=lambda candidate: candidate[0])
    return delimiter, rows[place], rows[place + 1 :]


def _rows(name: str, text: str, delimiter: str) -> list[_Row]:
    """Return the rows that are not blank, with their numbers."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [[cell.strip() for cell in cells] for cells in reader]
    except csv.Error as error:
        raise ValueError(
            f"{name} cannot be read as a table at line {reader.line_num} ({error}). "
            "Look for an unclosed quote."
        ) from error
    return [(number, cells) for number, cells in enumerate(rows, 1) if any(cells)]
