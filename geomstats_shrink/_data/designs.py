"""How the means arrange their samples into moments."""

from dataclasses import dataclass

import numpy as np

from geomstats_shrink._backend import Array, as_float64, to_numpy, xp
from geomstats_shrink._data.moments import Moments


@dataclass(frozen=True)
class Pooled:
    """One set of moments for all samples, then one light set for each of some batches.

    The samples that have a weight are dealt out in turn, starting at batch ``offset``.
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
        turns = samples
        if self.n_batches and self.weights is not None:
            turns = (np.cumsum(to_numpy(self.weights) > 0) - 1)[samples]
        for batch in range(self.n_batches):
            rows = np.flatnonzero((self.offset + turns) % self.n_batches == batch)
            weights = None if valid is None else valid[rows]
            groups.append(Moments.of(z[rows], weights, trace_only=True))
        return groups
