"""Which targets and weights are tried."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from geomstats_shrink._adaptive import moves
from geomstats_shrink._adaptive.expansion import Candidate, Folds
from geomstats_shrink._adaptive.grid import Window
from geomstats_shrink._adaptive.noise import Noise
from geomstats_shrink._backend import Array, column_dots, ratio, xp
from geomstats_shrink._data.sites import Sites

# Comparing every pair of sites stops being cheap here.
_MAX_PAIRWISE_SITES = 1024
# In units of the smallest voxel size.
_BANDWIDTHS = (0.5, 1, 2, 4, 8, 16)


@dataclass(frozen=True)
class Grid:
    """Sites that form an image, and the size of a voxel along each axis."""

    sites: Sites
    voxel_size: np.ndarray


@dataclass(frozen=True)
class Reference:
    """An atlas ``[q, p]``, and flags ``[p]`` (1 or 0) for where it has a value."""

    means: Array
    present: Array


@dataclass(frozen=True)
class Target:
    """An affine map from the means to their gaps, and the sites where it applies."""

    name: str
    gap: Callable[[Array], Array]
    present: Array

    def candidate(
        self, kind: str, rule: Callable[..., list[moves.Move]], means: Array, noise: Noise
    ) -> Candidate:
        """Measure a rule of `moves` that heads for this target."""

        def toward(means: Array, noise: Noise) -> list[moves.Move]:
            found = rule(self.gap(means), noise)
            return [moves.Move(gap, weight * self.present) for gap, weight in found]

        return Candidate.measure(f"{self.name}, {kind}", toward, means, noise)


def targets(noise: Noise, reference: Reference | None) -> Iterator[Target]:
    """Yield the overall mean and, if given, the atlas as it is and moved to the data."""
    yield Target("overall mean", partial(_to_centre, weights=noise.precision), 1.0)
    if reference is not None:
        atlas, present = reference.means, reference.present
        weights = noise.precision * present
        yield Target("reference", lambda m: (atlas - m) * present, present)
        yield Target(
            "shifted reference", lambda m: _to_centre(m - atlas, weights), present
        )


def james_stein(target: Target, means: Array, noise: Noise) -> Candidate:
    """Return the rule that needs no coefficient, and so is safe with few sites.

    The level is the share of the noise that is in the gap (an estimated centre takes
    some), less Stein's allowance of two dimensions, for an estimated variance.
    """
    gap, total = target.gap(means), (noise.risk * target.present).sum()
    inside = sum(column_dots(u, gap - target.gap(means + u)).sum() for u in noise.probes)
    dimensions = noise.directions * (xp.ones_like(noise.risk) * target.present).sum()
    dof = noise.directions * noise.dof.sum()
    level = xp.clip(ratio(inside, total) - 2 / dimensions, 0, 1) * dof / (dof + 2)
    rule = partial(moves.common_weight, level=level)
    return target.candidate("one weight", rule, means, noise)


def refinements(target: Target, means: Array, noise: Noise) -> Iterator[Candidate]:
    """Yield the weights that differ between sites or between directions."""
    yield target.candidate("site weights", moves.site_weights, means, noise)
    if noise.covariance is not None:
        yield target.candidate("matrix weight", moves.matrix_weight, means, noise)
        if means.shape[1] <= _MAX_PAIRWISE_SITES and target.name == "overall mean":
            yield target.candidate("similar sites", moves.similar_sites, means, noise)


def local(
    name: str, field: Array, noise: Noise, grid: Grid
) -> Iterator[tuple[Candidate, float]]:
    """Yield moves toward the neighbours, with bandwidths that double while it pays."""
    sites = grid.sites.cropped()
    unit = grid.voxel_size[np.array(sites.shape) > 1].min()
    best = -np.inf
    for steps in _BANDWIDTHS:
        near, wide = (
            Window(sites, s * unit / grid.voxel_size, noise.precision)
            for s in (steps, steps + 1)
        )
        rule = partial(moves.local_weights, near=near, wide=wide)
        title = f"{name}, bandwidth {steps * unit:.3g}"
        candidate = Candidate.measure(title, rule, field, noise)
        yield candidate, float(steps * unit)
        saved = Folds([candidate]).savings([candidate]).sum()
        if saved <= best:
            return
        best = saved


def _to_centre(values: Array, weights: Array) -> Array:
    centre = values @ ratio(weights, weights.sum())
    return (centre[:, None] - values) * (weights > 0)
