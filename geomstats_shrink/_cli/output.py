"""The output folder, which gets all of a run's results or none, and its text files."""

import csv
import hashlib
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from geomstats_shrink import __version__

FORMAT = "geomstats-shrink run"
VERSION = 1
SUMMARY = "summary.json"

_FORMULA_STARTS = ("=", "+", "-", "@")


@contextmanager
def output_folder(name: str, overwrite: bool, demo: bool = False) -> Iterator[Path]:
    """Yield a hidden folder, whose files move to the folder ``name`` on success.

    A ``demo`` may replace an earlier one in which nothing was added or changed.
    """
    folder = Path(name).resolve()
    _check_free(name, folder, overwrite, demo)
    home = next(path for path in (folder, *folder.parents) if path.exists())
    stage = home / f".geomstats-shrink-{secrets.token_hex(4)}"
    draft = stage / "new"
    try:
        draft.mkdir(parents=True)
    except OSError as error:
        raise OSError(f"Cannot write to {name}: {error.strerror}.") from error
    try:
        yield draft
        _check_free(name, folder, overwrite, demo, but=stage)
        if folder.exists():
            _swap_in(draft, folder, stage / "old")
        else:
            folder.parent.mkdir(parents=True, exist_ok=True)
            draft.rename(folder)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def checksums(folder: Path, but: Path | None = None) -> dict[str, str]:
    """Fingerprint all below a folder except its summary. A link never matches a file."""
    return {
        path.relative_to(folder).as_posix(): (
            "link" if path.is_symlink() else hashlib.sha256(path.read_bytes()).hexdigest()
        )
        for path in sorted(folder.rglob("*"))
        if (path.is_symlink() or path.is_file())
        and path != folder / SUMMARY
        and but not in path.parents
    }


def _is_as_a_demo_left_it(folder: Path, but: Path | None) -> bool:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        return summary["command"] == "demo" and summary["sha256"] == checksums(
            folder, but
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


def check_inputs_outside(name: str, inputs: Sequence[str | None]) -> None:
    """Refuse an input that the results would replace, or remove as an earlier result."""
    folder = Path(name).resolve()
    if not folder.is_dir():
        return
    at_risk = [*folder.iterdir(), *(folder / old for old in _earlier_results(folder))]
    entries = {_entry(path) for path in at_risk if os.path.lexists(path)}
    for path in filter(None, inputs):
        if os.path.exists(path) and entries & set(map(_entry, _links(Path(path)))):
            raise ValueError(
                f"The input {path} is in the output folder, where this run could replace "
                "or remove it. Give the results a folder of their own."
            )


def _links(path: Path) -> list[Path]:
    """Follow symbolic links, and list every name on the way to the file."""
    return [path, *(_links(path.parent / path.readlink()) if path.is_symlink() else [])]


def _entry(path: Path) -> tuple[int, ...]:
    """Identify a name in a folder, however its path is spelt."""
    return path.parent.stat().st_dev, path.parent.stat().st_ino, path.lstat().st_ino


def _check_free(
    name: str, folder: Path, overwrite: bool, demo: bool, but: Path | None = None
) -> None:
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{name} is a file. Give the name of a folder.")
    taken = folder.exists() and any(p != but for p in folder.iterdir())
    if taken and not (overwrite or (demo and _is_as_a_demo_left_it(folder, but))):
        raise FileExistsError(
            f"{name} is not empty. Choose another folder, or pass --overwrite."
        )


def _swap_in(draft: Path, folder: Path, attic: Path) -> None:
    """Replace an earlier run's results, keep all other files, and undo on failure."""
    new = _files(draft)
    old = [
        name for name in {*new, *_earlier_results(folder)} if (folder / name).is_file()
    ]
    old.sort(key=lambda name: name == SUMMARY)
    moves = [(folder / name, attic / name) for name in reversed(old)]
    moves += [(draft / name, folder / name) for name in new]
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise


def _files(folder: Path) -> list[str]:
    """List the files below a folder. The summary, which marks a whole run, comes last."""
    paths = (path for path in folder.rglob("*") if not path.is_dir())
    names = (path.relative_to(folder).as_posix() for path in paths)
    return sorted(names, key=lambda name: (name == SUMMARY, name))


def _earlier_results(folder: Path) -> list[str]:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        names = summary["outputs"] if summary["format"] == FORMAT else []
        return [name for name in names if _is_below(folder, name)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _is_below(folder: Path, name: str) -> bool:
    return (folder / name).resolve() == folder / name and not Path(name).is_absolute()


def write_summary(folder: Path, fields: dict[str, Any]) -> None:
    """Write ``summary.json``, which lists all that is in the folder."""
    summary = {"format": FORMAT, "format_version": VERSION, "version": __version__}
    summary |= fields | {"outputs": [*_files(folder), SUMMARY]}
    text = json.dumps(_plain(summary), indent=2, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="ascii")


def _plain(value: Any) -> Any:
    """Convert to strict JSON, in which NaN is null and infinity is "inf"."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_table(
    path: Path, columns: Sequence[str], rows: Sequence[dict[str, Any]]
) -> None:
    """Write a TSV file in which no text can be taken for a formula."""
    _write_rows(path, [columns, *([row[column] for column in columns] for row in rows)])


def write_matrix(path: Path, names: list[str], matrix: np.ndarray) -> None:
    """Write a matrix as a TSV file, with names for its rows and columns."""
    rows = ([name, *row] for name, row in zip(names, matrix, strict=True))
    _write_rows(path, [["region", *names], *rows])


def _write_rows(path: Path, rows: Sequence[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = "".join(c if c.isprintable() else " " for c in value)
        return "'" * text.lstrip().startswith(_FORMULA_STARTS) + text
    if isinstance(value, float | np.floating):
        return "n/a" if np.isnan(value) else f"{value:.6g}"
    return str(value)
