"""What the mean estimators share."""

from numbers import Real
from typing import Any, TypeVar

import numpy as np
from geomstats.learning import frechet_mean
from numpy.typing import ArrayLike

from geomstats_shrink._backend import Array, as_float64, flatnonzero, tracks_gradient, xp
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Model, Summary
from geomstats_shrink._engine import Params, summarize, thread_limit
from geomstats_shrink._errors import UnavailableError, check_flag, warn
from geomstats_shrink._estimator import Estimator
from geomstats_shrink._means.arguments import check_samples
from geomstats_shrink._parallel import slices, thread_map
from geomstats_shrink._result import Result, lazy
from geomstats_shrink._sources.arrays import TILE_ENTRIES
from geomstats_shrink._sources.base import Matrices
from geomstats_shrink.charts import Chart
from geomstats_shrink.charts._registry import check_round_trip

M = TypeVar("M", bound="MeanEstimator")

# In geomstats 2.8 FrechetMean is the class; later it is a function that picks one.
FrechetMeanBase: Any = getattr(
    frechet_mean, "GeneralFrechetMean", frechet_mean.FrechetMean
)


class MeanResult(Result):
    """The plain means, and the way from shrunken coordinates back to matrices."""

    main = ("estimate_",)
    least_count = 2
    """How many observations a site needs for an estimate."""

    def __init__(
        self, summary: Summary, chart: Chart, params: Params, weights: Array | None = None
    ) -> None:
        super().__init__(summary, chart, params)
        self._weights = weights

    def coordinates(self) -> Array:
        """Return the estimates in the chart, one row for each of `sites`."""
        raise NotImplementedError

    def squared_radii(self, level: float) -> tuple[Sites, np.ndarray]:
        """Return the sites that have a confidence ball, and its squared radius."""
        raise NotImplementedError

    def estimate_(self) -> Array:
        return self.point_field(self.coordinates(), self.sites)

    def sample_mean_(self) -> Array:
        sites, moments = self.with_at_least(1)
        if not len(sites):
            raise UnavailableError("No site has a valid observation yet.")
        return self.point_field(moments.mean, sites)

    def sites_(self) -> np.ndarray | None:
        labels = self.summary._sites.labels
        return None if labels is None else labels.copy()

    def weights_(self) -> Array:
        if not self.params.robust or self._weights is None:
            raise UnavailableError("weights_ needs robust=True, and a call of fit.")
        return self.output(self._weights)

    @property
    def sites(self) -> Sites:
        """The sites that get an estimate."""
        return self._estimable[0]

    @property
    def moments(self) -> Moments:
        """The moments of those sites."""
        return self._estimable[1]

    def with_at_least(self, count: int) -> tuple[Sites, Moments]:
        """Return the sites that have ``count`` observations, and their moments."""
        sites, moments = self.summary._sites, self.summary._pooled()
        rows = flatnonzero(moments.count >= count)
        if len(rows) == len(sites):
            return sites, moments
        return sites.subset(rows), moments.take(rows)

    def point_field(self, coordinates: Array, sites: Sites) -> Array:
        """Lay the points of these sites' coordinates out as ``[*site_shape, ...]``."""
        return self.field(self.points(coordinates, self.chart_at(sites)), sites)

    def points(self, coordinates: Array, chart: Chart) -> Array:
        """Map rows of coordinates back to the manifold, block by block."""

        def decode(rows: slice) -> Array:
            if not chart.contains(coordinates[rows]).all():
                raise ValueError(
                    f"An estimate lies outside the image of {type(chart).__name__}, so "
                    "it is no point of the manifold. Use a metric whose chart has a "
                    "convex image, such as the Log-Euclidean one."
                )
            return chart._take(rows).from_coordinates(coordinates[rows])

        blocks = slices(len(coordinates), max(1, TILE_ENTRIES // chart.n**2 // 2))
        threads = 1 if tracks_gradient(coordinates) else thread_limit(chart, self.params)
        points = xp.concatenate(list(thread_map(decode, blocks, threads)))
        check_round_trip(chart, coordinates)
        return self.shaped(points)

    @lazy
    def _estimable(self) -> tuple[Sites, Moments]:
        least, sites = self.least_count, self.summary._sites
        if not self.summary.n_samples:
            raise UnavailableError("All weights are zero. Give some sample a weight.")
        short = flatnonzero(self.summary._pooled().count < least)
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
        return self.with_at_least(least)


class MeanEstimator(Estimator, FrechetMeanBase):
    """A Fréchet mean at every site."""

    def __init__(
        self,
        space: Any,
        *,
        robust: bool = False,
        on_invalid: str = "raise",
        chart: Chart | str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        FrechetMeanBase.__init__(self, space)
        # geomstats sets placeholders, which would hide the fitted attributes.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.robust = robust
        self.on_invalid = on_invalid
        self.chart = chart
        self.n_jobs = n_jobs

    def __new__(cls: type[M], *args: Any, **kwargs: Any) -> M:
        # The inherited __new__ breaks pickling, and swaps in LinearMean for flat metrics.
        return object.__new__(cls)

    vars(__new__)["__wrapped__"] = __init__  # inspect.signature may look here first

    # Inherited methods expect an optimizer, though a closed form has no use for one. It
    # is kept under a private name, since scikit-learn allows only parameters in __init__.
    optimizer = property(
        lambda self: self._optimizer,
        lambda self, value: setattr(self, "_optimizer", value),
    )

    def partial_fit(
        self: M,
        X: Matrices,
        y: object = None,
        weights: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        sites: ArrayLike | None = None,
    ) -> M:
        """Add samples to those seen so far, with the arguments of `fit`.

        The results equal those of one `fit` on all the samples. They are computed when
        next read, with the parameters as they are now. The first batch's mask holds for
        later ones. A batch that is refused leaves the estimator as it was.
        """
        params, earlier = self._frozen_params(), self._seen
        self._refuse_robust("partial_fit")
        source, used, weights = check_samples(params, X, weights, mask, sites, earlier)
        design = self._streamed_design(params, used, weights, earlier)
        summary, chart = summarize(source, used, design, params, earlier, streamed=True)
        return self._keep(self._result_type(summary, chart, params))

    def confidence_radius(self, level: float = 0.95) -> Array:
        """Return the radius of a confidence ball about each site's estimate.

        Over all sites and over repeated studies, about ``level`` of the balls hold the
        true mean. That is no promise for one given site: one that is unlike the others
        is covered less often by a shrunken mean's ball. Nor is it a promise for all
        sites at once, or for one study, since errors that the sites share make many
        balls miss together.

        Parameters
        ----------
        level : float
            The share of balls that should hold the true mean, between 0 and 1.

        Returns
        -------
        array, shape=[*site_shape]
            In the metric's distance; NaN outside the mask, and at sites with too few
            samples to show their noise. It carries no gradient.
        """
        fit: MeanResult = self._fitted_result()
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            raise ValueError(
                f"level must be between 0 and 1, such as 0.95; got {level!r}."
            )
        sites, squared = fit.squared_radii(float(level))
        return fit.field(as_float64(np.sqrt(squared), fit.moments.mean), sites)

    def _refuse_robust(self, method: str) -> None:
        if self.robust:
            raise ValueError(
                f"robust=True cannot be combined with {method}, because each sample is "
                "judged against all the others. Use fit, which reads Dask arrays and "
                "studies of files in bounded memory; or pass weights= of your own."
            )

    def _check_params(self) -> None:
        super()._check_params()
        check_flag("robust", self.robust)

    def _streamed_design(
        self, params: Params, sites: Sites, weights: Array | None, earlier: Summary | None
    ) -> Pooled:
        """Return how to summarise a batch, or refuse it."""
        return Pooled(weights)

    def _check_summary(self, summary: Summary) -> None:
        self._refuse_robust("fit_summary")
        if summary._model != Model():
            raise ValueError(
                f"This summary was made for {summary._model}. Pass it to "
                "TweedieGroupTest, or summarise the data with a mean estimator."
            )
