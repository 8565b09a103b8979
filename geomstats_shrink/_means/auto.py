"""The estimator that chooses its own targets and weights."""

from typing import Any

import numpy as np

from geomstats_shrink._adaptive.candidates import Problem, Reference
from geomstats_shrink._adaptive.grid import Grid
from geomstats_shrink._adaptive.noise import Noise, batch_count
from geomstats_shrink._adaptive.rule import Adaptation, adapt
from geomstats_shrink._backend import (
    IS_TORCH,
    Array,
    contiguous,
    flatnonzero,
    full,
    to_numpy,
    xp,
)
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.points import point_coordinates
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Summary
from geomstats_shrink._errors import warn
from geomstats_shrink._estimator import fitted
from geomstats_shrink._means.base import MeanEstimator
from geomstats_shrink._parallel import thread_count
from geomstats_shrink.charts import Chart

_MAX_HALVINGS = 60


class SureAutoFrechetMean(MeanEstimator):
    """Shrinkage whose targets and weights are chosen by their estimated risk.

    It starts from one James-Stein weight, much as SURE.Full, and mixes in whatever
    clearly lowers SURE: weights per site, a matrix weight, a pull toward similar sites
    and, if allowed, toward neighbours or an atlas. There is nothing to tune.

    Noise may be correlated between sites, so its effect is read from the means of a few
    batches of the samples. A `Summary` lacks these, and `fit_summary` is refused. With
    more samples than batches (3 to 16), results depend slightly on their order.

    Parameters
    ----------
    space, on_invalid, chart, n_jobs
        As for `SiteFrechetMean`.
    spatial : bool
        Whether the sites are a 1-D, 2-D or 3-D grid whose neighbours may be used.
    voxel_size : float or sequence of float, optional
        The spacing of the grid along each axis, in any unit. The default is 1.
    reference : array-like, shape=[*site_shape, N, N] or [N, N], optional
        An atlas to offer as a target. It must not have been made from these samples.
        With ``on_invalid="omit"`` it may have gaps.
    """

    def __init__(
        self,
        space: Any,
        *,
        spatial: bool = False,
        voxel_size: Any = None,
        reference: Array = None,
        on_invalid: str = "raise",
        chart: Chart | str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(space, on_invalid=on_invalid, chart=chart, n_jobs=n_jobs)
        self.spatial = spatial
        self.voxel_size = voxel_size
        self.reference = reference

    @fitted
    def shrinkage_(self) -> Array:
        """The total weight on the targets, from 0 to 1, shape [*site_shape].

        A matrix weight counts as the mean of its eigenvalues.
        """
        return self._field(self._adaptation.weight * self._kept, self._used)

    @fitted
    def risk_(self) -> Array:
        """The estimated loss: SURE, cross-validated over the sites."""
        return self._output(self._adaptation.risk)

    @fitted
    def sample_risk_(self) -> Array:
        """The estimated loss of the plain means."""
        return self._output(self._moments.mean_risk().mean())

    @fitted
    def choice_(self) -> str:
        """The candidates in the mix, joined by ``" + "``. The wording may change."""
        return " + ".join(self._adaptation.chosen)

    @fitted
    def candidate_risks_(self) -> dict[str, float]:
        """The estimated loss of each candidate on its own, by the names in `choice_`."""
        return dict(self._adaptation.risks)

    @fitted
    def bandwidth_(self) -> float | None:
        """The standard deviation of the main spatial kernel, or None if none is used.

        It is in the unit of ``voxel_size``.
        """
        return self._adaptation.bandwidth

    def _check_params(self) -> None:
        super()._check_params()
        if not isinstance(self.spatial, bool | np.bool_):
            raise TypeError(f"spatial must be True or False; got {self.spatial!r}.")
        if self.voxel_size is not None and not self.spatial:
            raise ValueError("voxel_size is only used with spatial=True. Add that.")

    def _check_summary(self, summary: Summary) -> None:
        raise ValueError(
            "SureAutoFrechetMean needs to see how the noise is shared between sites, "
            "which a summary does not hold. Pass the samples to fit or partial_fit, or "
            "the summary to SureFullFrechetMean."
        )

    def _design(self, weights: Array, sites: Sites, partial: bool) -> Pooled:
        if partial and sites.labels is not None:
            raise ValueError(
                "SureAutoFrechetMean cannot combine sites= with partial_fit. Use fit, "
                "or SureFullFrechetMean."
            )
        if partial and self.__sklearn_is_fitted__():
            return Pooled(weights, len(self._batches), self.summary_.n_samples)
        self._grid(sites)
        if partial:  # refuse a bad reference now, not after the last batch
            self._reference(sites, self._fixed_chart())
        return Pooled(weights, batch_count(len(sites), self.space.dim))

    def _keep_batches(self, batches: list[Moments], partial: bool) -> None:
        if partial and self.__sklearn_is_fitted__():
            batches = [a.merge(b) for a, b in zip(self._batches, batches, strict=True)]
        self._batches: list[Moments] = batches

    def _grid(self, sites: Sites) -> Grid | None:
        if not self.spatial:
            return None
        sites.check_grid("spatial=True")
        given = 1.0 if self.voxel_size is None else self.voxel_size
        sizes, ndim = to_numpy(given).astype(float), len(sites.shape)
        if sizes.shape not in ((), (ndim,)) or not ((sizes > 0) & (sizes < np.inf)).all():
            raise ValueError(
                f"voxel_size must be a positive number, or {ndim} of them for a grid of "
                f"shape {sites.shape}; got {given}."
            )
        # torch has threads of its own.
        threads = 1 if IS_TORCH else thread_count(self.n_jobs)
        grid = Grid(sites.cropped(), sizes * np.ones(ndim), threads)
        return grid if len(sites) > 1 else None

    def _reference(
        self, sites: Sites, chart: Chart, like: Array = None
    ) -> Reference | None:
        if self.reference is None:
            return None
        z, present = point_coordinates(
            "reference", self.reference, chart, sites, policy=self.on_invalid, like=like
        )
        present = full((len(sites),), 1.0, z) if present is None else present
        if not present.any():
            raise ValueError("reference has no valid matrix at the sites of the mask.")
        return Reference(contiguous(z.T), present)

    @fitted
    def _adaptation(self) -> Adaptation:
        self._check_params()  # they may have been set since the last batch
        moments, batches = self._moments, self._batches
        if len(self._used) < len(self.summary_._sites):
            rows = np.searchsorted(self.summary_._sites.index, self._used.index)
            batches = [batch.take(rows) for batch in batches]
        means, noise = contiguous(moments.mean.T), Noise.of(moments, batches)
        if not (xp.stack([batch.weight > 0 for batch in batches]).sum(0) > 1).any():
            warn(
                "At no site do the valid samples fall in more than one of the "
                f"{len(batches)} batches that they are dealt into, so nothing is shrunk. "
                "Drop the empty samples."
            )
        reference = self._reference(self._used, self.chart_, means)
        return adapt(Problem(means, noise, self._grid(self._used), reference))

    @fitted
    def _kept(self) -> Array:
        """The share of each shift that stays within the image of the chart."""
        means, shift = self._moments.mean, self._adaptation.shift.T
        kept = xp.ones_like(means[:, 0])
        for _ in range(_MAX_HALVINGS):
            inside = self.chart_.contains(means + kept[:, None] * shift)
            if inside.all():
                break
            kept = xp.where(inside, kept, kept / 2)
        shortened = flatnonzero(kept < 1)
        if len(shortened):
            warn(
                f"At {self._used.describe(shortened)} shrinkage would have left the "
                "manifold, so it was cut short. The Log-Euclidean metric avoids this."
            )
        return kept

    def _coordinates(self) -> Array:
        return self._moments.mean + self._kept[:, None] * self._adaptation.shift.T
