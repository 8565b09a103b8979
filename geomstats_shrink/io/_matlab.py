"""Arrays and the names of their regions in MATLAB files, read by scipy."""

import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import io

from geomstats_shrink._errors import describe_shape
from geomstats_shrink.io._arrays import HeldArray, Shape, choose
from geomstats_shrink.io._atomic import PathLike
from geomstats_shrink.io._images.storage import MAX_EXPANSION

_MOST_VALUES = 2**28


def open_matlab(
    path: PathLike, key: str | None, fits: Callable[[Shape], bool]
) -> list[HeldArray]:
    """Read one array, or the arrays in a cell array, which are then a subject each."""
    name = os.fspath(path)
    listed = _call(name, io.whosmat)
    most = min(MAX_EXPANSION * os.path.getsize(name), _MOST_VALUES)
    for variable, shape, kind in listed:
        if kind != "sparse" and not 0 <= math.prod(shape) <= most:
            raise ValueError(
                f"{name} is damaged or too large: {variable!r} claims "
                f"{describe_shape(shape)} values. The limit is {_MOST_VALUES:,}."
            )
    wanted = [variable for variable, _, kind in listed if kind != "sparse"]
    variables = _flatten(_call(name, io.loadmat, variable_names=wanted))
    texts = {k: _as_names(v) for k, v in variables.items()}
    arrays = {k: parts for k, v in variables.items() if (parts := _as_arrays(v))}
    shapes = {
        k: parts[0].shape if len(parts) == 1 else (len(parts), *parts[0].shape)
        for k, parts in arrays.items()
    }
    large = {k: shape for k, shape in shapes.items() if k == key or min(shape) > 1}
    parts = arrays[choose(name, large, key, fits)]
    # Subjects have names too, so they count only if they fit the sides of a matrix.
    shape = parts[0].shape
    sides = {n for n in shape if shape.count(n) > 1} or {shape[-1]}
    lists = [names for names in texts.values() if names and len(names) in sides]
    names = lists[0] if len(lists) == 1 else None
    if len(parts) == 1:
        return [HeldArray(name, parts[0], None, names)]
    return [HeldArray(f"{name}[{k}]", part, None, names) for k, part in enumerate(parts)]


def _call(name: str, function: Callable[..., Any], **options: Any) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return function(name, appendmat=False, **options)
    except NotImplementedError as error:
        raise ValueError(
            f"{name} is in MATLAB's version 7.3. Save it again with the option -v7."
        ) from error
    except PermissionError:
        raise
    except Exception as error:  # scipy raises many kinds
        raise ValueError(
            f"{name} is truncated, damaged or not a MATLAB file. Copy it again."
        ) from error


def _flatten(variables: dict[str, Any]) -> dict[str, np.ndarray]:
    """List the variables, and the fields of a lone struct as ``struct.field``."""
    found = {}
    for name, value in variables.items():
        if not isinstance(value, np.ndarray):
            continue
        if not value.dtype.names:
            found[name] = value
        elif value.size == 1:
            fields = {f"{name}.{k}": value.flat[0][k] for k in value.dtype.names}
            found |= _flatten(fields)
    return found


def _as_names(value: np.ndarray) -> list[str] | None:
    parts = [np.asarray(part) for part in value.flat] if value.dtype.kind in "UO" else []
    if parts and all(part.dtype.kind == "U" and part.size == 1 for part in parts):
        return [str(part.item()).strip() for part in parts]
    return None


def _as_arrays(value: np.ndarray) -> list[np.ndarray] | None:
    parts = list(value.flat) if value.dtype == object else [value]
    real = all(isinstance(p, np.ndarray) and p.dtype.kind in "biuf" for p in parts)
    return parts if real and all(part.size for part in parts) else None
