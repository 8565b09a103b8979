"""What the paper's two estimators share: every site is pulled toward one target."""

from numpy.typing import ArrayLike

from geomstats_shrink._backend import Array, copy
from geomstats_shrink._data.points import point_coordinates
from geomstats_shrink._means.arguments import at_least
from geomstats_shrink._means.base import MeanEstimator, MeanResult
from geomstats_shrink._result import lazy
from geomstats_shrink._rules.sure import Shrinkage, minimize_sure, sure, weights


class CommonTargetResult(MeanResult):
    """Shrinkage with weights ``s_i / (s_i + t)``; see `geomstats_shrink._rules.sure`."""

    def noise(self) -> tuple[Array, Array]:
        """Return the risk ``v_i`` of each plain mean, and the scale ``s_i``."""
        raise NotImplementedError

    def convert(self, value: Array) -> Array:
        """Turn lambda into the spread t, or t into lambda."""
        raise NotImplementedError

    @lazy
    def shrinkage(self) -> Shrinkage:
        return minimize_sure(self.moments.mean, *self.noise())

    def coordinates(self) -> Array:
        """Return the shrunken means."""
        return self.shrinkage.apply(self.moments.mean)

    def shrinkage_(self) -> Array:
        return self.field(copy(self.shrinkage.weight), self.sites)

    def prior_mean_(self) -> Array:
        return self.output(self.points(self.shrinkage.target[None])[0])

    def lambda_(self) -> Array:
        return self.output(self.convert(self.shrinkage.spread))

    def risk_(self) -> Array:
        return self.output(self.shrinkage.risk)

    def sample_risk_(self) -> Array:
        return self.output(self.noise()[0].mean())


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
        """
        fit: CommonTargetResult = self._fitted_result()
        means, (risk, scale) = fit.moments.mean, fit.noise()
        weight, target = fit.shrinkage.weight, fit.shrinkage.target
        if lambda_ is not None:
            weight = weights(scale, fit.convert(at_least("lambda_", lambda_, 0, means)))
        if prior_mean is not None:
            target, _ = point_coordinates("prior_mean", prior_mean, fit.chart, like=means)
        return fit.output(sure(means, risk, weight, target))
