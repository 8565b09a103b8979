"""The Log-Euclidean metric: the paper's geometry."""

from geomstats.geometry.spd_matrices import SPDLogEuclideanMetric, SPDMatrices

from geomstats_shrink._backend import Array
from geomstats_shrink._linalg.logexp import exp_unvec, log_vec, screened_log
from geomstats_shrink._linalg.symmetric import unvec
from geomstats_shrink.charts._base import OntoChart


def log_euclidean_spd(n: int) -> SPDMatrices:
    """Return ``SPDMatrices(n)`` equipped with ``SPDLogEuclideanMetric``."""
    return SPDMatrices(n, equip=False).equip_with_metric(SPDLogEuclideanMetric)


class LogEuclideanChart(OntoChart):
    """The coordinates ``vec(log X)``, in the order of geomstats' ``LogNormal``."""

    _unit = 1.0

    def to_coordinates(self, points: Array) -> Array:
        """Take logarithms."""
        coordinates = log_vec(points.reshape(-1, self.n, self.n))
        return coordinates.reshape((*points.shape[:-2], self.dim))

    def from_coordinates(self, coordinates: Array) -> Array:
        """Take exponentials."""
        points = exp_unvec(coordinates.reshape(-1, self.dim))
        return points.reshape((*coordinates.shape[:-1], self.n, self.n))

    def _screen(self, points: Array, rank_tolerance: float) -> tuple[Array, Array]:
        return screened_log(points, rank_tolerance)

    def _as_matrices(self, coordinates: Array) -> Array:
        return unvec(coordinates)
