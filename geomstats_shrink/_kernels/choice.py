"""When the compiled kernels run.

That is settled for a whole reading of the input, and by its size alone. So the same call
gives the same bits, whatever has run before it and whatever is in the cache.
"""

import importlib
import importlib.util
import os
import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

from geomstats_shrink._errors import check_choice, import_extra, warn

T = TypeVar("T")
R = TypeVar("R")

_VARIABLE = "GEOMSTATS_SHRINK_KERNELS"
# So many closed-form logarithms take numpy about a tenth of a second.
_LARGE = 500_000
_ROUNDS = 10  # of a typical descent to a curved mean

_in_use: ContextVar[Any] = ContextVar("kernels", default=None)
_loading = threading.Lock()


def active_kernels() -> str:
    """Tell what computes on large inputs: ``"numba"`` or ``"numpy"``.

    The environment variable ``GEOMSTATS_SHRINK_KERNELS`` chooses, and each fit reads it
    anew. With ``auto``, the default, large inputs use the compiled kernels if the
    ``fast`` extra is installed. With ``numba``, small inputs use them too. With ``numpy``
    none does, and all work is left to the backend.

    Examples
    --------
    >>> from geomstats_shrink import active_kernels
    >>> active_kernels() in ("numba", "numpy")
    True
    """
    return "numba" if compiled_for(_LARGE, 3) else "numpy"


def compiled_for(count: int, n: int, iterated: bool = False) -> bool:
    """Tell whether a reading of so many n x n matrices uses the kernels."""
    mode = os.environ.get(_VARIABLE) or "auto"
    check_choice(_VARIABLE, mode, ("auto", "numba", "numpy"))
    if mode == "numba":
        import_extra("numba", "fast")
    work = count * (1 if n <= 3 else n * n) * (_ROUNDS if iterated else 1)
    return (mode == "numba" or (mode == "auto" and work >= _LARGE)) and bool(_load())


def with_kernels(job: Callable[[T], R], compiled: bool) -> Callable[[T], R]:
    """Let a job use the kernels, on whatever thread or Dask worker it runs."""
    return partial(_run, job) if compiled else job


def loops_in_use() -> Any:
    """Return the module of the kernels inside such a job, and otherwise None."""
    return _in_use.get()


def _run(job: Callable[[T], R], item: T) -> R:
    token = _in_use.set(_load())
    try:
        return job(item)
    finally:
        _in_use.reset(token)


def _load() -> Any:
    with _loading:
        return _import_once()


@cache
def _import_once() -> Any:
    if (
        not importlib.util.find_spec("numba")
        or os.environ.get("NUMBA_DISABLE_JIT") == "1"
    ):
        return None
    try:
        return importlib.import_module("geomstats_shrink._kernels.loops")
    except Exception as error:  # it may fail to load, or to compile
        cause = str(error).strip().partition("\n")[0]
        warn(
            f"numba is installed but cannot be used ({cause}), so fits are slower. "
            f"Install the 'fast' extra again, or set {_VARIABLE}=numpy."
        )
        return None
