"""What all estimators share: frozen parameters going in, and one result coming out."""

from copy import deepcopy
from typing import Any, TypeVar

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from geomstats_shrink._backend import is_tensor
from geomstats_shrink._data.summary import Fingerprint, Summary, check_is_summary
from geomstats_shrink._data.validity import POLICIES
from geomstats_shrink._engine import Params, fixed_chart
from geomstats_shrink._errors import UnavailableError, check_choice
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._result import Result
from geomstats_shrink.charts import Chart
from geomstats_shrink.charts._registry import check_space

E = TypeVar("E", bound="Estimator")


class Fitted:
    """An attribute of an estimator that is read from its result."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self
        try:
            return estimator._fitted_result().read(self._name)
        except AttributeError:
            raise
        except ValueError as error:  # which hasattr would not catch
            raise UnavailableError(str(error)) from error


class Estimator(BaseEstimator):
    """An estimator whose whole fitted state is one `Result`, of its ``_result_type``."""

    space: Any
    chart: Chart | str | None
    on_invalid: str
    n_jobs: int | None
    _result_type: type[Result]
    _result: Result | None = None
    _fitted_names: list[str]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "_result_type" in vars(cls):
            cls._fitted_names = [n for n in dir(cls._result_type) if n[-1] == "_" != n[0]]
            for name in cls._fitted_names:
                setattr(cls, name, Fitted(name))

    def fit_summary(self: E, summary: Summary, *, partial: bool = False) -> E:
        """Estimate from a stored or merged summary instead of from matrices.

        ``partial_fit`` can then add more samples.

        Parameters
        ----------
        summary : Summary
            Made with the same space and the same kind of design.
        partial : bool
            Treat the summary as ``partial_fit`` treats a batch: add it to the samples
            seen so far, and compute the results when they are next read.

        Returns
        -------
        self
        """
        check_is_summary(summary)
        params = self._frozen_params()
        self._check_summary(summary)
        chart = fixed_chart(params)
        Fingerprint.of(params.space, chart).check_same(summary._fingerprint)
        if partial and self._seen:
            summary = self._seen.merge(summary)
        result = self._result_type(summary, chart, params)
        return self._keep(result if partial else result.solve())

    def _check_params(self) -> None:
        """Refuse bad constructor arguments, before any work is done."""
        check_space(self.space)
        check_choice("on_invalid", self.on_invalid, POLICIES)
        thread_count(self.n_jobs)

    def _check_summary(self, summary: Summary) -> None:
        """Refuse a summary that this estimator cannot work from."""
        raise NotImplementedError

    def _frozen_params(self) -> Params:
        """Check the parameters, and return a copy that no later change can reach."""
        self._check_params()
        names = [name for name in vars(self) if "_" not in (name[0], name[-1])]
        return Params(**{name: _snapshot(getattr(self, name)) for name in names})

    def _keep(self: E, result: Result) -> E:
        """Make ``result`` the state, over any fitted attribute that was set by hand."""
        for name in self._fitted_names:
            self.__dict__.pop(name, None)
        self._result = result
        return self

    @property
    def _seen(self) -> Summary | None:
        """The summary of the samples so far."""
        return self._result.summary if self._result else None

    def _fitted_result(self) -> Any:
        if self._result is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit first."
            )
        return self._result

    # scikit-learn would read every attribute to answer these.

    def __sklearn_is_fitted__(self) -> bool:
        return self._result is not None

    def __dir__(self) -> list[str]:
        names, lazy = object.__dir__(self), self._fitted_names
        return [n for n in names if (self._result if n in lazy else hasattr(self, n))]

    def _get_fitted_attr_html(self, *args: Any, **kwargs: Any) -> Any:
        known = Params(**self._result.handed_out if self._result else {})
        return BaseEstimator._get_fitted_attr_html(known, *args, **kwargs)


def _snapshot(value: Any) -> Any:
    """Copy an array, which its owner could edit in place."""
    if is_tensor(value):
        return value.clone()
    if isinstance(value, list | tuple):
        return [_snapshot(item) for item in value]
    return deepcopy(value) if hasattr(value, "__array__") else value
