"""Checking the points of a space that has no chart, on their way into a site's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from geomstats.geometry.spd_matrices import SPDMatrices

from geomstats_shrink._backend import (
    Array,
    as_float64,
    contiguous,
    detach,
    flatnonzero,
    put,
    to_numpy,
    xp,
)
from geomstats_shrink._curved.rolled import RolledChart
from geomstats_shrink._data.validity import Encoded, Encoder, Fault, unmasked
from geomstats_shrink._linalg.elimination import eliminate
from geomstats_shrink._linalg.symmetric import symmetrize
from geomstats_shrink.charts import Chart

# How far from the space a point may lie, as if stored with five digits; and how far it
# must, for it to be projected.
_TOLERANCE, _ROUNDING = 1e-4, 1e-12


def encoder_for(chart: Chart, policy: str, dtype: str, doubts: bool = False) -> Encoder:
    """Return the encoder of either kind of chart."""
    if isinstance(chart, RolledChart):
        return CurvedEncoder(chart, policy, dtype, doubts)
    return Encoder(chart, policy, dtype, doubts)


@dataclass(frozen=True)
class CurvedEncoder(Encoder):
    """Gives each site's points the coordinates of its own chart."""

    chart: RolledChart

    def __call__(self, block: Array) -> Encoded:
        """Encode ``[n, p, a, b]``; see `Encoder`."""
        geometry, base = self.chart.geometry, self.chart.base
        checks = self.policy, self.dtype, self.doubts
        points, valid, codes = check_points(geometry.space, block, *checks)
        if valid is None:
            return self.chart.to_coordinates(points), None, codes
        means = geometry.point(as_float64(base, points))
        z = self.chart.to_coordinates(xp.where(valid[..., None, None] > 0, points, means))
        return z * valid[..., None], valid, codes


def check_points(
    space: Any, block: Array, policy: str, dtype: str, doubts: bool = False
) -> Encoded:
    """Do as an `Encoder`, but return the points themselves in place of coordinates."""
    if isinstance(space, SPDMatrices):
        entries, valid, codes = Encoder(_Entries(space), policy, dtype, doubts)(block)
        return entries.reshape(block.shape), valid, codes
    if policy == "clip":
        raise ValueError(
            f"on_invalid='clip' is for SPD matrices, not for {type(space).__name__}. Use "
            "on_invalid='omit', or project the points first."
        )
    block, missing = unmasked(block)
    points = block.reshape((-1, *space.shape))
    usable = np.isfinite(to_numpy(block)).all(axis=(2, 3)).ravel()
    with np.errstate(all="ignore"):
        off = flatnonzero(usable)
        if len(off):
            off = off[~to_numpy(space.belongs(points[off], atol=_ROUNDING))]
        if len(off):
            usable[off] = to_numpy(space.belongs(points[off], atol=_TOLERANCE))
    if len(off := off[usable[off]]) and hasattr(space, "projection"):
        moved = space.projection(points[off])
        # Some spaces, such as the hyperboloid, project even their own points far away.
        near = (
            to_numpy(abs(moved - points[off])).reshape(len(off), -1).max(1) < _TOLERANCE
        )
        points = put(points, off[near], moved[np.flatnonzero(near)])
    if usable.all():
        return points.reshape(block.shape), None, None
    usable = usable.reshape(block.shape[:2])
    codes = np.where(usable | missing, Fault.NONE, Fault.NO_POINT).astype(np.int8)
    valid = as_float64(usable, block)
    return points.reshape(block.shape), valid, codes if codes.any() else None


class _Entries(Chart):
    """Lists the entries of SPD matrices, so that an `Encoder` only checks them."""

    def __init__(self, space: Any) -> None:
        self.n, self.dim = space.n, space.n**2

    def to_coordinates(self, points: Array) -> Array:
        return points.reshape(-1, self.dim)

    def from_coordinates(self, coordinates: Array) -> Array:
        return coordinates.reshape(-1, self.n, self.n)

    def _screen(self, points: Array, rank_tolerance: float) -> tuple[Array, Array]:
        """Use that ``det / trace^N`` is below the ratio of the extreme eigenvalues."""
        if self.n > 3:  # that bound is then too loose
            return super()._screen(points, rank_tolerance)
        with np.errstate(all="ignore"):
            rest = contiguous(
                xp.moveaxis(detach(points).reshape(-1, self.n, self.n), 0, -1)
            )
            trace = xp.einsum("iim->m", rest)
            skew = abs(rest - xp.swapaxes(rest, 0, 1)).sum((0, 1))
            sound, bound = skew < 1e-6 * trace, 1.0
            for _ in range(self.n):
                bound = bound * rest[0, 0] / trace
                rest, (positive,) = eliminate(rest, [0])
                sound = sound & positive
            return self.to_coordinates(symmetrize(points)), sound & (
                bound > rank_tolerance
            )
