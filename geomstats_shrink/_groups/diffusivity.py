"""Noticing groups whose images differ in scale throughout, as by a wrong b-value."""

import numpy as np

from geomstats_shrink._backend import to_numpy
from geomstats_shrink._data.summary import Summary
from geomstats_shrink._errors import warn
from geomstats_shrink.charts import Chart

# Age and disease move a brain's median diffusivity by a few percent.
_LEAST_RATIO = 1.12
_LEAST_AGREEING = 0.8
_LEAST_SITES, _MOST_SITES = 20, 2000


def warn_of_overall_diffusivity(summary: Summary, chart: Chart) -> None:
    """Warn if one group's mean diffusivity is well above another's at most voxels."""
    sets, kind = summary._groups, summary._model.kind
    if "diffusivity" not in summary._frame or len(sets) < 2:
        return
    rows = np.flatnonzero(np.all([to_numpy(m.count) > 0 for m in sets.values()], axis=0))
    rows = rows[:: 1 + len(rows) // _MOST_SITES]
    if len(rows) < _LEAST_SITES:
        return
    means = {key: moments.mean[rows, -chart.dim :] for key, moments in sets.items()}
    if kind == "paired":
        ends = (means["midpoints"] + side * means[None] for side in (-0.5, 0.5))
        means = dict(zip(summary._model.conditions, ends, strict=True))
    traces = {
        label: np.trace(to_numpy(chart._take(rows).from_coordinates(z)), 0, 1, 2)
        for label, z in means.items()
    }
    low, *_, high = sorted(traces, key=lambda label: np.median(traces[label]))
    ratios = traces[high] / traces[low]
    if np.median(ratios) > _LEAST_RATIO and np.mean(ratios > 1) > _LEAST_AGREEING:
        warn(
            f"The groups' overall diffusivity differs: that of {low!r} is "
            f"{1 / np.median(ratios):.2f} times that of {high!r} at the typical voxel, "
            "so nearly every voxel may be found. Check that both have the same b-values, "
            "units and scanner, and rescale one if not."
        )
