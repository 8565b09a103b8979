"""A faster logarithm for rotations in three dimensions."""

from typing import Any

import numpy as np
from geomstats.geometry.invariant_metric import BiInvariantMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial.transform import Rotation

from geomstats_shrink._backend import Array, as_float64, to_numpy
from geomstats_shrink._linalg.symmetric import transpose


class _RotationMetric(BiInvariantMetric):
    def log(self, point: Array, base_point: Array) -> Array:
        turns = Rotation.from_matrix(to_numpy(transpose(base_point) @ point)).as_rotvec()
        return base_point @ as_float64(np.cross(np.eye(3), turns[:, None]), base_point)


def fastest_metric(space: Any) -> Any:
    """Return the space's metric, or an equal one if the space is SO(3) as matrices.

    geomstats takes milliseconds for each logarithm there, and refuses some rotations that
    are close together as if they were opposite.
    """
    rotations = type(space).__module__ == SpecialOrthogonal.__module__
    if rotations and space.shape == (3, 3) and type(space.metric) is BiInvariantMetric:
        return _RotationMetric(space)
    return space.metric
