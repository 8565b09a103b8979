"""Errors and warnings shared by the whole package."""

import importlib
import inspect
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np


class UnavailableError(ValueError, AttributeError):
    """A fitted attribute that these data or options cannot give."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("geomstats_shrink"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def plural(number: Any, noun: str) -> str:
    """Write a number of things, for a message."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_shape(shape: tuple[int, ...]) -> str:
    """Write a shape as people do."""
    return " x ".join(map(str, shape))


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not one of its choices."""
    if value not in list(choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the '{extra}' extra. In your clone of "
            f'geomstats-shrink, run: pip install ".[{extra}]"'
        ) from error
