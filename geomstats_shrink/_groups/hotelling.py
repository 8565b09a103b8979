"""Hotelling's T2 at each site, with its F law: plain, moderated or unequal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_
from typing import TypeVar

import numpy as np

from geomstats_shrink._backend import (
    Array,
    add_up,
    as_float64,
    diagonal,
    eye,
    flatnonzero,
    ratio,
    to_numpy,
    tracks_gradient,
    xp,
)
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._errors import warn
from geomstats_shrink._groups.contrast import Contrast, bordered, contrast
from geomstats_shrink._groups.null_law import evenly, fit_null_law, residual_moments
from geomstats_shrink._linalg.elimination import eliminate
from geomstats_shrink._linalg.symmetric import transpose, unvec, unvec_last, vec
from geomstats_shrink._noncentrality.api import FEW_SITES
from geomstats_shrink._parallel import slices, thread_map
from geomstats_shrink._rules.covariance import SampleCovariances

R = TypeVar("R")

_BLOCK_ENTRIES = 2**19
_LAW_SITES = 5000  # enough to fit the two numbers of the moderated test's law


@dataclass(frozen=True)
class Statistics:
    """Per-site results, which mean nothing where ``testable`` is false.

    ``dof`` is the residual r, and ``factor`` the variance factor c of the difference.
    """

    t2: Array
    f: Array
    dfd: Array
    dof: Array
    factor: Array
    testable: Array

    def take(self, rows: Array) -> "Statistics":
        """Select sites."""
        return Statistics(*(value[rows] for value in vars(self).values()))


@dataclass(frozen=True)
class CovariancePrior:
    """An inverse-Wishart prior, as ``P = Psi / a`` and ``1 / a``, with a = nu - q - 1."""

    target: Array
    spread: Array

    def added_to(self, scatter: Array) -> Array:
        """Return ``(E + Psi) / a``, with sites on the last axis."""
        return self.spread * scatter + self.target[..., None]


@dataclass(frozen=True)
class Comparison:
    """The moments of two groups (or of paired differences), tested block by block."""

    groups: Sequence[Moments]
    n_covariates: int
    n_threads: int

    def plain(self) -> Statistics:
        """Return ``T2 = r d' E^-1 d / c``, and ``F = T2 (r - q + 1) / (r q)``."""

        def block(groups: list[Moments]) -> Statistics:
            found = contrast(groups, self.n_covariates)
            q, r = len(found.difference), found.dof
            distance, regular = _mahalanobis(found.scatter, found, found.floors)
            testable = found.estimable & regular & (r >= q)
            dfd = r - q + 1
            f = distance * dfd / q
            return Statistics(r * distance, f, dfd, r, found.factor, testable)

        return _joined(self._map(block))

    def moderated(self, prior: CovariancePrior) -> Statistics:
        """Return the same with ``E + Psi`` for E and ``r + nu`` for r, and a fitted law.

        Both are divided by a, so that an infinite nu needs no special case.
        """

        def block(groups: list[Moments]) -> tuple[Statistics, np.ndarray]:
            found, t = contrast(groups, self.n_covariates), prior.spread
            q, r = len(found.difference), found.dof
            scatter = prior.added_to(found.scatter)
            floors = t * found.floors + 1e-12 * diagonal(prior.target)[:, None]
            distance, regular = _mahalanobis(scatter, found, floors)
            t2 = distance * (t * (r + q + 1) + 1)
            f = distance * (t * (r + 2) + 1) / q
            testable = found.estimable & regular & found.varies
            noise = to_numpy(xp.einsum("iip->p", found.scatter))
            return Statistics(t2, f, r, r, found.factor, testable), noise

        def residuals(groups: list[Moments]) -> Array:
            found = contrast(groups, self.n_covariates)
            return residual_moments(
                prior.added_to(found.scatter), found.scatter, found.dof
            )

        parts, noises = zip(*self._map(block), strict=True)
        found, q = _joined(parts), len(prior.target)
        r = np.maximum(to_numpy(found.dof), 0)
        rows = flatnonzero(found.testable & (found.dof >= 2))
        if r[rows].sum() <= q:  # the target is singular
            return replace(found, testable=found.testable & False)
        # Sites are sampled by their noise, so that their order does not matter.
        order = np.argsort(np.concatenate(noises)[rows] / r[rows])
        sample = np.sort(evenly(rows[order], _LAW_SITES))
        moments = xp.concatenate(self._map(residuals, sample)).mean(0)
        scale, dfd = fit_null_law(moments, prior.spread, q, r[rows], r)
        return replace(found, f=found.f / scale, dfd=as_float64(dfd, found.f))

    def unequal(self) -> Statistics:
        """Return ``T2 = d' (V1 + V2)^-1 d`` with ``V = C / n``, and its approximate law.

        The degrees of freedom are Krishnamoorthy and Yu's, which are Welch's for q = 1.
        """

        def block(groups: list[Moments]) -> Statistics:
            found = contrast(groups, 0)
            q = len(found.difference)
            scales = [
                ratio(xp.ones_like(g.count), g.count * (g.count - 1)) for g in groups
            ]
            first, second = (
                unvec_last(g.packed().T) * s for g, s in zip(groups, scales, strict=True)
            )
            floors = found.floors * xp.minimum(*scales)
            distance, regular = _mahalanobis(first + second, found, floors)
            testable = regular & (groups[0].count > q) & (groups[1].count > q)

            identity = eye(q, first)
            total = xp.moveaxis(first + second, -1, 0)
            safe = xp.where(testable[:, None, None], total, identity)
            share = xp.linalg.solve(safe, xp.moveaxis(first, -1, 0))
            terms = add_up(
                ratio(
                    (a * transpose(a)).sum((1, 2)) + diagonal(a).sum(1) ** 2, g.count - 1
                )
                for a, g in zip((share, identity - share), groups, strict=True)
            )
            r = ratio((q + q * q) * xp.ones_like(terms), terms)
            t2 = distance * found.factor
            f = ratio(t2 * (r - q + 1), r * q)
            return Statistics(t2, f, r - q + 1, found.dof, found.factor, testable)

        return _joined(self._map(block))

    def covariance_prior(self, label_free: bool = False) -> CovariancePrior | None:
        """Fit the prior of the moderated test, by SURE on the residual scatter.

        ``label_free`` leaves the group effect in the scatter. The prior is then the same
        for every relabelling, which is what makes a permutation test exact. It is None if
        there are no two sites to learn from, or too few degrees of freedom in them all.
        """

        def block(groups: list[Moments]) -> tuple[Array, Array]:
            found = contrast(groups, self.n_covariates)
            scatter, dof, d = found.scatter, found.dof, found.difference
            if label_free:
                scatter, dof = scatter + ratio(d[:, None] * d, found.factor), dof + 1
            rows = flatnonzero(found.estimable & found.varies & (found.dof >= 2))
            return vec(xp.moveaxis(scatter, -1, 0)[rows]), dof[rows]

        packed, dof = map(xp.concatenate, zip(*self._map(block), strict=True))
        if len(dof) < 2 or dof.sum() <= self.groups[0].mean.shape[1] - self.n_covariates:
            return None
        if len(dof) < FEW_SITES and not label_free:
            warn(
                f"Too few sites to learn a prior: moderated=True has {len(dof)}. Its "
                "parametric p-values may be too small; report permutation p-values."
            )
        found = SampleCovariances.from_scatter(packed, dof).shrink()
        return CovariancePrior(unvec(found.target), found.spread)

    def _map(
        self, block: Callable[[list[Moments]], R], rows: np.ndarray | None = None
    ) -> list[R]:
        p, dim = self.groups[0].mean.shape
        parts = slices(p if rows is None else len(rows), max(1, _BLOCK_ENTRIES // dim**2))
        threads = 1 if tracks_gradient(self.groups[0].mean) else self.n_threads

        def run(part: slice) -> R:
            sites = part if rows is None else rows[part]
            return block([group.take(sites) for group in self.groups])

        return list(thread_map(run, parts, threads))


def _joined(parts: Sequence[Statistics]) -> Statistics:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Statistics(*map(xp.concatenate, columns))


def _mahalanobis(scatter: Array, found: Contrast, floors: Array) -> tuple[Array, Array]:
    """Return ``d' scatter^-1 d / c``, and flags for where the scatter is regular."""
    rest, kept = eliminate(bordered(scatter, found.difference, 0 * found.dof), floors)
    return ratio(0 - rest[0, 0], found.factor), reduce(and_, kept)
