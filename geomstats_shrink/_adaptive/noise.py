"""The noise in the plain means: its size at each site, and draws that share its law."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from geomstats_shrink._backend import Array, column_dots, contiguous, ratio, root, xp
from geomstats_shrink._data.moments import Moments

_MAX_MATRIX_DIM = 600
_PROBE_ENTRIES = 2**19
_SAMPLED_COLUMNS = 256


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
    directions : scalar array
        The effective number of directions in which the error of a site varies.
    covariance : array, shape=[q, q], or None
        The error covariance, averaged over sites; None if there are too few for it.
    """

    probes: list[Array]
    risk: Array
    pooled: Array
    precision: Array
    dof: Array
    directions: Array
    covariance: Array

    @classmethod
    def of(cls, moments: Moments, batches: Sequence[Moments]) -> "Noise":
        """Take the probes from the means of disjoint batches of the samples."""
        (p, dim), risk, dof = moments.mean.shape, moments.mean_risk(), moments.count - 1
        contrasts = _contrasts(batches)
        draws = sum(xp.ones_like(risk) * (batch.weight > 0) for batch in batches) - 1
        share = root(ratio(1.0, draws * moments.weight))
        # All the samples know the overall size of the noise better than the batches do.
        total = sum(column_dots(u, u) @ share**2 for u in contrasts)
        scale = share * root(ratio(risk.sum(), total))
        probes = [u * scale for u in contrasts]
        covariance = None
        if dim <= _MAX_MATRIX_DIM and p >= 2 * dim and scale.any():
            covariance = gram = sum(u @ u.T for u in probes) / p
        else:  # the inner products of a few columns have the same eigenvalues
            step = 1 + p * len(probes) // _SAMPLED_COLUMNS
            columns = xp.concatenate([u[:, ::step] for u in probes], axis=1)
            gram = columns.T @ columns
        directions = xp.clip(ratio(xp.trace(gram) ** 2, (gram**2).sum()), 1, None)
        pooled = moments.trace().sum() / dof.sum() / moments.weight
        return cls(probes, risk, pooled, moments.weight, dof, directions, covariance)

    def deflated(self) -> "Noise":
        """Return the noise levels at which SURE must evaluate weights that use them.

        A weight ``w(v)`` is large just when ``v`` happens to be, so ``w(v) v`` overstates
        the noise that it removes. If ``v`` is chi-square with ``k`` degrees of freedom,
        ``w(v k / (k + 2)) v`` does not: exactly so for a linear ``w`` (Stein and Haff).
        """
        covariance = self.covariance
        if covariance is not None:
            among_probes = xp.clip(self.dof, None, len(self.probes)).sum()
            covariance = covariance * among_probes / (among_probes + len(covariance) + 1)
        own = self.dof * self.directions
        return replace(
            self,
            risk=self.risk * own / (own + 2),
            pooled=self.pooled * own.sum() / (own.sum() + 2),
            covariance=covariance,
        )


def _contrasts(batches: Sequence[Moments]) -> list[Array]:
    """Compare each batch with all before it: independent draws of a sample's noise."""
    earlier, *later = (batch for batch in batches if batch.weight.any())
    contrasts = []
    for batch in later:
        pooled = earlier.merge(batch)
        scale = root(ratio(earlier.weight * batch.weight, pooled.weight))
        contrasts.append(contiguous((batch.mean - earlier.mean).T) * scale)
        earlier = pooled
    return contrasts or [0 * earlier.mean.T]
