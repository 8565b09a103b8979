"""What the results of all shrinking estimators share: their risk, and its warnings."""

import numpy as np

from geomstats_shrink._backend import Array, copy, row_dots, to_float, to_numpy
from geomstats_shrink._curved.rolled import RolledChart
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._errors import warn
from geomstats_shrink._means.base import MeanResult
from geomstats_shrink._result import lazy
from geomstats_shrink._rules.confidence import squared_radii

# The estimated loss is itself noisy, so a slight excess over the plain mean's is let be.
_HARMFUL = 1.05
_FEW_SITES = 10
_ROUNDING = 1e-12
# Of the spread of the plain means, in squared distance: a common weight above 0.9.
_COLLAPSED = 0.01


class ShrunkenResult(MeanResult):
    """Means that were moved toward targets, to lower their loss."""

    better = "SiteFrechetMean"
    """What to use where this estimator does harm."""

    def weight(self) -> Array:
        """Return each site's weight on its targets."""
        raise NotImplementedError

    @lazy
    def loss(self) -> Array:
        """The estimated squared error of the estimates, averaged over the sites."""
        raise NotImplementedError

    def plain_risk(self) -> Array:
        """Return the risk ``v_i`` of each plain mean."""
        return self.sample_risks

    @lazy
    def sample_risks(self) -> Array:
        """The ``v_i`` that the scatter gives, whether or not variances are known."""
        return self.moments.mean_risk()

    def noise_law(self) -> tuple[Array, Array | None]:
        """Return the noise's directions, and the degrees of freedom of each ``v_i``."""
        return self.moments.directions(), self.moments.count - 1

    def estimate_(self) -> Array:
        estimates = self.coordinates()
        points = self.point_field(estimates, self.sites)
        self._warn_if_useless(estimates)
        return points

    def shrinkage_(self) -> Array:
        return self.field(copy(self.weight()), self.sites)

    def risk_(self) -> Array:
        return self.output(self.reported_loss)

    def sample_risk_(self) -> Array:
        return self.output(self.plain_risk().mean())

    def squared_radii(self, level: float) -> tuple[Sites, np.ndarray]:
        """Return the sites that have a confidence ball, and its squared radius."""
        directions, dof = self.noise_law()
        shift = self.coordinates() - self.moments.mean
        return self.sites, squared_radii(
            level,
            to_numpy(self.plain_risk()),
            None if dof is None else to_numpy(dof),
            to_float(directions),
            to_numpy(self.weight()),
            to_numpy(row_dots(shift, shift)),
            to_float(self.reported_loss),
        )

    @lazy
    def reported_loss(self) -> Array:
        """The loss, with a warning if the summary cannot give all of it."""
        summary = self.summary
        if not summary._regions and summary._sites.labels is None and len(self.sites) > 1:
            warn(
                "A summary stored in version 1 of the format does not record the noise "
                "that sites share, so the estimated risk and the confidence radii leave "
                "that out, and may be much too small. The estimates are not affected. "
                "Summarise the scans again to mend this."
            )
        return self.loss

    def _warn_if_useless(self, estimates: Array) -> None:
        means, plain = self.moments.mean, to_float(self.plain_risk().mean())
        p = len(means)
        if p == 1 and not self.weight().any():
            warn(
                "One site cannot be shrunk, since there is no other to learn from: the "
                "estimate is the plain mean. Use SiteFrechetMean for that. To shrink, "
                "give several sites, as X[n_samples, n_sites, N, N] or with sites=. "
                "sub_networks cuts large matrices into such sites."
            )
            return
        chart = self.chart_at(self.sites)
        if isinstance(chart, RolledChart) and len(far := np.flatnonzero(chart.remote)):
            message = (
                f"{self.sites.describe(far)} have a mean so far from the others that no "
                "centre of them all may be unique. Shrinkage toward it can do harm that "
                "risk_ does not show. Use SiteFrechetMean, or fit nearby sites together."
            )
        elif p < _FEW_SITES and _spread(estimates) < _COLLAPSED * _spread(means):
            message = (
                f"There are few sites ({p}), and they differ little for their noise, so "
                "all were shrunk to nearly one mean. To keep their differences, as for "
                "the means of classes, use SiteFrechetMean."
            )
        elif p < 3 and self.moments.scatter.ndim == 1:
            return  # nothing shows the noise's directions, so the loss is only a bound
        elif (loss := to_float(self.loss)) > _HARMFUL * plain > 0:
            message = (
                f"Shrinkage is expected to do harm here: {loss / plain:.2f} times the "
                "plain mean's loss, because the sites are few or share their noise. Use "
                f"{self.better}."
            )
        else:
            return
        if abs(estimates - means).max() > _ROUNDING * abs(means).max():
            warn(message)


def _spread(rows: Array) -> float:
    return to_float(((rows - rows.mean(0)) ** 2).sum())
