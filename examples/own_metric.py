"""Add a flat metric of your own: here, the Euclidean distance between inverses."""

import geomstats.backend as gs
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDMatrices

from geomstats_shrink import SureFullFrechetMean, log_euclidean_spd
from geomstats_shrink.charts import Chart, register_chart
from geomstats_shrink.simulation import sample_lniw


class PrecisionMetric(RiemannianMetric):
    def squared_dist(self, a, b):
        return gs.sum((gs.linalg.inv(a) - gs.linalg.inv(b)) ** 2, axis=(-2, -1))


class PrecisionChart(Chart):
    # An orthonormal basis of the symmetric 2 x 2 matrices.
    basis = gs.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5**0.5], [0.5**0.5, 0]]])

    def to_coordinates(self, points):
        return gs.einsum("...ij,kij->...k", gs.linalg.inv(points), self.basis)

    def from_coordinates(self, coordinates):
        return gs.linalg.inv(gs.einsum("...k,kij->...ij", coordinates, self.basis))


register_chart(PrecisionMetric, PrecisionChart)
space = SPDMatrices(2, equip=False).equip_with_metric(PrecisionMetric)

X = sample_lniw(log_euclidean_spd(2), 5, 100, lambda_=3, nu=20, random_state=0).X
mean = SureFullFrechetMean(space).fit(X)
print(f"Estimated loss: {mean.risk_:.3f}, and {mean.sample_risk_:.3f} without shrinkage")
