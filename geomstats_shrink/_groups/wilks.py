"""The test statistic under many relabellings, as matrix products.

Freedman and Lane's scheme permutes the residuals of the nuisance model, which is the
same as permuting the design against them. Their scatter T does not depend on the
relabelling, so each site is whitened by it once, to W. For a design D whose last column
is the group, Wilks' lambda is then

    last pivot of (D'D - D'W W'D) / last pivot of D'D  =  1 / (1 + T2 / r).

At a site with missing observations the products run over the rows that are present, so
a subject's missingness stays with its data. Adding Psi to T gives the moderated test.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from geomstats_shrink._backend import Array, to_numpy
from geomstats_shrink._groups.design import GroupDesign
from geomstats_shrink._groups.relabel import Relabellings
from geomstats_shrink._linalg.elimination import eliminate
from geomstats_shrink._parallel import slices

# Entries of one product W'D, which should stay in cache while it is squared and summed.
_PRODUCT_ENTRIES = 2**18
_LEAST_BATCH = 32
_PIVOT_FLOOR = 1e-10


def minus_log_p(wilks: np.ndarray, dfn: int, dfd: np.ndarray | float) -> np.ndarray:
    """Put Wilks' lambda on a scale that sites with different ``dfd`` share.

    Where the p-value would underflow, its logarithm continues along its asymptote.
    """
    a = np.asarray(dfd) / 2
    depth = -a * np.log(np.clip(wilks, 1e-300, 1))
    reached = np.minimum(depth, 600 * np.minimum(a, 1))
    return depth - reached - np.log(betainc(a, dfn / 2, np.exp(-reached / a)))


@dataclass(frozen=True)
class PermutedWilks:
    """Computes Wilks' lambda on blocks of sites. ``psi`` is zeros for the plain test."""

    design: GroupDesign
    relabellings: Relabellings
    psi: np.ndarray

    def __call__(
        self, z: Array, valid: Array | None
    ) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """Yield (sites of the block, relabellings, values ``[relabellings, sites]``)."""
        z, valid = self.design.units(
            to_numpy(z), None if valid is None else to_numpy(valid)
        )
        complete = np.ones(z.shape[1], bool) if valid is None else valid.all(axis=0)
        for sites, whole in (
            (np.flatnonzero(complete), True),
            (np.flatnonzero(~complete), False),
        ):
            if not len(sites):
                continue
            present = None if whole else valid[:, sites]
            white = self._whiten(z[:, sites], present)
            # Entries per relabelling, of the product or of the rearranged design.
            n, k = self.relabellings.basis.shape
            entries = k * max(white.shape[1] // 2, n if whole else n * k)
            step = max(_LEAST_BATCH, _PRODUCT_ENTRIES // entries)
            for rows in slices(len(self.relabellings), step):
                yield sites, rows, self._wilks(white, present, rows)

    def _whiten(self, z: np.ndarray, present: np.ndarray | None) -> np.ndarray:
        """Return the whitened residuals of ``[n, p, q]``, as ``[n, q * p]``."""
        z, nuisance = z.swapaxes(0, 1), self.relabellings.basis[:, :-1]
        if present is None:
            residuals = z - nuisance @ (nuisance.T @ z)
        else:
            z, nuisance = (x * present.T[..., None] for x in (z, nuisance))
            residuals = z - nuisance @ (np.linalg.pinv(nuisance, 1e-8) @ z)
        factor = np.linalg.cholesky(residuals.swapaxes(1, 2) @ residuals + self.psi)
        white = residuals @ np.linalg.inv(factor).swapaxes(1, 2)
        return white.transpose(1, 2, 0).reshape(white.shape[1], -1)

    def _wilks(
        self, white: np.ndarray, present: np.ndarray | None, rows: slice
    ) -> np.ndarray:
        # Complete residuals are orthogonal to the columns that stay as they are.
        first = self.relabellings.n_fixed if present is None else 0
        designs = self.relabellings.designs(rows, first)
        k, count, n = designs.shape
        products = (designs.reshape(-1, n) @ white).reshape(k, count, len(self.psi), -1)
        left = np.empty((k, k, count, products.shape[-1]))
        for i in range(k):
            left[i, i:] = left[i:, i] = -np.einsum(
                "rqp,jrqp->jrp", products[i], products[i:]
            )
        floors = [_PIVOT_FLOOR] * (k - 1)
        if present is None:
            left[range(k), range(k)] += 1
            return eliminate(left, floors)[0][0, 0]
        total = ((designs[:, None] * designs).reshape(-1, n) @ present).reshape(
            left.shape
        )
        before, after = (eliminate(m, floors)[0][0, 0] for m in (total, total + left))
        # A relabelling may leave one group with no observation at the site.
        return np.divide(
            after, before, out=np.ones_like(after), where=before > _PIVOT_FLOOR
        )
