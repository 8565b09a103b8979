"""The noise in the plain means: its size at each site, and draws that share its law."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from geomstats_shrink._backend import (
    Array,
    column_dots,
    contiguous,
    ratio,
    xp,
)
from geomstats_shrink._data.moments import Moments

MAX_MATRIX_DIM = 600
"""Most coordinates (N = 34) for which the noise covariance is formed."""

_PROBE_ENTRIES = 2**22


def batch_count(n_sites: int, dim: int) -> int:
    """Return how many batches to keep. The more sites, the fewer probes SURE needs."""
    return min(max(_PROBE_ENTRIES // (n_sites * dim), 3), 16)


@dataclass(frozen=True)
class Noise:
    """What the samples tell about the error of their means.

    Attributes
    ----------
    probes : list of arrays, shape=[q, p]
        Fields ``u`` such that ``sum(u u')`` estimates the covariance of the error,
        between sites as well as within them.
    risk : array, shape=[p]
        The estimated risk ``v`` of each mean.
    pooled : array, shape=[p]
        The same if all sites had one variance, and differed only in their counts.
    precision : array, shape=[p]
        The total weight of the samples.
    dof : array, shape=[p]
        Residual degrees of freedom.
    covariance : array, shape=[q, q], or None
        The error covariance, averaged over sites; None if there are too few for it.
    """

    probes: list[Array]
    risk: Array
    pooled: Array
    precision: Array
    dof: Array
    covariance: Array

    @classmethod
    def of(cls, moments: Moments, batches: Sequence[Moments]) -> "Noise":
        """Take the probes from the means of disjoint batches of the samples."""
        (p, dim), risk = moments.mean.shape, moments.mean_risk()
        probes = [
            contiguous((batch.mean - moments.mean).T) * batch.weight
            for batch in batches
            if batch.weight.any()
        ]
        # All the samples know the size of the noise better than the batch means do.
        squared = ratio(risk, sum(column_dots(u, u) for u in probes))
        scale = xp.sqrt(xp.where(squared > 0, squared, 1.0)) * (squared > 0)
        probes = [u * scale for u in probes]
        covariance = None
        if dim <= MAX_MATRIX_DIM and p >= 2 * dim:
            covariance = sum(u @ u.T for u in probes) / p
        dof = moments.count - 1
        pooled = moments.trace().sum() / dof.sum() / moments.weight
        return cls(probes, risk, pooled, moments.weight, dof, covariance)

    @property
    def directions(self) -> Array:
        """The effective number of directions in which the noise of a site varies."""
        spread = (
            sum(u @ u.T for u in self.probes)
            if self.covariance is None and len(self.probes[0]) <= 600
            else self.covariance
        )
        if spread is None:
            return len(self.probes[0])
        return ratio(xp.trace(spread) ** 2, (spread**2).sum())

    def deflated(self) -> "Noise":
        """Return the noise levels at which SURE must evaluate weights that use them.

        A weight ``w(v)`` is large just when ``v`` happens to be, so ``w(v) v`` overstates
        the noise that it removes. If ``v`` is chi-square with ``k`` degrees of freedom,
        ``w(v k / (k + 2)) v`` does not: exactly so for a linear ``w`` (Stein and Haff).
        """
        dim, total, covariance = len(self.probes[0]), self.dof.sum(), self.covariance
        directions = self.directions
        if covariance is not None:
            among_probes = xp.clip(self.dof, None, len(self.probes) - 1).sum()
            covariance = covariance * among_probes / (among_probes + dim + 1)
        own, shared = self.dof * directions, total * directions
        return replace(
            self,
            risk=self.risk * own / (own + 2),
            pooled=self.pooled * shared / (shared + 2),
            covariance=covariance,
        )
