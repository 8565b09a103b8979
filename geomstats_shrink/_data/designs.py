"""How the means arrange their samples into moments."""

from dataclasses import dataclass

import numpy as np

from geomstats_shrink._backend import Array, as_float64, xp
from geomstats_shrink._data.moments import Moments


@dataclass(frozen=True)
class Pooled:
    """One set of moments for all samples, then one light set for each of some batches.

    Sample j falls in batch ``(offset + j) % n_batches``.
    """

    weights: Array = None
    n_batches: int = 0
    offset: int = 0
    splittable: bool = True

    def moments(self, z: Array, valid: Array, samples: np.ndarray) -> list[Moments]:
        """Summarise the output of an `Encoder`, whose rows are these samples."""
        if self.weights is not None:
            valid = xp.ones_like(z[..., 0]) if valid is None else valid
            valid = valid * as_float64(self.weights[samples], z)[:, None]
        groups = [Moments.of(z, valid)]
        for batch in range(self.n_batches):
            first = (batch - self.offset - int(samples[0])) % self.n_batches
            rows = slice(first, None, self.n_batches)
            weights = None if valid is None else valid[rows]
            groups.append(Moments.of(z[rows], weights, trace_only=True))
        return groups
