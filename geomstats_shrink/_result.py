"""What a fit leaves: a result, made from a summary and a copy of the parameters."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from geomstats_shrink._backend import Array, add_up, cast, copy, recording_gradients
from geomstats_shrink._curved.rolled import RolledChart
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Summary
from geomstats_shrink._engine import Params
from geomstats_shrink._errors import UnavailableError
from geomstats_shrink.charts import Chart

T = TypeVar("T")
R = TypeVar("R", bound="Result")


class lazy(Generic[T]):
    """An inner step of a result, which is worked out when first read, and then kept.

    Unlike ``functools.cached_property`` before Python 3.12, it takes no lock, which would
    make fits on different threads wait for each other.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, result: Any, owner: type | None = None) -> T:
        with recording_gradients():  # a later reader may need them
            value = vars(result)[self._compute.__name__] = self._compute(result)
        return value


class Result:
    """All that can be read from a fit. It never sees the estimator.

    Each method whose name ends in an underscore is a fitted attribute of the estimator.
    It is called on first use, so ``partial_fit`` costs no more than a merge, and no q x q
    matrix is formed until someone asks for it. The user may edit what it returns, so that
    shares no memory with the result.
    """

    main: tuple[str, ...]
    """The attributes that ``fit`` works out at once, so that errors surface there."""

    def __init__(self, summary: Summary, chart: Chart, params: Params) -> None:
        self.summary, self.chart, self.params = summary, chart, params
        self.handed_out: dict[str, Any] = {}

    def read(self, name: str) -> Any:
        """Return a fitted attribute: the same object each time."""
        if name not in self.handed_out:
            with recording_gradients():  # a later reader may need them
                self.handed_out[name] = getattr(self, name)()
        return self.handed_out[name]

    def solve(self: R) -> R:
        """Work out the `main` attributes."""
        for name in self.main:
            self.read(name)
        return self

    def summary_(self) -> Summary:
        return self.summary

    def chart_(self) -> Chart:
        if isinstance(self.chart, RolledChart):
            raise UnavailableError("chart_ needs a flat metric. See tangent_basis_.")
        return self.chart

    def tangent_basis_(self) -> Array:
        if not isinstance(self.chart, RolledChart):
            raise UnavailableError("tangent_basis_ needs a curved space. See chart_.")
        return self.field(self.shaped(self.chart.basis()), self.summary._sites)

    def n_samples_(self) -> Array:
        count = add_up(moments.count for moments in self.summary._groups.values())
        return cast(self.summary._sites.scatter(count, 0), "int64")

    def chart_at(self, sites: Sites) -> Chart:
        """Return the chart of some of the summary's sites."""
        every = self.summary._sites
        if len(sites) == len(every):
            return self.chart
        return self.chart._take(np.searchsorted(every.index, sites.index))

    def shaped(self, points: Array) -> Array:
        """Give points ``[..., a, b]`` the shape that they have in their space."""
        return points.reshape((*points.shape[:-2], *self.params.space.shape))

    def output(self, value: Array) -> Array:
        """Return a copy in the precision of the input."""
        return copy(cast(value, self.summary._dtype))

    def field(self, rows: Array, sites: Sites) -> Array:
        """Lay rows out as ``[*site_shape, ...]``, with NaN at other sites; no copy."""
        return sites.scatter(cast(rows, self.summary._dtype))
