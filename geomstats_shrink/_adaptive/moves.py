"""Ways to move each mean toward a target.

Only `common_weight` must be right as it stands. Any other move need only point the
right way at the right sites, because SURE scales it afterwards.
"""

from typing import NamedTuple

from geomstats_shrink._adaptive.grid import Window
from geomstats_shrink._adaptive.noise import Noise
from geomstats_shrink._backend import Array, column_dots, detach, eye, ratio, xp
from geomstats_shrink._linalg.spectral import SpectralFunction

# Ladders of values that SURE mixes, in place of constants that would need tuning.
_KERNEL_WIDTHS = (0.25, 1, 4)
_GATE_STRICTNESS = (2, 0.125)


class Move(NamedTuple):
    """The gap ``[q, p]`` from the means to a target, and the share ``[p]`` to close."""

    gap: Array
    weight: Array

    @property
    def shift(self) -> Array:
        """What the move adds to the means."""
        return self.gap * self.weight


def common_weight(gap: Array, noise: Noise, level: Array) -> list[Move]:
    """Close the gap by the James-Stein weight, if its noise is ``level`` times ours."""
    risk = level * noise.pooled
    return [Move(gap, ratio(risk, risk + _excess(gap, risk)))]


def site_weights(gap: Array, noise: Noise) -> list[Move]:
    """Move noisy sites further than quiet ones, as SURE-FM does."""
    spread = column_dots(gap, gap).mean()
    return [Move(gap, ratio(noise.risk, noise.risk + spread))]


def matrix_weight(gap: Array, noise: Noise) -> list[Move]:
    """Close the gap most in the directions where it is mostly noise."""
    matrix = _noise_share(gap, noise)
    weight = xp.trace(matrix) / len(gap)
    return [Move(matrix @ gap / weight, weight * (column_dots(gap, gap) > 0))]


def similar_sites(gap: Array, noise: Noise) -> list[Move]:
    """Move toward the sites with similar means, which pays if they form clusters."""
    signal = _noise_share(gap, noise) @ gap - gap
    whitened = xp.linalg.solve(_root(noise.covariance), signal)
    lengths = column_dots(whitened, whitened)
    distances = lengths + lengths[:, None] - 2 * whitened.T @ whitened
    moves = []
    for width in _KERNEL_WIDTHS:
        kernel = xp.exp(-distances / (width * len(gap)))
        total = kernel.sum(0)
        share = 1 - 1 / total
        moves.append(Move(ratio(signal @ kernel / total - signal, share), share))
    return moves


def local_weights(means: Array, noise: Noise, near: Window, wide: Window) -> list[Move]:
    """Move toward the average of the neighbours, but less so where it fits badly."""
    share = near.neighbour_share
    gap = ratio(near.average(means) - means, share)
    misfit, level = wide.average(xp.stack([column_dots(gap, gap), noise.risk]))
    level = level + noise.risk
    return [Move(gap, share * ratio(level, level + c * misfit)) for c in _GATE_STRICTNESS]


def _excess(gap: Array, risk: Array) -> Array:
    """Return the mean squared gap that noise does not explain."""
    squared = column_dots(gap, gap)
    return xp.clip((squared - risk * (squared > 0)).mean(), 0, None)


def _root(covariance: Array) -> Array:
    """Return a Cholesky factor, with a ridge for directions in which nothing varies."""
    ridge = 1e-9 * xp.trace(covariance) * eye(len(covariance), covariance)
    return xp.linalg.cholesky(covariance + ridge)


# Of the noise's share a in (noise + gap), the weight min(1, noise / gap).
_CAPPED_ODDS = SpectralFunction(
    lambda a: a / xp.maximum(a, 1 - a),
    lambda a: (a < 0.5) / xp.maximum(a, 1 - a) ** 2,
    unit=1.0,
)


def _noise_share(gap: Array, noise: Noise) -> Array:
    """Return ``noise @ inv(cov(gap))``, with its eigenvalues capped at 1."""
    root = _root(gap @ gap.T / gap.shape[1] + noise.covariance)
    inverse = xp.linalg.inv(root)
    return root @ _CAPPED_ODDS(inverse @ noise.covariance @ inverse.T) @ inverse
