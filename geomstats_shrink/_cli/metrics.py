"""The spaces that ``--metric`` offers."""

from functools import partial
from typing import Any, NamedTuple

from geomstats.geometry import full_rank_correlation_matrices as correlation
from geomstats.geometry import spd_matrices as spd

from geomstats_shrink.charts import LogCholeskyMetric


class Metric(NamedTuple):
    """A geomstats manifold and metric, and what a paper calls them."""

    manifold: type
    metric_class: type
    title: str


_SPD = partial(Metric, spd.SPDMatrices)
_CORRELATION = partial(Metric, correlation.FullRankCorrelationMatrices)
AFFINE, TANGENT = CURVED = "affine-invariant", "affine-tangent"
METRICS = {
    "log-euclidean": _SPD(spd.SPDLogEuclideanMetric, "Log-Euclidean metric"),
    "log-cholesky": _SPD(LogCholeskyMetric, "log-Cholesky metric"),
    "euclidean": _SPD(spd.SPDEuclideanMetric, "Euclidean metric"),
    AFFINE: _SPD(spd.SPDAffineMetric, "affine-invariant metric"),
    TANGENT: _SPD(
        spd.SPDAffineMetric, "affine-invariant metric, linearised at the grand mean"
    ),
    "off-log": _CORRELATION(correlation.OffLogMetric, "off-log metric"),
    "log-scaled": _CORRELATION(correlation.LogScaledMetric, "log-scaled metric"),
    "euclidean-cholesky": _CORRELATION(
        correlation.EuclideanCholeskyMetric, "Euclidean-Cholesky metric"
    ),
    "log-euclidean-cholesky": _CORRELATION(
        correlation.LogEuclideanCholeskyMetric, "log-Euclidean-Cholesky metric"
    ),
}


def make_space(metric: str, n: int) -> Any:
    """Return the space of n x n matrices with this metric."""
    manifold, metric_class, _ = METRICS[metric]
    return manifold(n, equip=False).equip_with_metric(metric_class)
