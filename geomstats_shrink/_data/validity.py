"""Checking matrices on their way into a chart, and the ``on_invalid`` policies."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from geomstats_shrink._backend import (
    Array,
    as_float64,
    detach,
    diagonal,
    flatnonzero,
    full,
    put,
    to_numpy,
    xp,
)
from geomstats_shrink._errors import warn
from geomstats_shrink._linalg import spectral
from geomstats_shrink._linalg.definiteness import (
    SYMMETRY_TOLERANCE,
    largest_entry,
    rank_tolerance,
)
from geomstats_shrink._linalg.symmetric import symmetrize, transpose
from geomstats_shrink.charts import Chart

POLICIES = ("raise", "omit", "clip")
CLIP_FLOOR = 1e-6
"""Floor of ``on_invalid="clip"``, relative to the Frobenius norm of the matrix."""


class Fault(IntEnum):
    """What is wrong with a matrix."""

    NONE = 0
    NOT_FINITE = 1
    ZERO = 2
    NO_POSITIVE = 3
    INDEFINITE = 4
    RANK_DEFICIENT = 5
    ASYMMETRIC = 6
    OFF_MANIFOLD = 7


_CAUSES = {
    Fault.NOT_FINITE: "not finite (NaN or inf)",
    Fault.ZERO: "all zeros",
    Fault.NO_POSITIVE: "without any positive eigenvalue",
    Fault.INDEFINITE: "not positive definite (a negative eigenvalue)",
    Fault.RANK_DEFICIENT: "rank-deficient (the least eigenvalue is zero up to rounding)",
    Fault.ASYMMETRIC: "not symmetric",
    Fault.OFF_MANIFOLD: "not correlation matrices (the diagonal is not 1)",
}
_CLIPPABLE = [Fault.INDEFINITE, Fault.RANK_DEFICIENT]
# These point to a mistake in the layout rather than to a failed measurement.
_FATAL = {
    Fault.ASYMMETRIC: "Check the order of the axes and components, or pass the "
    "symmetric part.",
    Fault.OFF_MANIFOLD: "Normalise them first, or use a space of SPD matrices.",
}


@dataclass(frozen=True)
class Faults:
    """For each kind of fault, how many matrices have it and the first (sample, site)."""

    found: dict[Fault, tuple[int, tuple[int, int]]] = field(default_factory=dict)

    @classmethod
    def of(cls, codes: np.ndarray, samples: np.ndarray, sites: np.ndarray) -> "Faults":
        """Tally a tile ``[n, p]`` of codes, given its sample and site numbers."""
        rows, cols = np.divmod(np.flatnonzero(codes != 0), codes.shape[1])
        numbers = samples[rows] if samples.ndim == 1 else samples[rows, cols]
        found, kinds = {}, codes[rows, cols]
        for code in np.unique(kinds):
            places = np.flatnonzero(kinds == code)
            first = places[numbers[places].argmin()]
            where = int(numbers[first]), int(sites[cols[first]])
            found[Fault(code)] = len(places), where
        return cls(found)

    def __add__(self, other: "Faults") -> "Faults":
        found = dict(self.found)
        for fault, (count, first) in other.found.items():
            before, earlier = found.get(fault, (0, first))
            found[fault] = (before + count, min(first, earlier))
        return Faults(found)

    def enforce(self, policy: str, locate: Callable[[int, int], str]) -> None:
        """Raise or warn as the policy demands. ``locate`` names a (sample, site)."""
        for fault, fix in _FATAL.items():
            if fault in self.found:
                alone = Faults({fault: self.found[fault]})
                raise ValueError(f"{alone.describe(locate)} {fix}")
        if not self.found or policy == "omit":
            return
        summary = self.describe(locate)
        if policy == "clip":
            warn(
                f"{summary} Eigenvalues were clipped to {CLIP_FLOOR:g} times the norm of "
                "the matrix; a matrix with no positive, finite eigenvalue was omitted."
            )
            return
        message = (
            f"{summary} Pass on_invalid='omit' to treat them as missing at their site, "
            "on_invalid='clip' to floor their eigenvalues, or mask= to leave sites out."
        )
        if Fault.RANK_DEFICIENT in self.found:
            message += (
                " Rank deficiency comes from an average reference or too few time "
                "points: drop a channel or regularise the covariances."
            )
        raise ValueError(message)

    def describe(self, locate: Callable[[int, int], str]) -> str:
        """Say how many matrices are invalid, which is the first, and why."""
        total = sum(count for count, _ in self.found.values())
        first = min(where for _, where in self.found.values())
        causes = "; ".join(f"{self.found[f][0]} {_CAUSES[f]}" for f in sorted(self.found))
        noun = "matrix" if total == 1 else "matrices"
        return f"{total} invalid {noun}, the first at {locate(*first)}: {causes}."


@dataclass(frozen=True)
class Encoder:
    """Turns unchecked matrices, stored in precision ``dtype``, into coordinates."""

    chart: Chart
    policy: str
    dtype: str

    def __call__(self, block: Array) -> tuple[Array, Array | None, np.ndarray | None]:
        """Encode ``[n, p, N, N]``. A matrix with a masked entry is missing.

        Returns
        -------
        z : array, shape=[n, p, q]
            Coordinates, 0 where there are none.
        valid : array, shape=[n, p], or None
            1 where there are coordinates and 0 elsewhere; None if there are everywhere.
        codes : ndarray, shape=[n, p], or None
            The `Fault` of each matrix; None if there is no fault.
        """
        missing = None
        if np.ma.is_masked(block):
            missing = np.ma.getmaskarray(block).any(axis=(-2, -1))
            block = np.where(missing[..., None, None], np.nan, np.ma.getdata(block))
        block = as_float64(block)
        shape = tuple(block.shape[:2])
        tolerance = rank_tolerance(self.chart.n, self.dtype)
        z, sound = self.chart._screen(block, tolerance)
        if sound.all():
            return z.reshape((*shape, -1)), None, None

        doubtful = flatnonzero(~sound)
        matrices = block[np.unravel_index(doubtful, shape)]
        faults = diagnose(self.chart, matrices, tolerance)
        clipped = np.isin(faults, _CLIPPABLE) & (self.policy == "clip")
        usable = (faults == Fault.NONE) | clipped
        matrices = symmetrize(matrices[np.flatnonzero(usable)])
        if clipped.any():
            among = np.flatnonzero(clipped[usable])
            matrices = put(matrices, among, _clip(matrices[among], tolerance))
        rows = full((len(doubtful), self.chart.dim), 0.0, z)
        if usable.any():
            points = self.chart._project(matrices)
            rows = put(rows, np.flatnonzero(usable), self.chart.to_coordinates(points))
        z = put(z, doubtful, rows).reshape((*shape, -1))

        codes, valid = np.zeros(shape, dtype=np.int8), np.ones(shape)
        codes.flat[doubtful], valid.flat[doubtful] = faults, usable
        if missing is not None:
            codes[missing] = Fault.NONE
        return (
            z,
            None if usable.all() else as_float64(valid, z),
            codes if codes.any() else None,
        )


def diagnose(chart: Chart, matrices: Array, tolerance: float) -> np.ndarray:
    """Return the `Fault` of each of ``[m, N, N]``."""
    matrices = detach(matrices)
    size = to_numpy(largest_entry(matrices))
    faults = np.select([~np.isfinite(size), size == 0], [Fault.NOT_FINITE, Fault.ZERO])
    rest = np.flatnonzero(faults == Fault.NONE)
    if len(rest):
        matrices = matrices[rest]
        skew = largest_entry(matrices - transpose(matrices))
        asymmetric = skew > SYMMETRY_TOLERANCE * abs(diagonal(matrices)).mean(-1)
        values = xp.linalg.eigvalsh(symmetrize(matrices))
        low, high = values[:, 0], values[:, -1]
        with np.errstate(all="ignore"):
            moved = largest_entry(chart._project(matrices) - matrices)
        tests = {
            Fault.ASYMMETRIC: asymmetric,
            Fault.NO_POSITIVE: high <= 0,
            Fault.INDEFINITE: low < -tolerance * high,
            Fault.RANK_DEFICIENT: low <= tolerance * high,
            Fault.OFF_MANIFOLD: moved > SYMMETRY_TOLERANCE,
        }
        faults[rest] = np.select([to_numpy(t) for t in tests.values()], list(tests))
    return faults


def _clip(matrices: Array, tolerance: float) -> Array:
    unit = largest_entry(detach(matrices))[:, None, None]  # keeps the squares in range
    norm = unit * xp.sqrt(((matrices / unit) ** 2).sum((-2, -1)))[:, None, None]
    return spectral.floor(max(CLIP_FLOOR, tolerance))(matrices / norm) * norm
