"""What the mean estimators share."""

from typing import Any, TypeVar

import numpy as np
from geomstats.learning import frechet_mean

from geomstats_shrink._backend import (
    Array,
    flatnonzero,
    to_float,
    to_numpy,
    tracks_gradient,
    xp,
)
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.inputs import check_labels, check_weights, is_dask
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.stack import BLOCK_ENTRIES, LabelledStack, Reduction
from geomstats_shrink._data.summary import Geometry, Model, Summary
from geomstats_shrink._data.validity import Encoder
from geomstats_shrink._errors import UnavailableError, warn
from geomstats_shrink._estimator import SummaryEstimator, fitted
from geomstats_shrink._parallel import slices, thread_count, thread_map
from geomstats_shrink.charts import Chart

M = TypeVar("M", bound="MeanEstimator")

# In geomstats 2.8 FrechetMean is the class; later it is a function that picks one.
FrechetMeanBase: Any = getattr(
    frechet_mean, "GeneralFrechetMean", frechet_mean.FrechetMean
)


class MeanEstimator(SummaryEstimator, FrechetMeanBase):
    """A Fréchet mean at every site. Subclasses say how the plain means are moved."""

    def __new__(cls: type[M], *args: Any, **kwargs: Any) -> M:
        # The inherited __new__ breaks pickling, and swaps in LinearMean for flat metrics.
        return object.__new__(cls)

    def __init__(
        self,
        space: Any,
        *,
        on_invalid: str = "raise",
        chart: Chart | str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        # This makes the optimizer that inherited methods expect. A closed form has no
        # use for it, nor for the placeholders that stand in for fitted attributes.
        FrechetMeanBase.__init__(self, space)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.on_invalid = on_invalid
        self.chart = chart
        self.n_jobs = n_jobs

    def fit(
        self: M,
        X: Array,
        y: object = None,
        weights: Array = None,
        *,
        mask: Array = None,
        sites: Array = None,
    ) -> M:
        """Estimate the mean at every site.

        Parameters
        ----------
        X : array-like, shape=[n_samples, *site_shape, N, N]
            An array, a tensor, a memory map or a Dask array. It is never changed.
        y : None
            Ignored.
        weights : array-like, shape=[n_samples], optional
            Precisions of the samples. Their scale does not matter, and 0 drops a sample.
        mask : array-like of bool, shape=[*site_shape], optional
            The sites to use. The others are not read, and their results are NaN.
        sites : array-like, shape=[n_samples], optional
            A label for each matrix of an X of shape [n_samples, N, N]. Each label is a
            site; the results follow the sorted labels, ``sites_``.

        Returns
        -------
        self
        """
        with self._transaction():
            self._absorb(X, weights, mask, sites, partial=False)
            self._solve()
        return self

    def partial_fit(
        self: M,
        X: Array,
        y: object = None,
        weights: Array = None,
        *,
        mask: Array = None,
        sites: Array = None,
    ) -> M:
        """Add samples to those seen so far, with the arguments of `fit`.

        Results are computed when next read, and equal those of one `fit` on all the
        samples. The first batch's mask holds for later ones. A batch that is refused
        leaves the estimator as it was.
        """
        with self._transaction():
            self._absorb(X, weights, mask, sites, partial=True)
        return self

    @fitted
    def estimate_(self) -> Array:
        """The estimated means, shape [*site_shape, N, N]."""
        return self._field(self._points(self._coordinates()), self._used)

    @fitted
    def sample_mean_(self) -> Array:
        """The plain Fréchet means, shape [*site_shape, N, N]."""
        sites, moments = self._with_at_least(1)
        if not len(sites):
            raise UnavailableError("No site has a valid observation yet.")
        return self._field(self._points(moments.mean), sites)

    @fitted
    def n_samples_(self) -> Array:
        """The number of valid observations, shape [*site_shape]; 0 outside the mask."""
        return self._counts(self.summary_._pooled().count)

    @fitted
    def sites_(self) -> np.ndarray | None:
        """The sorted labels if ``sites=`` was given, else None."""
        return self.summary_._sites.labels

    # What subclasses define.

    def _coordinates(self) -> Array:
        """Return the estimates in the chart, one row for each of ``_used``."""
        raise NotImplementedError

    def _least_count(self) -> int:
        """Return how many observations a site needs for an estimate."""
        return 2

    def _design(self, weights: Array, sites: Sites, partial: bool) -> Pooled:
        """Return how to summarise the samples, or refuse these sites."""
        return Pooled(weights)

    def _keep_batches(self, batches: list[Moments], partial: bool) -> None:
        """Take the moments of the batches that ``_design`` asked for."""

    # The way in.

    def _absorb(
        self, X: Array, weights: Array, mask: Array, labels: Array, partial: bool
    ) -> None:
        X, dtype = self._check_input(X)
        weights = check_weights(weights, X)
        if labels is None:
            sites, site_of_sample = self._sites_for(X, mask, partial), None
        else:
            if X.ndim != 3 or is_dask(X):
                raise ValueError(
                    "sites= needs an X in memory, of shape [n_samples, N, N]; got "
                    f"{type(X).__name__} of shape {tuple(X.shape)}."
                )
            names, site_of_sample = check_labels("sites", labels, len(X))
            sites = Sites.of(names.shape, mask, names)
        design = self._design(weights, sites, partial)

        def reduce(chart: Chart) -> Reduction:
            if site_of_sample is None:
                return self._stack(X, chart, dtype).reduce(design, sites.index)
            encoder = Encoder(chart, self.on_invalid, dtype)
            stack = LabelledStack(X, encoder, thread_count(self.n_jobs), site_of_sample)
            return stack.reduce(design, sites.index)

        chart = self._chart_for(lambda chart: reduce(chart).groups[0], partial)
        reduction = reduce(chart)
        reduction.faults.enforce(self.on_invalid, sites.locate)
        pooled, *batches = reduction.groups
        n_samples, total = X.shape[0], float(X.shape[0])
        if weights is not None:
            n_samples = int(np.count_nonzero(to_numpy(weights)))
            total = weights.sum() if tracks_gradient(weights) else to_float(weights.sum())
            if not (n_samples or partial):
                raise ValueError("All weights are zero. Give some sample a weight.")
        geometry = Geometry.of(self.space, chart)
        summary = Summary(
            sites, geometry, Model(), {None: pooled}, dtype, n_samples, total
        )
        summary = self._extended(summary, partial)
        self._keep_batches(batches, partial)
        self._adopt(summary, chart)

    def _check_summary(self, summary: Summary) -> None:
        if summary._model != Model():
            raise ValueError(
                f"This summary was made for {summary._model}. Pass it to "
                "TweedieGroupTest, or summarise the data with a mean estimator."
            )

    def _solve(self) -> None:
        _ = self.estimate_

    # The way out.

    def _with_at_least(self, count: int) -> tuple[Sites, Moments]:
        """Return the sites that have ``count`` observations, and their moments."""
        sites, moments = self.summary_._sites, self.summary_._pooled()
        rows = flatnonzero(moments.count >= count)
        if len(rows) == len(sites):
            return sites, moments
        return sites.subset(rows), moments.take(rows)

    @fitted
    def _selection(self) -> tuple[Sites, Moments]:
        least, sites = self._least_count(), self.summary_._sites
        short = flatnonzero(self.summary_._pooled().count < least)
        if len(short) == len(sites):
            raise UnavailableError(
                "No site has a valid observation. Check X, the mask and the weights."
                if least == 1
                else "Shrinkage needs at least 2 valid samples at a site to estimate the "
                "noise, and no site has them. Add samples, or give known variances: "
                "SureFrechetMean(space, variance=...)."
            )
        if len(short):
            warn(
                f"{sites.describe(short)} have fewer than {least} valid observations, so "
                "their estimates are NaN. See n_samples_; mask= leaves them out."
            )
        return self._with_at_least(least)

    @property
    def _used(self) -> Sites:
        """The sites that get an estimate."""
        return self._selection[0]

    @property
    def _moments(self) -> Moments:
        """The moments of those sites."""
        return self._selection[1]

    def _points(self, coordinates: Array) -> Array:
        """Map rows of coordinates back to the manifold, block by block."""
        chart = self.chart_

        def decode(rows: slice) -> Array:
            if not chart.contains(coordinates[rows]).all():
                raise ValueError(
                    f"An estimate lies outside the image of {type(chart).__name__}, so "
                    "it is no point of the manifold. Use a metric whose chart has a "
                    "convex image, such as the Log-Euclidean one."
                )
            return chart.from_coordinates(coordinates[rows])

        blocks = slices(len(coordinates), max(1, BLOCK_ENTRIES // chart.n**2 // 2))
        threads = 1 if tracks_gradient(coordinates) else thread_count(self.n_jobs)
        return xp.concatenate(list(thread_map(decode, blocks, threads)))
