"""The spaces that ``--metric`` offers. They are imported on use, after ``--help``."""

from importlib import import_module
from typing import Any, NamedTuple


class Metric(NamedTuple):
    """The class of a metric, by its module and name, and what a paper calls it."""

    module: str
    name: str
    title: str


_SPD = "geomstats.geometry.spd_matrices"
_CORRELATION = "geomstats.geometry.full_rank_correlation_matrices"
AFFINE, TANGENT = CURVED = "affine-invariant", "affine-tangent"
METRICS = {
    "log-euclidean": Metric(_SPD, "SPDLogEuclideanMetric", "Log-Euclidean metric"),
    "log-cholesky": Metric(
        "geomstats_shrink.charts", "LogCholeskyMetric", "log-Cholesky metric"
    ),
    "euclidean": Metric(_SPD, "SPDEuclideanMetric", "Euclidean metric"),
    AFFINE: Metric(_SPD, "SPDAffineMetric", "affine-invariant metric"),
    TANGENT: Metric(
        _SPD, "SPDAffineMetric", "affine-invariant metric, linearised at the grand mean"
    ),
    "off-log": Metric(_CORRELATION, "OffLogMetric", "off-log metric"),
    "log-scaled": Metric(_CORRELATION, "LogScaledMetric", "log-scaled metric"),
    "euclidean-cholesky": Metric(
        _CORRELATION, "EuclideanCholeskyMetric", "Euclidean-Cholesky metric"
    ),
    "log-euclidean-cholesky": Metric(
        _CORRELATION, "LogEuclideanCholeskyMetric", "log-Euclidean-Cholesky metric"
    ),
}


def make_space(metric: str, n: int) -> Any:
    """Return the space of n x n matrices with this metric."""
    module, name, _ = METRICS[metric]
    if module == _CORRELATION:
        manifold = import_module(module).FullRankCorrelationMatrices
    else:
        manifold = import_module(_SPD).SPDMatrices
    return manifold(n, equip=False).equip_with_metric(
        getattr(import_module(module), name)
    )
