"""The two-group test as an estimator."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geomstats_shrink._backend import Array, as_float64, to_float, to_numpy
from geomstats_shrink._data.indexes import check_indexes
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import check_matrices_fit
from geomstats_shrink._data.summary import Model, Summary
from geomstats_shrink._engine import Params, map_sites, summarize
from geomstats_shrink._errors import import_extra
from geomstats_shrink._estimator import Estimator
from geomstats_shrink._groups.checks import (
    check_independent,
    check_testable,
    check_unequal,
)
from geomstats_shrink._groups.design import GroupDesign
from geomstats_shrink._groups.familywise import Familywise, max_statistic
from geomstats_shrink._groups.relabel import Relabellings
from geomstats_shrink._groups.results import GroupResult
from geomstats_shrink._groups.selection import ranking, top_share
from geomstats_shrink._groups.tfce import max_tfce
from geomstats_shrink._groups.wilks import PermutedWilks
from geomstats_shrink._noncentrality.api import check_options
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._random import Seed, generator
from geomstats_shrink._sources import as_source
from geomstats_shrink._sources.base import Matrices, Source
from geomstats_shrink.charts import Chart

# Permutations need a finite Psi. They are exact with any, and this is as good as inf.
_MAX_PRIOR_STRENGTH = 1e5


class TweedieGroupTest(Estimator):
    """Compare two groups at every site, with effects corrected for selection bias.

    Each site gets Hotelling's T2 on the chart's coordinates. The non-centralities of all
    sites are then estimated together, so that the largest are not overstated for having
    been picked.

    Parameters
    ----------
    space : Manifold
        The space and its metric, such as ``log_euclidean_spd(3)``.
    method : {"npmle", "lindsey", "mom"}
        How to estimate non-centralities; see `estimate_noncentrality`.
    moderated : bool
        Shrink each site's covariance toward those of the others. This gains power in
        small studies, and works with fewer samples than coordinates. Its parametric
        p-values hold on average over sites, and are too small at the noisiest, so report
        ``pvalue_fwe_``.
    equal_covariance : bool
        If false, each group has its own covariance and the F law is approximate:
        it warns of a group with fewer than 2q + 6 samples. That cannot be combined with
        ``moderated``, permutations, covariates or pairs. If true, it warns when the
        smaller group varies so much more that a 5% test would reject 10% of true nulls.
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
    on_invalid : {"raise", "omit", "clip"}
        What to do with a matrix that is not finite and positive definite: refuse the
        input, treat that observation as missing at its site, or floor its eigenvalues
        at 1e-6 times its norm and warn.
    chart : None, "tangent" or Chart
        The coordinates to work in. The default is the chart registered for the metric.
        ``"tangent"`` is the tangent space at the grand mean, an approximation for
        ``SPDAffineMetric``.
    n_jobs : int, optional
        The number of threads: by default one per core, up to 8. As in joblib, -1 is
        every core and -2 is all but one.

    Attributes
    ----------
    t2_ : array, shape=[*site_shape]
        Hotelling's T2; NaN at sites that are not tested. Differentiable on torch.
    f_statistic_ : array, shape=[*site_shape]
        T2 scaled to follow an F law. Differentiable on torch.
    df_ : tuple
        The degrees of freedom of that law: q, and an array of shape [*site_shape].
    pvalue_, qvalue_ : array, shape=[*site_shape]
        p-values: uncorrected, and adjusted by the method of Benjamini and Hochberg.
    pvalue_fwe_ : array, shape=[*site_shape]
        Family-wise p-values. Needs permutations.
    n_permutations_ : int
        The number of relabellings used, counting the observed one.
    tfce_ : array, shape=[*site_shape]
        The enhanced map of z scores. Needs ``tfce=True``.
    noncentrality_ : array, shape=[*site_shape]
        The non-centralities, as estimated by ``method``. They, and all that comes from
        them, are erratic where the second of ``df_`` is 4 or less, and NaN where it is 2
        or less. Both draw a warning.
    noncentrality_mom_ : array, shape=[*site_shape]
        Their raw moment estimates, which selection biases.
    noncentrality_interval_ : array, shape=[*site_shape, 2]
        Their posterior intervals. Needs ``method="npmle"``.
    noncentrality_prior_ : array, shape=[n_atoms, 2]
        The fitted prior: rows of (lambda, probability). Needs ``method="npmle"``.
    effect_size_ : array, shape=[*site_shape]
        The corrected Mahalanobis distance between the groups. It is
        ``sqrt(c * noncentrality_)``, so it does not grow with the sample size. For 1 x 1
        matrices it estimates the magnitude of Cohen's d.
    n_iter_ : int
        The rounds that ``method`` took.
    converged_ : bool
        Whether they converged.
    classes_ : ndarray, shape=[2]
        The two labels, sorted.
    n_samples_ : array, shape=[*site_shape]
        The number of valid observations, or of whole pairs.
    summary_ : Summary
        Counts, means and scatter of all the samples seen, by group.
    chart_ : Chart
        The chart in use.

    References
    ----------
    C.-H. Yang, H. Doss and B. C. Vemuri (2020). An Empirical Bayes Approach to Shrinkage
    Estimation on the Manifold of Symmetric Positive-Definite Matrices. arXiv:2007.02153.

    Examples
    --------
    The groups of this scene differ at 100 of its 400 pixels.

    >>> from geomstats_shrink import TweedieGroupTest, log_euclidean_spd
    >>> from geomstats_shrink.simulation import two_group_scene
    >>> X, y, *_ = two_group_scene(random_state=0)
    >>> test = TweedieGroupTest(log_euclidean_spd(2), n_permutations=999, random_state=0)
    >>> int(test.fit(X, y).select(fwe=0.01).sum())
    100
    """

    _result_type = GroupResult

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
        X: Matrices,
        y: ArrayLike,
        covariates: Any = None,
        *,
        mask: ArrayLike | None = None,
        pairs: ArrayLike | None = None,
        blocks: ArrayLike | None = None,
    ) -> "TweedieGroupTest":
        """Test every site.

        Parameters
        ----------
        X : array-like, shape=[n_samples, *site_shape, N, N]
            An array, a tensor, a memory map, a Dask array or a study of files. It is
            never changed. A matrix with a masked entry is missing.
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
        params = self._frozen_params()
        source = as_source(X, params.space.n, params.on_invalid)
        design = GroupDesign(source.shape[0], y, covariates, pairs, partial=False)
        check_indexes(X=X, y=y, covariates=covariates, pairs=pairs, blocks=blocks)
        self._check_model(design.model, streamed=False)
        relabellings = _relabellings(design, blocks, params)
        sites = source.sites(mask)
        if params.tfce:
            sites.check_grid("tfce=True")
        summary, chart = summarize(source, sites, design, params)
        result = GroupResult(summary, chart, params).solve()
        if relabellings is not None:
            result.familywise = _permute(result, source, design, relabellings)
        return self._keep(result)

    def partial_fit(
        self,
        X: Matrices,
        y: ArrayLike,
        covariates: Any = None,
        *,
        mask: ArrayLike | None = None,
        pairs: ArrayLike | None = None,
    ) -> "TweedieGroupTest":
        """Add samples, of either group or both, with the arguments of `fit`.

        The results equal those of one `fit` on all the samples. They are computed when
        next read, with the parameters as they are now. A batch must hold whole pairs. One
        that is refused leaves the estimator as it was. Permutations need all the samples
        at once, so they need `fit`.
        """
        params, earlier = self._frozen_params(), self._seen
        source = as_source(X, params.space.n, params.on_invalid)
        design = GroupDesign(source.shape[0], y, covariates, pairs, partial=True)
        check_indexes(X=X, y=y, covariates=covariates, pairs=pairs)
        self._check_model(design.model, streamed=True)
        if earlier:
            earlier._check_design(design.model, design.keys)
        sites = source.sites(mask, earlier._sites if earlier else None)
        summary, chart = summarize(source, sites, design, params, earlier, streamed=True)
        return self._keep(GroupResult(summary, chart, params))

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
            Tested sites that have none come last, in the order of their p-values.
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
        if rule != "top" and smooth is not None:
            raise ValueError(f"smooth cannot be combined with {rule}; only with top.")
        fit: GroupResult = self._fitted_result()
        if rule != "top":
            return (fit.qvalue_() if rule == "fdr" else fit.pvalue_fwe_()) <= float(share)
        if smooth is not None:
            fit.sites.check_grid("smooth")
        f = fit.f_statistic_()
        values = ranking(to_numpy(fit.noncentrality_()), to_numpy(fit.pvalue_()), smooth)
        return as_float64(top_share(values, to_numpy(f), share), f) > 0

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
        check_matrices_fit(1, self.space.dim + len(model.covariates), "The group test")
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


def _relabellings(
    design: GroupDesign, blocks: object, params: Params
) -> Relabellings | None:
    """Refuse a design that cannot be tested, and draw its permutations."""
    site = design.own_moments()
    check_testable(site, design.names, params.space.dim, params)
    check_independent(site, design.names)
    codes = None
    if blocks is not None:
        if design.pairs is not None:
            raise ValueError("blocks cannot be combined with pairs, which are blocks.")
        if not params.n_permutations:
            raise ValueError("blocks only restrict permutations. Set n_permutations.")
        _, codes = check_labels("blocks", blocks, len(design.group))
    if not params.n_permutations:
        return None
    count, rng = params.n_permutations, generator(params.random_state)
    return Relabellings.of(design, codes, count, rng, params.moderated)


def _permute(
    fit: GroupResult, source: Source, design: GroupDesign, relabellings: Relabellings
) -> Familywise:
    """Read the source again, and score its sites under every relabelling."""
    params, q, dof = fit.params, fit.chart.dim, to_numpy(fit.statistics.dof)
    psi, dfd = np.zeros((q, q)), dof - q + 1
    if params.moderated:
        prior = fit.comparison.covariance_prior(label_free=True)
        assert prior is not None  # the same sites gave the parametric test its prior
        strength = 1 / max(to_float(prior.spread), 1 / _MAX_PRIOR_STRENGTH)
        psi, dfd = strength * to_numpy(prior.target), dof + 2 + strength
    on_sites = partial(map_sites, source, fit.sites, fit.chart, params)
    arguments = on_sites, PermutedWilks(design, relabellings, psi), dfd, params.progress
    if params.tfce:
        return max_tfce(*arguments, fit.sites, thread_count(params.n_jobs))
    return max_statistic(*arguments)
