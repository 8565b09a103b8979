"""The paper's two estimators, which pull every site toward one common target."""

import math
from typing import Any

from geomstats_shrink._backend import Array, adopt, as_float64, copy, flatnonzero, xp
from geomstats_shrink._data.moments import check_matrices_fit
from geomstats_shrink._data.points import point_coordinates
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Summary
from geomstats_shrink._errors import UnavailableError, warn
from geomstats_shrink._estimator import fitted
from geomstats_shrink._linalg.symmetric import symmetrize, unvec, vec
from geomstats_shrink._means.arguments import at_least, site_variances
from geomstats_shrink._means.base import MeanEstimator
from geomstats_shrink._rules.covariance import SampleCovariances
from geomstats_shrink._rules.sure import (
    Shrinkage,
    minimize_sure,
    reciprocal,
    sure,
    weights,
)
from geomstats_shrink.charts import Chart


class _CommonTargetMean(MeanEstimator):
    """Shrinkage with weights ``s_i / (s_i + t)``; see `geomstats_shrink._rules.sure`."""

    def _noise(self) -> tuple[Array, Array]:
        """Return the risk ``v_i`` of each plain mean, and the scale ``s_i``."""
        raise NotImplementedError

    def _convert(self, value: Array) -> Array:
        """Turn lambda into the spread t, or t into lambda."""
        raise NotImplementedError

    def sure(self, lambda_: Array = None, prior_mean: Array = None) -> Array:
        """Evaluate SURE for the means, on the fitted data.

        Parameters
        ----------
        lambda_ : float, optional
            From 0 to inf. The default is the fitted value.
        prior_mean : array-like, shape=[N, N], optional
            The target mu. The default is the fitted one.

        Returns
        -------
        scalar array
            An unbiased estimate of the loss, if the arguments do not depend on the data.
        """
        means, weight = self._moments.mean, self._shrinkage.weight
        target = self._shrinkage.target
        risk, scale = self._noise_terms
        if lambda_ is not None:
            weight = weights(scale, self._convert(at_least("lambda_", lambda_, 0, means)))
        if prior_mean is not None:
            target, _ = point_coordinates(
                "prior_mean", prior_mean, self.chart_, like=means
            )
        return self._output(sure(means, risk, weight, target))

    @fitted
    def shrinkage_(self) -> Array:
        """The weight on the target, from 0 to 1, shape [*site_shape]."""
        return self._field(copy(self._shrinkage.weight), self._used)

    @fitted
    def prior_mean_(self) -> Array:
        """The target mu, shape [N, N]."""
        return self._output(self._points(self._shrinkage.target[None])[0])

    @fitted
    def lambda_(self) -> Array:
        """The fitted lambda. Both 0 and inf are legitimate."""
        return self._output(self._convert(self._shrinkage.spread))

    @fitted
    def risk_(self) -> Array:
        """The minimum of SURE: the estimated loss.

        With few sites it is optimistic, and at full shrinkage it can be negative.
        """
        return self._output(self._shrinkage.risk)

    @fitted
    def sample_risk_(self) -> Array:
        """The estimated loss of the plain means."""
        return self._output(self._noise_terms[0].mean())

    @fitted
    def _noise_terms(self) -> tuple[Array, Array]:
        return self._noise()

    @fitted
    def _shrinkage(self) -> Shrinkage:
        return minimize_sure(self._moments.mean, *self._noise_terms)

    def _coordinates(self) -> Array:
        return self._shrinkage.apply(self._moments.mean)


class SureFrechetMean(_CommonTargetMean):
    """SURE-FM: shrinkage of means whose noise at site i has covariance ``A_i I``.

    The weight on the target is ``A_i / (n_i lambda + A_i)``, so lambda is the prior
    variance of the means and noisy sites move furthest.

    Parameters
    ----------
    space, on_invalid, chart, n_jobs
        As for `SiteFrechetMean`.
    variance : float or array-like, shape=[*site_shape], optional
        The known ``A_i``: the variance of one coordinate of one observation. With it a
        single sample is enough. The default is ``tr S_i / ((n_i - 1) q)``.
    """

    def __init__(
        self,
        space: Any,
        *,
        variance: Array = None,
        on_invalid: str = "raise",
        chart: Chart | str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(space, on_invalid=on_invalid, chart=chart, n_jobs=n_jobs)
        self.variance = variance

    def _adopt(self, summary: Summary, chart: Chart) -> None:
        super()._adopt(summary, chart)
        self._known: Array = None
        if self.variance is not None:
            sites, moments = self._with_at_least(1)
            self._known = site_variances(self.variance, sites, moments.mean)

    def _least_count(self) -> int:
        return 2 if self._known is None else 1

    def _noise(self) -> tuple[Array, Array]:
        moments, dim = self._moments, self.chart_.dim
        if self._known is None:
            risk = moments.mean_risk()
            return risk, risk / dim
        scale = self._known / moments.weight
        return dim * scale, scale

    def _convert(self, value: Array) -> Array:
        return value


class SureFullFrechetMean(_CommonTargetMean):
    """SURE.Full: shrinkage of means and covariances, with no assumption on the latter.

    The estimates are posterior means under the Log-Normal-inverse-Wishart prior whose
    four hyperparameters minimise SURE. The weight on the target is
    ``lambda / (lambda + n_i)``, so lambda is a prior sample size.

    Covariances are those of the chart's q coordinates. They need 3 observations at a
    site, and are computed when first read. That is refused if q is above 5050
    (N = 100) or if they would take more than 4 GiB.

    Parameters
    ----------
    space, on_invalid, chart, n_jobs
        As for `SiteFrechetMean`.
    """

    def covariance_sure(self, nu: Array = None, psi: Array = None) -> Array:
        """Evaluate SURE for the covariances. The paper's SURE is this plus `sure`.

        Parameters
        ----------
        nu : float, optional
            Above q + 1. The default is the fitted value.
        psi : array-like, shape=[q, q], optional
            The default is ``(nu - q - 1) * prior_covariance_``.

        Returns
        -------
        scalar array
        """
        samples, found = self._covariances[1], self._covariance_shrinkage
        strength, target, dim = reciprocal(found.spread), found.target, samples.dim
        if nu is not None:
            strength = at_least("nu", nu, dim + 1, target) - (dim + 1)
        if psi is not None:
            psi = as_float64(adopt(psi), target)
            if tuple(psi.shape) != (dim, dim) or not xp.isfinite(psi).all():
                raise ValueError(f"psi must be a finite {dim} x {dim} matrix.")
            if not 0 < strength < math.inf:
                raise ValueError(f"With psi, give a finite nu above q + 1 = {dim + 1}.")
            target = vec(symmetrize(psi)) / strength
        return self._output(samples.sure_at(strength, target))

    @fitted
    def covariance_(self) -> Array:
        """The estimated covariances, shape [*site_shape, q, q]."""
        sites, samples = self._covariances
        return self._field(unvec(self._covariance_shrinkage.apply(samples.packed)), sites)

    @fitted
    def covariance_shrinkage_(self) -> Array:
        """The weight on ``prior_covariance_``, from 0 to 1, shape [*site_shape]."""
        return self._field(copy(self._covariance_shrinkage.weight), self._covariances[0])

    @fitted
    def covariance_risk_(self) -> Array:
        """The minimum of SURE for the covariances: their estimated loss."""
        return self._output(self._covariance_shrinkage.risk)

    @fitted
    def prior_covariance_(self) -> Array:
        """The target of the covariances, ``Psi / (nu - q - 1)``, shape [q, q]."""
        return self._output(unvec(self._covariance_shrinkage.target))

    @fitted
    def nu_(self) -> Array:
        """The prior degrees of freedom; inf if all sites get the same covariance."""
        strength = reciprocal(self._covariance_shrinkage.spread)
        return self._output(strength + self.chart_.dim + 1)

    @fitted
    def psi_(self) -> Array:
        """The prior scale matrix, shape [q, q]; infinite when ``nu_`` is."""
        found = self._covariance_shrinkage
        strength = reciprocal(found.spread)
        if strength == math.inf:  # a zero of the target stays a zero
            strength = xp.where(found.target == 0, 0.0, strength)
        return self._output(unvec(strength * found.target))

    @fitted
    def _covariances(self) -> tuple[Sites, SampleCovariances]:
        sites, moments = self._with_at_least(3)
        if not len(sites):
            raise UnavailableError(
                "Covariance shrinkage needs at least 3 valid samples at a site, and no "
                "site has them. The means are in estimate_; add samples for the rest."
            )
        check_matrices_fit(len(sites), self.chart_.dim, "The covariance")
        short = flatnonzero(self._moments.count < 3)
        if len(short):
            warn(
                f"{self._used.describe(short)} have fewer than 3 valid observations, so "
                "their covariances are NaN. See n_samples_."
            )
        return sites, SampleCovariances.from_scatter(moments.packed(), moments.count - 1)

    @fitted
    def _covariance_shrinkage(self) -> Shrinkage:
        return self._covariances[1].shrink()

    def _noise(self) -> tuple[Array, Array]:
        return self._moments.mean_risk(), 1 / self._moments.weight

    def _convert(self, value: Array) -> Array:
        return reciprocal(value)
