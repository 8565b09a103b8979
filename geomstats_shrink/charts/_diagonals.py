"""Batched solvers for the diagonal matrices behind two correlation metrics.

geomstats' diffeomorphisms take these in place of their own solvers, which handle one
matrix at a time and only log a message when they fail to converge.
"""

from functools import partial

from geomstats_shrink._backend import (
    Array,
    detach,
    diagonal,
    eye,
    to_float,
    with_gradient,
    xp,
)
from geomstats_shrink._linalg.spectral import EXP

_TOLERANCE = 1e-13
_MAX_STEPS = 5000


def unit_diagonal_shift(hollow: Array) -> Array:
    """Return the diagonal D for which ``exp(S + D)`` has a unit diagonal.

    The iteration ``D -= log diag exp(S + D)`` is a contraction.
    """
    identity, constant = eye(hollow.shape[-1], hollow), detach(hollow)
    shift = 0 * constant
    for _ in range(_MAX_STEPS):
        step = xp.log(diagonal(EXP(constant + shift)))
        shift = shift - step[..., None] * identity
        if to_float(abs(step).max()) < _TOLERANCE:
            return with_gradient(shift, hollow, partial(_shift_pullback, shift))
    raise ValueError(
        "The off-log map could not be inverted: an estimate is too close to a singular "
        "matrix. Regularise the correlations, or use LogScaledMetric."
    )


def _shift_pullback(shift: Array, hollow: Array, grad: Array) -> Array:
    """Differentiate ``diag exp(S + D) = 1`` implicitly."""
    identity, log = eye(hollow.shape[-1], hollow), hollow + shift
    jacobian = diagonal(EXP.pullback(log[..., None, :, :], identity[:, None] * identity))
    multipliers = xp.linalg.solve(jacobian, diagonal(grad)[..., None])
    return -EXP.pullback(log, multipliers * identity)


def unit_row_sum_scaling(matrices: Array) -> Array:
    """Return the positive d for which ``diag(d) C diag(d)`` has rows that sum to 1.

    It minimises ``d'Cd / 2 - sum(log d)``. That function is self-concordant, so damped
    Newton steps keep d positive and always converge.
    """
    identity, scaling = eye(matrices.shape[-1], matrices), xp.ones_like(matrices[..., 0])
    for _ in range(_MAX_STEPS):
        slope = (matrices @ scaling[..., None])[..., 0] - 1 / scaling
        curvature = matrices + identity / scaling[..., None] ** 2
        step = xp.linalg.solve(curvature, slope[..., None])[..., 0]
        decrement = (step * slope).sum(-1)[..., None]
        damping = xp.where(
            decrement > 0.01, 1 + xp.sqrt(xp.clip(decrement, 0.01, None)), 1
        )
        scaling = scaling - step / damping
        if to_float(decrement.max()) < _TOLERANCE:  # the step just taken squares this
            return scaling
    raise ValueError(
        "The log-scaled map could not be computed: a matrix is too close to singular. "
        "Regularise the correlations, or use OffLogMetric."
    )
