"""What all estimators share: reading data into a summary, and fitted attributes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from geomstats_shrink._backend import Array, cast, recording_gradients
from geomstats_shrink._data.dask_stack import DaskStack
from geomstats_shrink._data.grand_mean import chart_at_grand_mean
from geomstats_shrink._data.inputs import check_matrices, is_dask
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.stack import ArrayStack, Stack
from geomstats_shrink._data.summary import Geometry, Summary, check_is_summary
from geomstats_shrink._data.validity import POLICIES, Encoder
from geomstats_shrink._errors import check_choice
from geomstats_shrink._parallel import thread_count
from geomstats_shrink.charts import Chart, get_chart
from geomstats_shrink.charts._registry import check_space, verified

E = TypeVar("E", bound="SummaryEstimator")


class fitted:
    """An attribute computed from the summary on first use, and kept until it changes.

    This is what lets ``partial_fit`` cost no more than a merge, and keeps q x q
    matrices from being formed until someone asks for them.
    """

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self
        if not estimator.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(estimator).__name__} is not fitted yet. Call fit first."
            )
        with recording_gradients():  # a later reader may need them
            value = vars(estimator)[self._compute.__name__] = self._compute(estimator)
        return value


class SummaryEstimator(BaseEstimator):
    """An estimator whose results are functions of a `Summary`."""

    space: Any
    chart: Chart | str | None
    on_invalid: str
    n_jobs: int | None
    summary_: Summary
    chart_: Chart

    def __sklearn_is_fitted__(self) -> bool:
        return "summary_" in vars(self)

    def fit_summary(self: E, summary: Summary) -> E:
        """Estimate from a stored or merged summary instead of from matrices.

        ``partial_fit`` can then add more samples.

        Parameters
        ----------
        summary : Summary
            Made with the same space and the same kind of design.

        Returns
        -------
        self
        """
        check_is_summary(summary)
        self._check_params()
        self._check_summary(summary)
        chart = self._fixed_chart()
        Geometry.of(self.space, chart).check_same(summary._geometry)
        with self._transaction():
            self._adopt(summary, chart)
            self._solve()
        return self

    def _check_params(self) -> None:
        """Refuse bad constructor arguments, before any work is done."""
        check_space(self.space)
        check_choice("on_invalid", self.on_invalid, POLICIES)
        thread_count(self.n_jobs)

    def _check_summary(self, summary: Summary) -> None:
        """Refuse a summary that this estimator cannot work from."""
        raise NotImplementedError

    def _solve(self) -> None:
        """Compute the main results now, so that ``fit`` is where errors surface."""
        raise NotImplementedError

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Put the state back if the enclosed work fails."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _adopt(self, summary: Summary, chart: Chart) -> None:
        """Make ``summary`` the state, dropping all that came from the previous one."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), fitted):
                delattr(self, name)
        self.summary_, self.chart_ = summary, chart

    def _check_input(self, X: object) -> tuple[Array, str]:
        self._check_params()
        return check_matrices(X, self.space.n)

    def _fixed_chart(self) -> Chart:
        """Return the chart, which must not depend on the data."""
        if self.chart is None:
            return get_chart(self.space)
        if isinstance(self.chart, Chart):
            return verified(self.chart, self.space)
        if self.chart != "tangent":
            raise ValueError(
                f"chart must be None, 'tangent' or a Chart instance; got {self.chart!r}."
            )
        raise ValueError(
            "chart='tangent' cannot be combined with partial_fit or fit_summary, because "
            "it moves with the data. Pass chart=TangentChart(space, base_point)."
        )

    def _chart_for(self, summarize: Callable[[Chart], Moments], partial: bool) -> Chart:
        if self.chart == "tangent" and not partial:
            return chart_at_grand_mean(self.space, summarize)
        return self._fixed_chart()

    def _sites_for(self, X: Array, mask: object, partial: bool) -> Sites:
        """Return the sites of X. A later batch inherits the mask of the earlier ones."""
        shape = tuple(X.shape[1:-2])
        if partial and mask is None and self.__sklearn_is_fitted__():
            known = self.summary_._sites
            if known.shape == shape and known.labels is None:
                return known
        return Sites.of(shape, mask)

    def _stack(self, X: Array, chart: Chart, dtype: str) -> Stack:
        encoder = Encoder(chart, self.on_invalid, dtype)
        if is_dask(X):
            return DaskStack(X, encoder)
        return ArrayStack(X, encoder, thread_count(self.n_jobs))

    def _extended(self, summary: Summary, partial: bool) -> Summary:
        """Add the summary of the earlier batches, if this is a later one."""
        if partial and self.__sklearn_is_fitted__():
            return self.summary_.merge(summary)
        return summary

    def _output(self, value: Array) -> Array:
        """Give a result the precision of the input."""
        return cast(value, self.summary_._dtype)

    def _field(self, rows: Array, sites: Sites) -> Array:
        """Lay per-site rows out as ``[*site_shape, ...]``, with NaN at other sites."""
        return self._output(sites.scatter(rows))

    def _counts(self, count: Array) -> Array:
        return cast(self.summary_._sites.scatter(count, 0), "int64")
