"""SURE-FM: shrinkage of means whose noise is the same in every direction."""

from typing import Any

from numpy.typing import ArrayLike

from geomstats_shrink._backend import Array, full
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.summary import Summary
from geomstats_shrink._engine import Params, summarize
from geomstats_shrink._means.arguments import check_samples, site_variances
from geomstats_shrink._means.common_target import CommonTargetMean, CommonTargetResult
from geomstats_shrink._means.robust import sample_weights
from geomstats_shrink._sources.base import Matrices
from geomstats_shrink.charts import Chart


class SureFMResult(CommonTargetResult):
    """The weights ``A_i / (n_i lambda + A_i)``, for known or estimated variances A."""

    follows_risk = True

    def __init__(
        self, summary: Summary, chart: Chart, params: Params, weights: Array | None = None
    ) -> None:
        super().__init__(summary, chart, params, weights)
        self._variances = None
        if params.variance is not None:
            sites, moments = self.with_at_least(1)
            self._variances = site_variances(params.variance, sites, moments.mean)
            self.least_count = 1

    def scale(self) -> Array:
        """Return ``s_i = A_i / n_i``."""
        if self._variances is None:
            return self.plain_risk() / self.chart.dim
        return self._variances / self.moments.weight

    def plain_risk(self) -> Array:
        """Return ``v_i = q A_i / n_i``."""
        if self._variances is None:
            return super().plain_risk()
        return self.chart.dim * self.scale()

    def noise_law(self) -> tuple[Array, Array | None]:
        """Take known variances at their word: the same in all q directions."""
        if self._variances is None:
            return super().noise_law()
        return full((), self.chart.dim, self._variances), None

    def convert(self, value: Array) -> Array:
        """Return the value: the spread is lambda."""
        return value


class SureFrechetMean(CommonTargetMean):
    """SURE-FM: shrinkage of means whose noise at site i has covariance ``A_i I``.

    Each site's mean is moved toward one target, by the weight
    ``A_i / (n_i lambda + A_i)``, so noisy sites move furthest. The target and lambda, the
    prior variance of the means, minimise Stein's unbiased risk estimate (SURE).

    Parameters
    ----------
    space : Manifold
        The space and its metric, such as ``log_euclidean_spd(3)``, ``SPDMatrices(3)`` or
        any other of geomstats. Below, ``N, N`` stands for the shape of its points.
    variance : float or array-like, shape=[*site_shape], optional
        The known ``A_i``: the variance of one coordinate of one observation. With it a
        single sample is enough. The default is ``tr S_i / ((n_i - 1) q)``.
    robust : bool
        Whether to learn a weight for each sample, which is small if it lies far from the
        others over all sites. It needs ``fit``, and 3 or more samples to have an effect.
    on_invalid : {"raise", "omit", "clip"}
        What to do with a matrix that is not finite and positive definite: refuse the
        input, treat that observation as missing at its site, or floor its eigenvalues
        at 1e-6 times its norm and warn.
    chart : None, "tangent" or Chart
        The coordinates to work in. The default is the metric's own chart if it has one,
        and else the tangent space at each site's exact mean. ``"tangent"`` is one tangent
        space for all sites, an approximation for ``SPDAffineMetric``.
    n_jobs : int, optional
        The number of threads: by default one per core, up to 8. As in joblib, -1 is
        every core and -2 is all but one.

    Attributes
    ----------
    estimate_ : array, shape=[*site_shape, N, N]
        The shrunken means; NaN outside the mask, and at sites with too few samples.
    sample_mean_ : array, shape=[*site_shape, N, N]
        The plain Fréchet means.
    shrinkage_ : array, shape=[*site_shape]
        The weight on the target, from 0 to 1.
    prior_mean_ : array, shape=[N, N]
        The target mu.
    lambda_ : scalar array
        The fitted lambda. Both 0 and inf are legitimate.
    risk_ : scalar array
        The estimated loss of ``estimate_``: the squared distance from the true means,
        averaged over the sites.
    sure_ : scalar array
        The bare minimum of SURE, as in the paper. It takes the target and the weights as
        free of noise, so it is too low as an estimate of the loss, and can be negative.
    sample_risk_ : scalar array
        The estimated loss of ``sample_mean_``.
    weights_ : array, shape=[n_samples]
        With ``robust=True``, the weights used: the learnt ones, of which 1 is the
        greatest, times any that were given.
    n_samples_ : array, shape=[*site_shape]
        The number of valid observations; 0 outside the mask.
    sites_ : ndarray or None
        The sorted labels, if ``sites=`` was given.
    summary_ : Summary
        Counts, means and scatter of all the samples seen.
    chart_ : Chart
        The chart in use, if one serves all sites.
    tangent_basis_ : array, shape=[*site_shape, q, N, N]
        For a metric with no chart, the orthonormal tangent vectors that coordinates refer
        to. They lie at each site's Fréchet mean of all samples.

    References
    ----------
    C.-H. Yang, H. Doss and B. C. Vemuri (2020). An Empirical Bayes Approach to Shrinkage
    Estimation on the Manifold of Symmetric Positive-Definite Matrices. arXiv:2007.02153.

    Examples
    --------
    >>> from geomstats_shrink import SureFrechetMean, log_euclidean_spd
    >>> from geomstats_shrink.simulation import mean_loss, sample_lniw
    >>> space = log_euclidean_spd(3)
    >>> X, truth, _ = sample_lniw(space, 5, 500, lambda_=10, nu=15, random_state=0)
    >>> mean = SureFrechetMean(space).fit(X)
    >>> shrunken = mean_loss(space, mean.estimate_, truth)
    >>> plain = mean_loss(space, mean.sample_mean_, truth)
    >>> print(f"{shrunken / plain:.1f} of the plain mean's loss")
    0.3 of the plain mean's loss
    """

    _result_type = SureFMResult

    def __init__(
        self,
        space: Any,
        *,
        variance: ArrayLike | None = None,
        robust: bool = False,
        on_invalid: str = "raise",
        chart: Chart | str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            space, robust=robust, on_invalid=on_invalid, chart=chart, n_jobs=n_jobs
        )
        self.variance = variance

    def fit(
        self,
        X: Matrices,
        y: object = None,
        weights: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
        sites: ArrayLike | None = None,
    ) -> "SureFrechetMean":
        """Estimate the mean at every site.

        Parameters
        ----------
        X : array-like, shape=[n_samples, *site_shape, N, N]
            An array, a tensor, a memory map, a Dask array or a study of files. It is
            never changed. A matrix with a masked entry is missing.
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
        params = self._frozen_params()
        source, used, weights = check_samples(params, X, weights, mask, sites)
        weights = sample_weights(source, used, weights, params)
        summary, chart = summarize(source, used, Pooled(weights), params)
        return self._keep(SureFMResult(summary, chart, params, weights).solve())
