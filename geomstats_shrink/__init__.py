"""Shrinkage estimates of SPD means and covariances, and group tests, for geomstats."""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from geomstats_shrink._public import *  # noqa: F403
else:
    # geomstats takes seconds to import, and the command's --help has no need of it.

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("geomstats_shrink._public")
            globals().update(
                {key: vars(public)[key] for key in [*public.__all__, "__all__"]}
            )
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
