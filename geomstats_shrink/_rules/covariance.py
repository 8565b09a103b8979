"""SURE.Full's shrinkage of covariance matrices.

Matrices are held as ``vec(C)``, so that the Frobenius loss is a Euclidean one and the
rule for the means applies unchanged.
"""

from dataclasses import dataclass

from geomstats_shrink._backend import Array, row_dots
from geomstats_shrink._linalg.symmetric import matrix_size
from geomstats_shrink._rules.sure import (
    Shrinkage,
    minimize_sure,
    reciprocal,
    sure,
    weights,
)


@dataclass(frozen=True)
class SampleCovariances:
    """``vec(C_i)`` ``[p, q(q+1)/2]``, and their degrees of freedom ``n_i - 1 >= 2``."""

    packed: Array
    dof: Array

    @classmethod
    def from_scatter(cls, scatter: Array, dof: Array) -> "SampleCovariances":
        """Divide ``vec(S_i)`` by the degrees of freedom."""
        return cls(scatter / dof[:, None], dof)

    @property
    def dim(self) -> int:
        """The size q of the matrices."""
        return matrix_size(self.packed.shape[1])

    def risk(self) -> Array:
        """Return the unbiased estimate of ``E|C_i - Sigma_i|^2`` for Gaussian data.

        ``V = [(n-3) tr(C^2) + (n-1) (tr C)^2] / [(n+1)(n-2)]``.
        """
        r, trace = self.dof, self.packed[:, : self.dim].sum(1)
        squared = row_dots(self.packed, self.packed)
        return ((r - 2) * squared + r * trace**2) / ((r + 2) * (r - 1))

    def shrink(self) -> Shrinkage:
        """Minimise SURE. The target is ``vec(Psi) / a`` and the spread ``1 / a``."""
        return minimize_sure(self.packed, self.risk(), 1 / self.dof)

    def sure_at(self, strength: Array, target: Array) -> Array:
        """Evaluate SURE at ``a = nu - q - 1`` and ``vec(Psi) / a``."""
        weight = weights(1 / self.dof, reciprocal(strength))
        return sure(self.packed, self.risk(), weight, target)
