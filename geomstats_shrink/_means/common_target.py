"""What the paper's two estimators share: every site is pulled toward one target."""

from dataclasses import replace

from numpy.typing import ArrayLike

from geomstats_shrink._backend import Array
from geomstats_shrink._data.points import point_coordinates
from geomstats_shrink._means.arguments import at_least
from geomstats_shrink._means.base import MeanEstimator
from geomstats_shrink._means.shrunken import ShrunkenResult
from geomstats_shrink._result import lazy
from geomstats_shrink._rules.risk import SharedNoise, expected_loss
from geomstats_shrink._rules.sure import Shrinkage, minimize_sure, sure, weights


class CommonTargetResult(ShrunkenResult):
    """Shrinkage with weights ``s_i / (s_i + t)``; see `geomstats_shrink._rules.sure`."""

    better = "SureAutoFrechetMean, which allows for both, or SiteFrechetMean"
    follows_risk = False
    """Whether each site's weight grows with its own estimated noise."""

    def scale(self) -> Array:
        """Return the scale ``s_i`` of each site's noise."""
        raise NotImplementedError

    def convert(self, value: Array) -> Array:
        """Turn lambda into the spread t, or t into lambda."""
        raise NotImplementedError

    @lazy
    def shrinkage(self) -> Shrinkage:
        return minimize_sure(self.moments.mean, self.plain_risk(), self.scale())

    def coordinates(self) -> Array:
        """Return the shrunken means."""
        target = self.chart_at(self.sites)._from_central(self.shrinkage.target)
        return replace(self.shrinkage, target=target).apply(self.moments.mean)

    def weight(self) -> Array:
        """Return each site's weight on the target."""
        return self.shrinkage.weight

    @lazy
    def loss(self) -> Array:
        """The minimum of SURE, plus what it leaves out."""
        shared = SharedNoise.of(self.moments, self.sample_risks, self.summary._regions)
        noise = self.plain_risk(), shared, *self.noise_law()
        return expected_loss(self.shrinkage, *noise, self.follows_risk)

    def prior_mean_(self) -> Array:
        return self.output(
            self.points(self.shrinkage.target[None], self.chart._central())[0]
        )

    def lambda_(self) -> Array:
        return self.output(self.convert(self.shrinkage.spread))

    def sure_(self) -> Array:
        return self.output(self.shrinkage.risk)


class CommonTargetMean(MeanEstimator):
    """An estimator whose result is a `CommonTargetResult`."""

    def sure(
        self, lambda_: ArrayLike | None = None, prior_mean: ArrayLike | None = None
    ) -> Array:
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
            At the fitted values it is ``sure_``.
        """
        fit: CommonTargetResult = self._fitted_result()
        means, risk, scale = fit.moments.mean, fit.plain_risk(), fit.scale()
        weight, target = fit.shrinkage.weight, fit.shrinkage.target
        if lambda_ is not None:
            weight = weights(scale, fit.convert(at_least("lambda_", lambda_, 0, means)))
        if prior_mean is not None:
            chart = fit.chart_at(fit.sites)
            target, _ = point_coordinates("prior_mean", prior_mean, chart, like=means)
        return fit.output(sure(means, risk, weight, target))
