"""The two-group test as an estimator."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import special, stats

from geomstats_shrink._backend import (
    Array,
    as_float64,
    detach,
    flatnonzero,
    to_float,
    to_numpy,
    xp,
)
from geomstats_shrink._data.designs import Pooled
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import Moments, check_matrices_fit
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.stack import Stack
from geomstats_shrink._data.summary import Geometry, Model, Summary
from geomstats_shrink._errors import UnavailableError, import_extra, warn
from geomstats_shrink._estimator import SummaryEstimator, fitted
from geomstats_shrink._groups.contrast import check_covariates
from geomstats_shrink._groups.design import GroupDesign, label_error
from geomstats_shrink._groups.familywise import Familywise, max_statistic, max_tfce
from geomstats_shrink._groups.hotelling import Comparison, Statistics
from geomstats_shrink._groups.relabel import Relabellings
from geomstats_shrink._groups.selection import box_smooth, top_share
from geomstats_shrink._groups.wilks import PermutedWilks
from geomstats_shrink._noncentrality.api import (
    NoncentralityFit,
    check_options,
    fit_noncentrality,
)
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._random import Seed, generator
from geomstats_shrink.charts import Chart

# Permutations need a finite Psi. They are exact with any, and this is as good as inf.
_MAX_PRIOR_STRENGTH = 1e5


class TweedieGroupTest(SummaryEstimator):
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
        small studies, and works with fewer samples than coordinates. On real data its
        parametric p-values can be too small, so report ``pvalue_fwe_``.
    equal_covariance : bool
        If false, each group has its own covariance and the F law is approximate. That
        cannot be combined with ``moderated``, permutations, covariates or pairs.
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
            return (self.qvalue_ if rule == "fdr" else self.pvalue_fwe_) <= share
        values = self.noncentrality_
        if smooth is not None:
            self._tested.check_grid("smooth")
            values = box_smooth(values, smooth)
        flags = top_share(to_numpy(values), to_numpy(self.f_statistic_), share)
        return as_float64(flags, values) > 0

    @fitted
    def t2_(self) -> Array:
        """Hotelling's T2, shape [*site_shape]. Differentiable on torch."""
        return self._map(self._statistics.t2)

    @fitted
    def f_statistic_(self) -> Array:
        """T2 scaled to follow an F law, shape [*site_shape]."""
        return self._map(self._statistics.f)

    @fitted
    def df_(self) -> tuple[int, Array]:
        """The degrees of freedom of that law: q, and an array of shape [*site_shape]."""
        return self.chart_.dim, self._map(detach(self._statistics.dfd))

    @fitted
    def pvalue_(self) -> Array:
        """Uncorrected p-values, shape [*site_shape]."""
        return self._map(self._pvalues)

    @fitted
    def qvalue_(self) -> Array:
        """Benjamini-Hochberg adjusted p-values, shape [*site_shape]."""
        return self._map(stats.false_discovery_control(self._pvalues).reshape(-1))

    @fitted
    def pvalue_fwe_(self) -> Array:
        """Family-wise p-values from the permutations, shape [*site_shape]."""
        return self._map(self._familywise.pvalues())

    @fitted
    def tfce_(self) -> Array:
        """The enhanced map of z scores, shape [*site_shape]. Needs ``tfce=True``."""
        if not self.tfce:
            raise UnavailableError("tfce_ needs tfce=True.")
        return self._map(self._familywise.scores)

    @fitted
    def n_permutations_(self) -> int:
        """The number of relabellings used, counting the observed one."""
        return len(self._familywise.maxima)

    @fitted
    def noncentrality_(self) -> Array:
        """The non-centralities, as estimated by ``method``, shape [*site_shape]."""
        return self._map(self._effects.estimate)

    @fitted
    def noncentrality_mom_(self) -> Array:
        """The raw moment estimates, which selection biases, shape [*site_shape]."""
        return self._map(self._noncentrality("mom").estimate)

    @fitted
    def noncentrality_interval_(self) -> Array:
        """Posterior intervals, shape [*site_shape, 2]. Needs ``method="npmle"``."""
        return self._map(self._from_npmle("interval"))

    @fitted
    def noncentrality_prior_(self) -> Array:
        """The fitted prior: rows of (lambda, probability). Needs ``method="npmle"``."""
        return self._output(self._from_npmle("prior"))

    @fitted
    def effect_size_(self) -> Array:
        """The corrected Mahalanobis distance between the groups, shape [*site_shape].

        It is ``sqrt(c * noncentrality_)``, so it does not grow with the sample size. For
        1 x 1 matrices it estimates the magnitude of Cohen's d.
        """
        return self._map(
            xp.sqrt(detach(self._statistics.factor) * self._effects.estimate)
        )

    @fitted
    def n_iter_(self) -> int:
        """The rounds that ``method`` took."""
        return self._effects.n_iter

    @fitted
    def converged_(self) -> bool:
        """Whether they converged."""
        return self._effects.converged

    @fitted
    def classes_(self) -> np.ndarray:
        """The two labels, sorted."""
        return np.array(sorted(self.summary_._model.conditions or self.summary_._groups))

    @fitted
    def n_samples_(self) -> Array:
        """The number of valid observations (or whole pairs), shape [*site_shape]."""
        return self._counts(sum(group.count for group in self.summary_._groups.values()))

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
        clashes = {
            "moderated=True": self.moderated,
            "n_permutations": self.n_permutations,
            "covariates": model.covariates,
            "pairs": model.kind == "paired",
        }
        for name, used in clashes.items():
            if used and not self.equal_covariance:
                raise ValueError(
                    f"equal_covariance=False cannot be combined with {name}. Drop one."
                )

    def _check_summary(self, summary: Summary) -> None:
        if summary._model.kind == "means":
            raise ValueError(
                "This summary was made for means and has no group labels. Make it with "
                "TweedieGroupTest.partial_fit(X, y)."
            )
        self._check_model(summary._model, streamed=True)

    def _check_size(self, counts: list[int], n_covariates: int) -> None:
        """Refuse a design with too few samples, given the count of each set."""
        q, r = self.space.dim, sum(counts) - len(counts) - n_covariates
        if not self.equal_covariance and min(counts) <= q:
            raise UnavailableError(
                f"equal_covariance=False needs more than q = {q} samples in each group; "
                f"there are {counts}. Add samples, or assume equal covariances."
            )
        if r < (2 if self.moderated else q):
            advice = "" if self.moderated else ", use smaller matrices, or moderated=True"
            raise UnavailableError(
                f"Too few samples: {max(r, 0)} residual degrees of freedom for q = {q} "
                f"coordinates. Add samples{advice}."
            )

    def _plan(
        self, n: int, y: Array, covariates: Any, pairs: Array, blocks: Array
    ) -> tuple[GroupDesign, Relabellings | None]:
        design = GroupDesign.of(n, y, covariates, pairs, partial=False)
        self._check_model(design.model, streamed=False)
        self._check_complete_site(design.own_moments(), design.names)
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
        rng = generator(self.random_state)
        return design, Relabellings.of(design, blocks, self.n_permutations, rng)

    def _check_complete_site(self, groups: list[Moments], names: tuple[str, ...]) -> None:
        self._check_size([int(to_float(g.count[0])) for g in groups], len(names))
        check_covariates(groups, names)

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

    def _solve(self) -> None:
        _ = self.t2_, self.pvalue_, self.noncentrality_

    @fitted
    def _comparison(self) -> Comparison:
        model, groups = self.summary_._model, self.summary_._groups
        if model.kind == "groups" and len(groups) != 2:
            raise label_error(list(groups))
        moments, names = list(groups.values()), model.covariates
        counts: Array = sum(group.count for group in moments)
        fullest = int(counts.argmax())
        self._check_complete_site(
            [m.take(slice(fullest, fullest + 1)) for m in moments], names
        )
        return Comparison(moments, len(names), thread_count(self.n_jobs))

    @fitted
    def _selection(self) -> tuple[Sites, Statistics]:
        comparison, sites = self._comparison, self.summary_._sites
        if self.moderated:
            found = comparison.moderated(comparison.covariance_prior())
        else:
            found = comparison.plain() if self.equal_covariance else comparison.unequal()
        failed, rows = flatnonzero(~found.testable), flatnonzero(found.testable)
        why = (
            "too few valid observations, or are constant across samples in some direction"
        )
        if not len(rows):
            raise UnavailableError(f"No site can be tested: all have {why}. Check X.")
        if len(failed):
            warn(f"{sites.describe(failed)} have {why}. Their results are NaN.")
        return sites.subset(rows), found.take(rows)

    @property
    def _tested(self) -> Sites:
        return self._selection[0]

    @property
    def _statistics(self) -> Statistics:
        return self._selection[1]

    @fitted
    def _pvalues(self) -> np.ndarray:
        q, f, dfd = (
            self.chart_.dim,
            *map(to_numpy, (self._statistics.f, self._statistics.dfd)),
        )
        return (
            special.chdtrc(q, q * f) if np.isinf(dfd).any() else special.fdtrc(q, dfd, f)
        )

    @fitted
    def _effects(self) -> NoncentralityFit:
        return self._noncentrality(self.method)

    @fitted
    def _familywise(self) -> Familywise:
        raise UnavailableError(
            "Family-wise inference needs permutations. Set n_permutations and fit again."
        )

    def _noncentrality(self, method: str) -> NoncentralityFit:
        found = self._statistics
        options: dict[str, Any] = {
            "method": method,
            "degree": self.degree,
            "level": self.level,
        }
        return fit_noncentrality(found.f, self.chart_.dim, found.dfd, **options)

    def _from_npmle(self, name: str) -> Array:
        value = getattr(self._effects, name)
        if value is None:
            raise UnavailableError(f"noncentrality_{name}_ needs method='npmle'.")
        return value

    def _permute(
        self, stack: Stack, design: GroupDesign, relabellings: Relabellings
    ) -> Familywise:
        q, dof = self.chart_.dim, to_numpy(self._statistics.dof)
        psi, dfd = np.zeros((q, q)), dof - q + 1
        if self.moderated:
            prior = self._comparison.covariance_prior(label_free=True)
            strength = 1 / max(to_float(prior.spread), 1 / _MAX_PRIOR_STRENGTH)
            psi, dfd = strength * to_numpy(prior.target), dof + 2 + strength
        arguments = stack, self._tested, PermutedWilks(design, relabellings, psi), dfd
        if self.tfce:
            return max_tfce(*arguments, self.progress, thread_count(self.n_jobs))
        return max_statistic(*arguments, self.progress)

    def _map(self, rows: Array) -> Array:
        return self._field(as_float64(rows, self._statistics.t2), self._tested)
