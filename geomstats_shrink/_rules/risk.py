"""What the minimum of SURE leaves out of the loss of shrinkage toward one target.

SURE takes the target and the weights as given. Both are fitted to the same noisy means,
and each adds a term. docs/method.md derives them.
"""

from dataclasses import dataclass

import numpy as np

from geomstats_shrink._backend import Array, as_float64, ratio, root, row_dots, xp
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._rules.sure import Shrinkage

# The spread between single sites adds a term of order 1 / p, so a sample of them serves.
_SAMPLED_SITES = 2**13


@dataclass(frozen=True)
class SharedNoise:
    """How the errors of the plain means go together, from site to site.

    A scale is what is seen between regions of one size, within those of twice the size.
    The last scale is between the sites, within the smallest regions.

    Attributes
    ----------
    correlation : scalar array
        The correlation of the errors at two sites, on average.
    shares : array, shape=[scales]
        The share of the squared error at each scale.
    spreads : array, shape=[scales]
        The mean square of the means themselves at each scale.
    contrasts : array, shape=[scales]
        How many independent differences each scale has.
    """

    correlation: Array
    shares: Array
    spreads: Array
    contrasts: Array

    @classmethod
    def of(cls, sites: Moments, risk: Array, regions: Moments | None) -> "SharedNoise":
        """Read it from the regions' averages. Without them, sites are independent.

        ``risk`` is that of each site's mean, as estimated from its scatter.
        """
        p, portion = len(risk), sites.weight / sites.weight.sum()
        some = sites.take(slice(None, None, 1 + p // _SAMPLED_SITES))
        gap = some.mean - xp.einsum("p,pq->q", some.weight, some.mean) / some.weight.sum()
        spread = row_dots(some.weight, row_dots(gap, gap)) / some.weight.sum()
        if regions is None or not risk.any():
            one = as_float64([1.0], gap)
            return cls(0 * spread, one * (1 - 1 / p), one * spread, one * (p - 1))

        # The risk of the overall mean lies between these, for correlations of 0 and 1.
        apart, together = row_dots(portion**2, risk), row_dots(portion, root(risk)) ** 2
        regional, gap = regions.mean_risk(), regions.mean - regions.mean[0]
        correlation = xp.clip(ratio(regional[0] - apart, together - apart), None, 1)

        level = np.log2(np.arange(len(regional)) + 1).astype(int)
        average = as_float64(level == np.unique(level)[:, None], gap) * regions.weight
        average = average / regions.weight[0]
        noise = xp.concatenate([average @ regional, row_dots(portion, risk)[None]])
        spreads = xp.concatenate([average @ row_dots(gap, gap), spread[None]])
        return cls(
            correlation,
            _steps(xp.clip(noise / noise[-1], None, 1)),
            _steps(spreads),
            as_float64(np.diff([*np.bincount(level), p]).clip(1), gap),
        )

    def with_target(self, risk: Array, emphasis: Array) -> Array:
        """Return the covariance of each mean with ``emphasis @ means``."""
        size = root(risk)
        common = size * (self.correlation * row_dots(emphasis, size))
        return common + (1 - self.correlation) * emphasis * risk


def expected_loss(
    fit: Shrinkage,
    risk: Array,
    shared: SharedNoise,
    directions: Array,
    dof: Array | None,
    follows_risk: bool,
) -> Array:
    """Estimate the loss of ``fit``, averaged over the sites.

    Parameters
    ----------
    fit : Shrinkage
        The minimiser of SURE.
    risk : array, shape=[p]
        The risk ``v_i`` of each plain mean.
    shared : SharedNoise
    directions : scalar array
        The effective number of directions in which the error of a site varies.
    dof : array, shape=[p], or None
        The degrees of freedom of each ``v_i`` in one direction; None if they are known.
    follows_risk : bool
        Whether each site's weight grows with its own ``v_i``, as in SURE-FM.
    """
    w = fit.weight
    if not w.any():
        return risk.mean()
    emphasis = (w / w.max()) ** 2
    emphasis = emphasis / emphasis.sum()

    # Noise that the target shares with a mean is not removed by moving toward it.
    with_target = shared.with_target(risk, emphasis)
    loss = fit.risk + 2 * (w * with_target).mean()

    # A weight that follows v_i is large just when v_i is, by chance (Stein and Haff).
    if follows_risk and dof is not None:
        chance = 2 * (1 - w) / (directions * dof + 2 * (1 - w))
        loss = loss + 2 * (chance * w * (risk - with_target)).mean()

    # So is the common level of the weights, when the means happen to lie close together
    # or the v_i happen to be large. The fewer the independent errors, the more so.
    if fit.spread > 0:
        level, errors = w.mean(), directions * shared.contrasts
        luck = level * shared.spreads / errors
        if dof is not None:
            noise = shared.shares * risk.mean() * (level if follows_risk else 1)
            luck = luck + noise / (errors * dof.mean() + 2)
        loss = loss + 4 * level * shared.shares @ luck

    # The loss is a squared bias plus this variance, so it can be no less.
    variance = (1 - w) ** 2 * risk + 2 * w * (1 - w) * with_target
    return xp.maximum(loss, (variance + w**2 * row_dots(emphasis, with_target)).mean())


def _steps(totals: Array) -> Array:
    return xp.clip(totals[1:] - totals[:-1], 0, None)
