"""The spaces that ``--metric`` offers."""

from typing import Any

from geomstats.geometry import full_rank_correlation_matrices as correlation
from geomstats.geometry import spd_matrices as spd

from geomstats_shrink.charts import Chart, LogCholeskyMetric, get_chart

_CORRELATIONS = correlation.FullRankCorrelationMatrices
METRICS = {
    "log-euclidean": (spd.SPDMatrices, spd.SPDLogEuclideanMetric),
    "log-cholesky": (spd.SPDMatrices, LogCholeskyMetric),
    "euclidean": (spd.SPDMatrices, spd.SPDEuclideanMetric),
    "affine-tangent": (spd.SPDMatrices, spd.SPDAffineMetric),
    "off-log": (_CORRELATIONS, correlation.OffLogMetric),
    "log-scaled": (_CORRELATIONS, correlation.LogScaledMetric),
    "euclidean-cholesky": (_CORRELATIONS, correlation.EuclideanCholeskyMetric),
    "log-euclidean-cholesky": (_CORRELATIONS, correlation.LogEuclideanCholeskyMetric),
}
TANGENT = "affine-tangent"


def make_space(metric: str, n: int) -> Any:
    """Return the space of n x n matrices with this metric."""
    manifold, metric_class = METRICS[metric]
    return manifold(n, equip=False).equip_with_metric(metric_class)


def checking_chart(metric: str, n: int) -> Chart:
    """Return a chart that does not depend on the data, to check and compare subjects."""
    return get_chart(make_space("log-euclidean" if metric == TANGENT else metric, n))
