"""Checking matrices on their way into a chart, and the ``on_invalid`` policies."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from geomstats_shrink._linalg.conditioning import NEAR_SINGULAR, Conditioning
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
# A few odd matrices are accidents. Above this share, they are a trait of the data.
_COMMON = 0.05
# How far rounding to float32 may lift a zero eigenvalue, if the diagonal is 1.
_STORAGE_ERROR = 2 * float(np.finfo("float32").eps)

Locate = Callable[[int, int], str]
"""Names the matrix of a (sample, site)."""
Encoded = tuple[Array, Array | None, np.ndarray | None]
"""What an `Encoder` returns."""


class Fault(IntEnum):
    """What is wrong with a matrix. One with a negative code is valid, but in doubt."""

    INACCURATE = -2
    NEAR_SINGULAR = -1
    NONE = 0
    NOT_FINITE = 1
    ZERO = 2
    NO_POSITIVE = 3
    INDEFINITE = 4
    RANK_DEFICIENT = 5
    ASYMMETRIC = 6
    OFF_MANIFOLD = 7
    UNEVEN_SCALES = 8
    NO_POINT = 9
    ZERO_DIAGONAL = 10


_CAUSES = {
    Fault.NOT_FINITE: "not finite (NaN or inf)",
    Fault.ZERO: "all zeros",
    Fault.NO_POSITIVE: "without any positive eigenvalue",
    Fault.INDEFINITE: "not positive definite (a negative eigenvalue)",
    Fault.RANK_DEFICIENT: "rank-deficient (the least eigenvalue is zero up to rounding)",
    Fault.ASYMMETRIC: "not symmetric",
    Fault.OFF_MANIFOLD: "not correlation matrices (the diagonal is not 1)",
    Fault.UNEVEN_SCALES: "with channels on scales so far apart that rounding hides the "
    "smaller ones",
    Fault.NO_POINT: "not finite, or not on the manifold by space.belongs",
    Fault.ZERO_DIAGONAL: "not positive definite (the diagonal is zero, where that of a "
    "correlation matrix is 1)",
}
_CLIPPABLE = [
    Fault.INDEFINITE,
    Fault.RANK_DEFICIENT,
    Fault.UNEVEN_SCALES,
    Fault.ZERO_DIAGONAL,
]
_RESCALE = (
    "The diagonal shows the channels' scales. If they have different units, as EEG and "
    "MEG do, divide each channel by its typical size, the same in all matrices. If a "
    "channel is flat, drop it."
)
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

    def only(self, *kinds: Fault) -> "Faults":
        """Keep these kinds."""
        return Faults({kind: self.found[kind] for kind in kinds if kind in self.found})

    def __len__(self) -> int:
        return sum(count for count, _ in self.found.values())

    def review(self, policy: str, locate: Locate, n_used: float) -> None:
        """Enforce the policy on a whole fit, and warn of doubts about its matrices."""
        uneven = self.only(Fault.UNEVEN_SCALES)
        if policy == "clip" and len(uneven) > n_used / 2:
            raise ValueError(
                f"{uneven.describe(locate)} Clipping would erase them. {_RESCALE}"
            )
        self.only(*_CAUSES).enforce(policy, locate)
        if policy == "omit" and len(uneven) > _COMMON * n_used:
            warn(f"{uneven.describe(locate)} These matrices were omitted. {_RESCALE}")
        elif inaccurate := self.only(Fault.INACCURATE):
            warn(
                f"The channels' scales are far apart in {inaccurate._where(locate)}. "
                f"Rounding may spoil the results for the smaller ones. {_RESCALE}"
            )
        if len(singular := self.only(Fault.NEAR_SINGULAR)) > _COMMON * n_used:
            warn(
                f"Found {singular._where(locate, 'near-singular ')}: the least "
                f"eigenvalue is below {NEAR_SINGULAR:g} of the greatest. Such "
                "eigenvalues are mostly noise, yet they rule a logarithm or an inverse. "
                "They come from filtered or short time series, or an average reference. "
                "Regularise the matrices, as SureConnectivity or "
                "sklearn.covariance.ledoit_wolf do, or use fewer regions or channels."
            )

    def enforce(self, policy: str, locate: Locate) -> None:
        """Raise or warn as the policy demands."""
        for fault, fix in _FATAL.items():
            if alone := self.only(fault):
                raise ValueError(f"{alone.describe(locate)} {fix}")
        if not self.found or policy == "omit":
            return
        summary = self.describe(locate)
        if Fault.UNEVEN_SCALES in self.found:
            summary += f" {_RESCALE}"
        if policy == "clip":
            warn(
                f"{summary} Eigenvalues were clipped to {CLIP_FLOOR:g} times the norm of "
                "the matrix; a matrix with no positive, finite eigenvalue was omitted."
            )
            return
        clip = "on_invalid='clip' to floor their eigenvalues, "
        message = (
            f"{summary} Pass on_invalid='omit' to treat them as missing at their site, "
            f"{clip * (Fault.NO_POINT not in self.found)}or mask= to leave sites out."
        )
        if Fault.RANK_DEFICIENT in self.found:
            message += (
                " Rank deficiency comes from an average reference or too few time "
                "points: drop a channel or regularise the covariances."
            )
        raise ValueError(message)

    def refuse_gaps(self, policy: str, valid: Array | None, locate: Locate) -> None:
        """Enforce the policy where no sample may be missing."""
        self.only(*_FATAL).enforce(policy, locate)
        if valid is None:
            self.only(*_CAUSES).enforce(policy, locate)
            return
        problem = f"{locate(int(to_numpy(valid).min(axis=1).argmin()), 0)} is missing."
        if invalid := self.only(*_CAUSES):
            problem = invalid.describe(locate)
        fix = "Drop such samples"
        if self.only(*_CLIPPABLE) and policy != "clip":
            fix += ", or pass on_invalid='clip'"
        raise ValueError(f"{problem} Every sample is needed here. {fix}.")

    def describe(self, locate: Locate) -> str:
        """Say how many matrices are invalid, which is the first, and why."""
        causes = "; ".join(f"{self.found[f][0]} {_CAUSES[f]}" for f in sorted(self.found))
        return f"{self._where(locate, 'invalid ')}: {causes}."

    def _where(self, locate: Locate, adjective: str = "") -> str:
        first = min(where for _, where in self.found.values())
        nouns = (
            ("point", "points")
            if Fault.NO_POINT in self.found
            else ("matrix", "matrices")
        )
        noun = nouns[len(self) != 1]
        return f"{len(self)} {adjective}{noun}, the first at {locate(*first)}"


@dataclass(frozen=True)
class Encoder:
    """Turns unchecked matrices, stored in precision ``dtype``, into coordinates.

    Its codes include the negative ones only if it is asked for ``doubts``.
    """

    chart: Chart
    policy: str
    dtype: str
    doubts: bool = False

    def at(self, rows: np.ndarray) -> "Encoder":
        """Return the encoder of these sites."""
        return replace(self, chart=self.chart._take(rows))

    def __call__(self, block: Array) -> Encoded:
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
        block, missing = unmasked(block)
        shape = tuple(block.shape[:2])
        tolerance = rank_tolerance(self.chart.n, self.dtype)
        z, sound = self.chart._screen(block, max(tolerance, NEAR_SINGULAR))
        if sound.all():
            return z.reshape((*shape, -1)), None, None

        doubtful = flatnonzero(~sound)
        matrices = block[np.unravel_index(doubtful, shape)]
        faults = diagnose(self.chart, matrices, tolerance)
        faults = faults if self.doubts else faults.clip(Fault.NONE)
        clipped = np.isin(faults, _CLIPPABLE) & (self.policy == "clip")
        usable = (faults <= Fault.NONE) | clipped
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
        codes[missing] = Fault.NONE
        return (
            z,
            None if usable.all() else as_float64(valid, z),
            codes if codes.any() else None,
        )


def unmasked(block: Array) -> tuple[Array, np.ndarray | bool]:
    """Return ``[n, p, a, b]`` in float64 with NaN for masked points, and flag those."""
    if not np.ma.is_masked(block):
        return as_float64(block), False
    missing = np.ma.getmaskarray(block).any(axis=(-2, -1))
    return as_float64(
        np.where(missing[..., None, None], np.nan, np.ma.getdata(block))
    ), missing


def diagnose(chart: Chart, matrices: Array, tolerance: float) -> np.ndarray:
    """Return the `Fault` of each of ``[m, N, N]``."""
    matrices = detach(matrices)
    size = to_numpy(largest_entry(matrices))
    faults = np.select([~np.isfinite(size), size == 0], [Fault.NOT_FINITE, Fault.ZERO])
    rest = np.flatnonzero(faults == Fault.NONE)
    if len(rest):
        matrices = matrices[rest]
        skew = largest_entry(matrices - transpose(matrices))
        scale = abs(diagonal(matrices)).mean(-1)
        hollow = scale < SYMMETRY_TOLERANCE**2 * largest_entry(matrices)
        scale = xp.where(hollow, largest_entry(matrices), scale)
        found = Conditioning.of(matrices, xp.linalg.eigvalsh(symmetrize(matrices)))
        with np.errstate(all="ignore"):
            moved = largest_entry(chart._project(matrices) - matrices)
        tests = {
            Fault.ASYMMETRIC: skew > SYMMETRY_TOLERANCE * scale,
            Fault.ZERO_DIAGONAL: hollow,
            **_not_definite(found, tolerance, chart.n),
            Fault.OFF_MANIFOLD: moved > SYMMETRY_TOLERANCE,
            **_in_doubt(found, chart._eigenvalue_power),
        }
        faults[rest] = np.select([to_numpy(t) for t in tests.values()], list(tests))
    return faults


def _not_definite(c: Conditioning, tolerance: float, n: int) -> dict[Fault, Array]:
    """Test n x n matrices for each fault in turn."""
    rounding = np.where(c.was_float32, rank_tolerance(n, "float32"), tolerance)
    singular = c.low <= tolerance * c.high
    # Storage in float32 can make a zero eigenvalue positive. Tensor fits floor theirs at
    # about that size on purpose, so up to 3 x 3 only an average reference is sought.
    was_zero = (c.common <= rounding * c.high) | (
        (n > 3) & (c.free_low <= _STORAGE_ERROR)
    )
    # Blame the scales if the matrix is sound without them, or if they are extreme.
    uneven = c.scales < np.where(c.free_low > rounding * c.free_high, 1e-2, 1e-10)
    return {
        Fault.NO_POSITIVE: c.high <= 0,
        Fault.INDEFINITE: c.low < -rounding * c.high,
        Fault.UNEVEN_SCALES: singular & uneven & (c.scales > 0),
        Fault.RANK_DEFICIENT: singular | (c.was_float32 & was_zero),
    }


def _in_doubt(c: Conditioning, power: float) -> dict[Fault, Array]:
    """Test valid matrices, for a chart that takes this power of their eigenvalues."""
    # eigh errs by eps times the greatest eigenvalue: 1e-6 of one that is 1e-10 of it.
    limit = 1e-10 ** (1 / max(1, abs(power)))
    lost = (c.low < limit * c.high) & (c.scales < limit**0.5) & c.coupled
    return {
        Fault.INACCURATE: lost & (power != 1),
        Fault.NEAR_SINGULAR: (c.free_low < NEAR_SINGULAR * c.free_high) & (power <= 0),
    }


def _clip(matrices: Array, tolerance: float) -> Array:
    unit = largest_entry(detach(matrices))[:, None, None]  # keeps the squares in range
    norm = unit * xp.sqrt(((matrices / unit) ** 2).sum((-2, -1)))[:, None, None]
    return spectral.floor(max(CLIP_FLOOR, tolerance))(matrices / norm) * norm
