"""The row labels of pandas and xarray inputs. They are compared, but never followed."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from geomstats_shrink._errors import warn


def check_indexes(**arguments: object) -> None:
    """Warn once if arguments with a row per sample label their rows differently."""
    found = [pair for item in arguments.items() for pair in _indexes(*item)]
    for name, index in found[1:]:
        first, expected = found[0]
        if not index.equals(expected):
            warn(
                f"The indexes of {first} and {name} differ. Rows are matched by "
                "position, not by index, so they may belong to different samples. Put "
                "all inputs in the order of X, as with .loc; if they already are, pass "
                ".to_numpy() or give them one index."
            )
            return


def _indexes(name: str, values: Any) -> Iterator[tuple[str, pd.Index]]:
    if isinstance(values, pd.Series | pd.DataFrame):
        yield name, values.index
    elif isinstance(values, Mapping):
        for key, column in values.items():
            yield from _indexes(f"{name}[{key!r}]", as_column(column))
    elif hasattr(values, "indexes") and values.dims and values.dims[0] in values.indexes:
        yield name, values.indexes[values.dims[0]]  # xarray


def as_column(values: Any) -> Any:
    """Return a column of a dict, whose keys are an index if it is a dict too."""
    return pd.Series(values) if isinstance(values, Mapping) else values
