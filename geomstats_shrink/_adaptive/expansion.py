"""Choosing and mixing moves by SURE.

For an estimate ``m + sum_k a_k shift_k``, SURE is a quadratic in the coefficients:

    sum_i v_i - 2 a' gain + a' G a,    G_kl = <shift_k, shift_l>,

where ``gain_k`` estimates ``-cov(shift_k, m)``, the noise that the move removes. By
Stein's lemma that is minus the derivative of the shift along the noise.

Coefficients are never negative. The difference of two similar moves is short, so it
would otherwise magnify any bias in their gains.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from geomstats_shrink._adaptive.moves import Move
from geomstats_shrink._adaptive.noise import Noise
from geomstats_shrink._backend import Array, as_float64, column_dots, to_numpy, xp

# Of a finite difference, in standard errors: small for curvature, large for rounding.
_STEP = 0.01
_FOLDS = 32
# Relative to the diagonal of G. It settles the mix of two moves that are nearly one.
_RIDGE = 1e-4
_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Candidate:
    """A few moves that are chosen together, with the gain ``[p]`` of each."""

    name: str
    moves: list[Move]
    gains: list[Array]

    @classmethod
    def measure(
        cls,
        name: str,
        rule: Callable[[Array, Noise], list[Move]],
        means: Array,
        noise: Noise,
    ) -> "Candidate":
        """Apply a rule to the means, and again to the means nudged along each probe."""
        deflated = noise.deflated()
        start = rule(means, deflated)
        gains: list[Array] = [0.0] * len(start)
        for probe in noise.probes:
            for k, nudged in enumerate(rule(means + _STEP * probe, deflated)):
                before, after = (
                    column_dots(probe, move.gap) * move.weight
                    for move in (start[k], nudged)
                )
                gains[k] = gains[k] + (before - after) / _STEP
        return cls(name, rule(means, noise), gains)


class Folds:
    """The terms of SURE for some candidates, summed over runs of consecutive sites.

    Runs keep neighbours, whose noise is correlated, mostly in one fold.
    """

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        moves = [[*map(to_numpy, move)] for c in candidates for move in c.moves]
        gains = np.stack([to_numpy(gain) for c in candidates for gain in c.gains], axis=1)
        edges = np.linspace(0, len(gains), min(len(gains), _FOLDS) + 1).astype(int)
        grams = []
        for fold in map(slice, edges[:-1], edges[1:]):
            shifts = np.stack([(gap[:, fold] * w[fold]).ravel() for gap, w in moves])
            grams.append(shifts @ shifts.T)
        self._grams, self._gains = np.stack(grams), np.add.reduceat(gains, edges[:-1])
        self._owners = [c for c in candidates for _ in c.moves]

    def savings_as_is(self, candidate: Candidate) -> np.ndarray:
        """Return how much a candidate lowers each fold's risk with coefficients of 1."""
        grams, gains = self._terms([candidate])
        return 2 * gains.sum(1) - grams.sum((1, 2))

    def savings(self, candidates: Sequence[Candidate]) -> np.ndarray:
        """Return the same for a mix, with the coefficients that suit the other folds.

        Unlike the minimum of SURE, this is not flattered by fitting the coefficients.
        """
        grams, gains = self._terms(candidates)
        others = grams.sum(0) - grams, gains.sum(0) - gains
        a = np.stack([*map(_coefficients, *others)])
        return 2 * (a * gains).sum(1) - np.einsum("fk,fkl,fl->f", a, grams, a)

    def choose(self, start: Candidate) -> tuple[list[Candidate], np.ndarray]:
        """Add candidates to ``start`` for as long as they clearly lower the risk."""
        chosen, saved = [start], self.savings_as_is(start)
        left = [c for c in dict.fromkeys(self._owners) if c is not start]
        margin = stats.t.ppf(_CONFIDENCE, len(saved) - 1) * np.sqrt(len(saved))
        while left:
            trials = np.stack([self.savings([*chosen, c]) for c in left])
            extra = trials - saved
            worth = extra.sum(1) - margin * extra.std(1, ddof=1)
            best = int(worth.argmax())
            if not worth[best] > 1e-9 * abs(trials[best]).sum():
                break
            chosen.append(left.pop(best))
            saved = trials[best]
        return chosen, saved

    def active(self, candidates: Sequence[Candidate]) -> np.ndarray:
        """Flag the moves of these candidates that get a positive coefficient."""
        grams, gains = self._terms(candidates)
        return _coefficients(grams.sum(0), gains.sum(0)) > 0

    def _terms(self, candidates: Sequence[Candidate]) -> tuple[np.ndarray, np.ndarray]:
        used = np.array(
            [k for c in candidates for k, owner in enumerate(self._owners) if owner is c]
        )
        return self._grams[:, used[:, None], used], self._gains[:, used]


def best_coefficients(moves: Sequence[Move], gains: Sequence[Array]) -> Array:
    """Minimise the quadratic over active moves again, on the backend, for gradients."""
    gram = xp.stack(
        [
            xp.stack([column_dots(x.gap, y.gap) @ (x.weight * y.weight) for y in moves])
            for x in moves
        ]
    )
    ridge = as_float64(1 + _RIDGE * np.eye(len(moves)), gram)
    return xp.linalg.solve(gram * ridge, xp.stack([gain.sum() for gain in gains]))


def _coefficients(gram: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Minimise the quadratic over ``a >= 0``. A move of length 0 gets 0."""
    lengths = np.sqrt(np.maximum(gram.diagonal(), 0))
    scale = np.divide(1, lengths, out=0 * lengths, where=lengths > 1e-7 * lengths.max())
    cosines = gram * scale * scale[:, None]
    np.fill_diagonal(cosines, 1 + _RIDGE)
    root = np.linalg.cholesky(cosines)
    return scale * optimize.nnls(root.T, np.linalg.solve(root, scale * gain))[0]
