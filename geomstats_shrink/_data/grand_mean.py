"""Placing a tangent chart at the affine-invariant mean of all the matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from geomstats_shrink._backend import to_float, xp
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._errors import warn
from geomstats_shrink.charts import Chart, TangentChart

_MAX_STEPS = 100
_TOLERANCE = 1e-11
# Rounding in the logarithms of ill-conditioned matrices can stall the descent earlier.
_GOOD_ENOUGH = 1e-6


def chart_at_grand_mean(space: Any, summarize: Callable[[Chart], Moments]) -> Chart:
    """Descend to the Fréchet mean; each step reads the data once, by ``summarize``."""
    chart, rate, previous = TangentChart(space, np.eye(space.shape[0])), 1.0, np.inf
    for _ in range(_MAX_STEPS):
        moments = summarize(chart)
        if not to_float(moments.weight.sum()) > 0:
            return chart
        step = moments.weight @ moments.mean / moments.weight.sum()
        size = to_float(xp.linalg.norm(step))
        if size < _TOLERANCE or previous <= size < _GOOD_ENOUGH:
            return chart
        if size > 0.9 * previous:
            rate = max(rate / 2, 1 / 8)
        chart, previous = TangentChart(space, chart.from_coordinates(rate * step)), size
    if previous > _GOOD_ENOUGH:
        warn(
            f"The grand mean was not reached in {_MAX_STEPS} steps (the last was "
            f"{previous:.2g} long). Pass chart=TangentChart(space, base_point)."
        )
    return chart
