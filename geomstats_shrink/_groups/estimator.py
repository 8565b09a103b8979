"""The two-group test as an estimator."""

from numbers import Integral
from typing import Any

import numpy as np

from geomstats_shrink._backend import Array, as_float64, to_float, to_numpy
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import check_matrices_fit
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.stack import Stack
from geomstats_shrink._data.summary import Geometry, Model, Summary
from geomstats_shrink._errors import import_extra
from geomstats_shrink._groups.checks import (
    check_independent,
    check_testable,
    check_unequal,
)
from geomstats_shrink._groups.design import GroupDesign
from geomstats_shrink._groups.familywise import Familywise, max_statistic
from geomstats_shrink._groups.relabel import Relabellings
from geomstats_shrink._groups.results import GroupResults
from geomstats_shrink._groups.selection import box_smooth, top_share
from geomstats_shrink._groups.tfce import max_tfce
from geomstats_shrink._groups.wilks import PermutedWilks
from geomstats_shrink._noncentrality.api import check_options
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._random import Seed, generator
from geomstats_shrink.charts import Chart

# Permutations need a finite Psi. They are exact with any, and this is as good as inf.
_MAX_PRIOR_STRENGTH = 1e5


class TweedieGroupTest(GroupResults):
    """Compare two groups at every site, with effects corrected for selection bias.

    Each site gets Hotelling's T2 on the chart's coordinates. The non-centralities of all
    sites are then estimated together, so that the largest are not overstated for having
    been picked.

    Parameters
    ----------
    space, on_invalid, chart, n_jobs
        As for `SiteFrechetMean`.
    method : {"npmle", "lindsey", "mom"}
        How to estimate non-centralities; see `estimate_noncentrality`.
    moderated : bool
        Shrink each site's covariance toward those of the others. This gains power in
        small studies, and works with fewer samples than coordinates. Its parametric
        p-values rest on a prior and can be too small, so report ``pvalue_fwe_``.
    equal_covariance : bool
        If false, each group has its own covariance and the F law is approximate:
        it warns of a group with fewer than 2q + 6 samples. That cannot be combined with
        ``moderated``, permutations, covariates or pairs.
    n_permutations : int
        How many relabellings to draw for ``pvalue_fwe_``. If the design has no more than
        that, all are used.
    tfce : bool
        Base ``pvalue_fwe_`` on threshold-free cluster enhancement. Needs sites on a grid,
        and the ``tfce`` extra.
    degree : int
        Degree of the polynomial of ``method="lindsey"``.
    level : float
        Probability of ``noncentrality_interval_``.
    random_state : int or numpy.random.Generator, optional
        Seed of the permutations.
    progress : bool, optional
        Whether to show a progress bar for them. The default shows one on a terminal.

    Attributes
    ----------
    summary_ : Summary
        Counts, means and scatter of all the samples seen, by group.
    chart_ : Chart
        The chart in use.
    """

    def __init__(
        self,
        space: Any,
        *,
        method: str = "npmle",
        moderated: bool = False,
        equal_covariance: bool = True,
        n_permutations: int = 0,
        tfce: bool = False,
        degree: int = 5,
        level: float = 0.95,
        random_state: Seed = None,
        progress: bool | None = None,
        on_invalid: str = "raise",
        chart: Chart | str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.space = space
        self.method = method
        self.moderated = moderated
        self.equal_covariance = equal_covariance
        self.n_permutations = n_permutations
        self.tfce = tfce
        self.degree = degree
        self.level = level
        self.random_state = random_state
        self.progress = progress
        self.on_invalid = on_invalid
        self.chart = chart
        self.n_jobs = n_jobs

    def fit(
        self,
        X: Array,
        y: Array,
        covariates: Any = None,
        *,
        mask: Array = None,
        pairs: Array = None,
        blocks: Array = None,
    ) -> "TweedieGroupTest":
        """Test every site.

        Parameters
        ----------
        X : array-like, shape=[n_samples, *site_shape, N, N]
            An array, a tensor, a memory map or a Dask array. It is never changed.
        y : array-like, shape=[n_samples]
            One of two labels for each sample.
        covariates : array-like, DataFrame or dict of columns, optional
            One row per sample, without an intercept. Text and categorical columns are
            treated as factors.
        mask : array-like of bool, shape=[*site_shape], optional
            The sites to test. The others are not read, and their results are NaN.
        pairs : array-like, shape=[n_samples], optional
            For a paired design, a label that each sample shares with exactly one sample
            of the other group.
        blocks : array-like, shape=[n_samples], optional
            Exchangeability blocks: samples are permuted only within their block.

        Returns
        -------
        self
        """
        X, dtype = self._check_input(X)
        sites = self._sites_for(X, mask, partial=False)
        design, relabellings = self._plan(X.shape[0], y, covariates, pairs, blocks)
        if self.tfce:
            sites.check_grid("tfce=True")
        with self._transaction():
            stack = self._absorb(X, dtype, sites, design, partial=False)
            self._solve()
            if relabellings is not None:
                self._familywise = self._permute(stack, design, relabellings)
        return self

    def partial_fit(
        self,
        X: Array,
        y: Array,
        covariates: Any = None,
        *,
        mask: Array = None,
        pairs: Array = None,
    ) -> "TweedieGroupTest":
        """Add samples, of either group or both, with the arguments of `fit`.

        Results are computed when next read, and equal those of one `fit` on all the
        samples. A batch must hold whole pairs. One that is refused leaves the estimator
        as it was. Permutations need all the samples at once, so they need `fit`.
        """
        X, dtype = self._check_input(X)
        design = GroupDesign.of(X.shape[0], y, covariates, pairs, partial=True)
        self._check_model(design.model, streamed=True)
        with self._transaction():
            self._absorb(X, dtype, self._sites_for(X, mask, True), design, partial=True)
        return self

    def select(
        self,
        *,
        top: float | None = None,
        fdr: float | None = None,
        fwe: float | None = None,
        smooth: int | None = None,
    ) -> Array:
        """Pick sites by exactly one of three rules.

        Parameters
        ----------
        top : float, optional
            The share of tested sites with the largest ``noncentrality_``, rounded up.
        fdr : float, optional
            The false discovery rate to allow.
        fwe : float, optional
            The family-wise error rate to allow. Needs permutations.
        smooth : int, optional
            With ``top``, first apply `box_smooth` of this size. The paper uses 4.

        Returns
        -------
        array of bool, shape=[*site_shape]
        """
        rules = {"top": top, "fdr": fdr, "fwe": fwe}
        given = [(name, value) for name, value in rules.items() if value is not None]
        if len(given) != 1:
            raise ValueError("Give exactly one of top=, fdr= and fwe=.")
        ((rule, share),) = given
        if not 0 < share <= 1:
            raise ValueError(f"{rule} is a share, above 0 and at most 1; got {share}.")
        if rule != "top":
            if smooth is not None:
                raise ValueError(f"smooth cannot be combined with {rule}; only with top.")
            return (self.qvalue_ if rule == "fdr" else self.pvalue_fwe_) <= float(share)
        values = self.noncentrality_
        if smooth is not None:
            self._tested.check_grid("smooth")
            values = box_smooth(values, smooth)
        flags = top_share(to_numpy(values), to_numpy(self.f_statistic_), share)
        return as_float64(flags, values) > 0

    # Checks, all made before any matrix is read.

    def _check_params(self) -> None:
        super()._check_params()
        check_options(self.method, self.degree, self.level)
        if not (isinstance(self.n_permutations, Integral) and self.n_permutations >= 0):
            raise ValueError(
                f"n_permutations must be an integer >= 0; got {self.n_permutations}."
            )
        if self.tfce:
            if not self.n_permutations:
                raise ValueError("tfce=True needs permutations. Set n_permutations.")
            import_extra("tfce", "tfce")

    def _check_model(self, model: Model, streamed: bool) -> None:
        if streamed and self.n_permutations:
            raise ValueError(
                "n_permutations cannot be combined with partial_fit or fit_summary, "
                "which keep no samples. Use fit; it takes memory maps and Dask arrays."
            )
        if not self.equal_covariance:
            check_unequal(model, self.moderated, self.n_permutations)

    def _check_summary(self, summary: Summary) -> None:
        if summary._model.kind == "means":
            raise ValueError(
                "This summary was made for means and has no group labels. Make it with "
                "TweedieGroupTest.partial_fit(X, y)."
            )
        self._check_model(summary._model, streamed=True)

    def _plan(
        self, n: int, y: Array, covariates: Any, pairs: Array, blocks: Array
    ) -> tuple[GroupDesign, Relabellings | None]:
        design = GroupDesign.of(n, y, covariates, pairs, partial=False)
        self._check_model(design.model, streamed=False)
        site, q = design.own_moments(), self.space.dim
        check_testable(site, design.names, q, self.moderated, self.equal_covariance)
        check_independent(site, design.names)
        if blocks is not None:
            if pairs is not None:
                raise ValueError(
                    "blocks cannot be combined with pairs, which are blocks."
                )
            if not self.n_permutations:
                raise ValueError("blocks only restrict permutations. Set n_permutations.")
            _, blocks = check_labels("blocks", blocks, n)
        if not self.n_permutations:
            return design, None
        count, rng = self.n_permutations, generator(self.random_state)
        return design, Relabellings.of(design, blocks, count, rng, self.moderated)

    # The work.

    def _absorb(
        self, X: Array, dtype: str, sites: Sites, design: GroupDesign, partial: bool
    ) -> Stack:
        check_matrices_fit(1, self.space.dim + len(design.names), "The group test")
        chart = self._chart_for(
            lambda chart: (
                self._stack(X, chart, dtype).reduce(Pooled(), sites.index).groups[0]
            ),
            partial,
        )
        stack, n = self._stack(X, chart, dtype), X.shape[0]
        reduction = stack.reduce(design, sites.index)
        reduction.faults.enforce(self.on_invalid, sites.locate)
        groups = dict(zip(design.keys, reduction.groups, strict=True))
        geometry = Geometry.of(self.space, chart)
        summary = Summary(sites, geometry, design.model, groups, dtype, n, float(n))
        self._adopt(self._extended(summary, partial), chart)
        return stack

    def _permute(
        self, stack: Stack, design: GroupDesign, relabellings: Relabellings
    ) -> Familywise:
        q, dof = self.chart_.dim, to_numpy(self._statistics.dof)
        psi, dfd = np.zeros((q, q)), dof - q + 1
        if self.moderated:
            prior = self._comparison.covariance_prior(label_free=True)
            assert prior is not None  # the same sites gave the parametric test its prior
            strength = 1 / max(to_float(prior.spread), 1 / _MAX_PRIOR_STRENGTH)
            psi, dfd = strength * to_numpy(prior.target), dof + 2 + strength
        arguments = stack, self._tested, PermutedWilks(design, relabellings, psi), dfd
        if self.tfce:
            return max_tfce(*arguments, self.progress, thread_count(self.n_jobs))
        return max_statistic(*arguments, self.progress)
