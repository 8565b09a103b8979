"""The numbers in which a change of matrices is told: tensor measures, or entries."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from geomstats_shrink.diffusion import (
    axial_diffusivity,
    fractional_anisotropy,
    mean_diffusivity,
    radial_diffusivity,
)

Function = Callable[[np.ndarray], np.ndarray]


class Measure(NamedTuple):
    """A function ``of`` matrices ``[..., N, N]``.

    Its change is judged as a share of its own value, or of ``scale`` if it can be
    negative. A finding names the measure of each ``family`` that changes most, and none
    that has no family.
    """

    key: str
    name: str
    family: str
    of: Function
    scale: Function | None = None
    ends: tuple[int, int] | None = None

    def between(self, regions: np.ndarray | None) -> "Measure":
        """Call an entry by the names of its row and column, if they have any."""
        if regions is None or self.ends is None:
            return self
        return self._replace(name=f"entry ({', '.join(regions[list(self.ends)])})")


def tensor_measures(n: int) -> list[Measure]:
    """List the measures of tensors, which for n = 2 are diag(axial, radial)."""
    fa: Function = fractional_anisotropy
    md: Function = mean_diffusivity
    ad: Function = axial_diffusivity
    rd: Function = radial_diffusivity
    if n == 2:
        fa, md = _of_cylinder(fa), _of_cylinder(md)
        ad, rd = _entry(0, 0).of, _entry(1, 1).of
    return [
        Measure("fa", "fractional anisotropy", "shape", fa),
        Measure("md", "mean diffusivity", "", md),
        Measure("ad", "axial diffusivity", "axial", ad),
        Measure("rd", "radial diffusivity", "radial", rd),
    ]


def entries(n: int) -> list[Measure]:
    """List the distinct entries of symmetric n x n matrices."""
    return [_entry(i, j) for i, j in combinations_with_replacement(range(n), 2)]


def is_diagonal(matrices: np.ndarray) -> bool:
    """Tell whether all the matrices that are not NaN are diagonal, up to rounding."""
    off = np.abs(np.triu(matrices, 1)).max(axis=(-2, -1))
    return not (off > 1e-6 * np.abs(matrices).max(axis=(-2, -1))).any()


def _of_cylinder(measure: Function) -> Function:
    """Apply a measure to diag(axial, radial, radial)."""
    return lambda m: measure(m[..., [0, 1, 1], [0, 1, 1], None] * np.eye(3))


def _entry(i: int, j: int) -> Measure:
    def scale(m: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(m[..., i, i] * m[..., j, j]))

    name = f"entry ({i}, {j})"
    relative = None if i == j else scale
    return Measure(name, name, "entry", lambda m: m[..., i, j], relative, (i, j))
