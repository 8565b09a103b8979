"""The difference between the groups at each site, adjusted for covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

from geomstats_shrink._backend import Array, add_up, contiguous, detach, ratio, xp
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._linalg.elimination import eliminate
from geomstats_shrink._linalg.symmetric import unvec_last

# A variable counts as dependent on others if regressing on them leaves this share of its
# scatter, or if what is left is no more than rounding in its mean.
_LEFT_OVER = 1e-12
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Contrast:
    """A linear model's group effect at p sites. Sites are on the last axis.

    Attributes
    ----------
    difference : array, shape=[q, p]
        The estimate d, whose covariance is ``factor * Sigma``.
    scatter : array, shape=[q, q, p]
        The residual scatter E.
    factor, dof : array, shape=[p]
        The variance factor c, and the residual degrees of freedom r.
    floors : array, shape=[q, p]
        The pivots of E below which it is singular.
    estimable : array, shape=[p]
        Whether both groups are present and the covariates leave their difference defined.
    redundant, confounded : list of arrays, shape=[p]
        For each covariate, where it depends on those before it, and where it depends on
        those and the group.
    """

    difference: Array
    scatter: Array
    factor: Array
    dof: Array
    floors: Array
    estimable: Array
    redundant: list[Array]
    confounded: list[Array]

    @property
    def varies(self) -> Array:
        """Flag the sites where the residuals are more than rounding."""
        axis = list(range(len(self.floors)))
        return (self.scatter[axis, axis] > self.floors).sum(0) > 0


def bordered(matrix: Array, vector: Array, corner: Array) -> Array:
    """Return ``[[matrix, vector], [vector', corner]]``, with sites on the last axis."""
    last_row = xp.concatenate([vector, corner[None]])[None]
    return xp.concatenate([xp.concatenate([matrix, vector[:, None]], axis=1), last_row])


def contrast(groups: Sequence[Moments], n_covariates: int) -> Contrast:
    """Regress the covariates out of two groups' moments, or out of paired differences.

    With W the scatter within groups of (covariates, coordinates) and d the difference of
    their means, eliminating the covariates from ``[[W, d], [d', -sum 1/n]]`` leaves
    ``[[E, d], [d', -c]]`` for the adjusted model. A covariate that is redundant at a
    site, because of what is missing there, costs no degree of freedom.
    """
    scatter = add_up(group.packed() for group in groups)
    within = unvec_last(scatter.T)
    means = [contiguous(group.mean.T) for group in groups]
    difference = means[1] - means[0] if len(groups) == 2 else means[0]
    count = add_up(group.count for group in groups)
    factor = add_up(ratio(xp.ones_like(count), group.count) for group in groups)
    axis = list(range(len(difference)))
    size = detach(add_up(mean * mean for mean in means))
    floors = _LEFT_OVER * detach(within[axis, axis]) + _ROUNDING**2 * count * size

    estimable = (groups[0].count > 0) & (groups[-1].count > 0)
    dof, redundant, confounded = count - len(groups), [], []
    if n_covariates:
        matrix = bordered(within, difference, -factor)
        for floor in floors[:n_covariates]:
            differs = matrix[0, -1] ** 2 > floor
            matrix, (kept,) = eliminate(matrix, [floor])
            redundant.append(~kept & ~differs)
            confounded.append(~kept & differs)
            estimable, dof = estimable & ~confounded[-1], dof - 1 * kept
        within, difference, factor = matrix[:-1, :-1], matrix[:-1, -1], -matrix[-1, -1]
    floors = floors[n_covariates:]
    return Contrast(
        difference, within, factor, dof, floors, estimable, redundant, confounded
    )
