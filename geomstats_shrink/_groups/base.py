"""What the tests of groups and of a predictor share: all but the design."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

from geomstats_shrink._backend import Array, as_float64, to_float, to_numpy
from geomstats_shrink._data.indexes import check_indexes
from geomstats_shrink._data.inputs import check_labels
from geomstats_shrink._data.moments import check_matrices_fit
from geomstats_shrink._data.summary import Model, Summary
from geomstats_shrink._engine import Params, map_sites, summarize
from geomstats_shrink._errors import import_extra
from geomstats_shrink._estimator import Estimator
from geomstats_shrink._groups.checks import check_design, check_unequal
from geomstats_shrink._groups.design import LinearDesign
from geomstats_shrink._groups.familywise import Familywise, max_statistic
from geomstats_shrink._groups.laws import Law
from geomstats_shrink._groups.relabel import Relabellings
from geomstats_shrink._groups.results import LinearResult
from geomstats_shrink._groups.selection import ranking, top_share
from geomstats_shrink._groups.tfce import max_tfce
from geomstats_shrink._groups.wilks import PermutedWilks
from geomstats_shrink._noncentrality.api import check_options
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._random import Seed, generator
from geomstats_shrink._sources import as_source
from geomstats_shrink._sources.base import Matrices, Source
from geomstats_shrink.charts import Chart

T = TypeVar("T", bound="TweedieTest")

# Permutations need a finite Psi. They are exact with any, and this is as good as inf.
_MAX_PRIOR_STRENGTH = 1e5
_MADE_BY = {
    "means": "means",
    "groups": "TweedieGroupTest",
    "paired": "TweedieGroupTest",
    "regression": "TweedieRegressionTest",
}


class TweedieTest(Estimator):
    """A linear model at every site. A subclass says how its arguments make a design."""

    _result_type: type[LinearResult]
    _design: Callable[..., LinearDesign]
    _kinds: tuple[str, ...]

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

    def _fit(self: T, X: Matrices, mask: object, blocks: object, **rows: Any) -> T:
        """Fit, given the arguments that have a row for each sample."""
        params = self._frozen_params()
        source = as_source(X, params.space.shape, params.on_invalid)
        design = self._design(source.shape[0], partial=False, **rows)
        check_indexes(X=X, **rows, blocks=blocks)
        self._check_model(design.model, streamed=False)
        check_design(design, params)
        relabellings = draw_relabellings(design, blocks, params)
        sites = source.sites(mask)
        if params.tfce:
            sites.check_grid("tfce=True")
        summary, chart = summarize(source, sites, design, params)
        result = self._result_type(summary, chart, params).solve()
        if relabellings is not None:
            result.familywise = _permute(result, source, design, relabellings)
        return self._keep(result)

    def _partial_fit(self: T, X: Matrices, mask: object, **rows: Any) -> T:
        params, earlier = self._frozen_params(), self._seen
        source = as_source(X, params.space.shape, params.on_invalid)
        design = self._design(source.shape[0], partial=True, **rows)
        check_indexes(X=X, **rows)
        self._check_model(design.model, streamed=True)
        if earlier:
            earlier._check_design(design.model)
        sites = source.sites(mask, earlier._sites if earlier else None)
        summary, chart = summarize(source, sites, design, params, earlier, streamed=True)
        return self._keep(self._result_type(summary, chart, params))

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
        fit: LinearResult = self._fitted_result()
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
        check_matrices_fit(1, self.space.dim + model.n_columns, "The test")
        if streamed and self.n_permutations:
            raise ValueError(
                "n_permutations cannot be combined with partial_fit or fit_summary, "
                "which keep no samples. Use fit; it takes memory maps and Dask arrays."
            )
        if not self.equal_covariance:
            check_unequal(model, self.moderated, self.n_permutations)

    def _check_summary(self, summary: Summary) -> None:
        if (kind := summary._model.kind) not in self._kinds:
            lacks = "predictor" if "regression" in self._kinds else "group labels"
            raise ValueError(
                f"This summary was made for {_MADE_BY[kind]} and has no {lacks}. Make it "
                f"with {_MADE_BY[self._kinds[0]]}.partial_fit(X, y)."
            )
        self._check_model(summary._model, streamed=True)


def draw_relabellings(
    design: LinearDesign, blocks: object, params: Params
) -> Relabellings | None:
    """Draw the permutations, if there are to be any."""
    codes = None
    if blocks is not None:
        if design.model.kind == "paired":
            raise ValueError("blocks cannot be combined with pairs, which are blocks.")
        if not params.n_permutations:
            raise ValueError("blocks only restrict permutations. Set n_permutations.")
        _, codes = check_labels("blocks", blocks, len(design.columns))
    if not params.n_permutations:
        return None
    rng = generator(params.random_state)
    return Relabellings.of(design, codes, params.n_permutations, rng)


def _permute(
    fit: LinearResult, source: Source, design: LinearDesign, relabellings: Relabellings
) -> Familywise:
    """Read the source again, and score its sites under every relabelling."""
    params, law, psi = fit.params, fit.statistics.law, None
    if params.moderated:
        prior = fit.comparison.covariance_prior(label_free=True)
        assert prior is not None  # the same sites gave the parametric test its prior
        strength = 1 / max(to_float(prior.spread), 1 / _MAX_PRIOR_STRENGTH)
        psi = strength * to_numpy(prior.target)
        law = Law(law.h, law.q, to_numpy(fit.statistics.dof) + 2 + strength)
    wilks = PermutedWilks(design, relabellings, fit.comparison.rounding, law.q, psi)
    on_sites = partial(map_sites, source, fit.sites, fit.chart_at(fit.sites), params)
    arguments = on_sites, wilks, law, params.progress
    if params.tfce:
        return max_tfce(*arguments, fit.sites, thread_count(params.n_jobs))
    return max_statistic(*arguments)
