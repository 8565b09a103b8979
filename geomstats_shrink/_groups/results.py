"""The results of the two-group test, as functions of its summary."""

from typing import NoReturn

import numpy as np
from scipy import special, stats

from geomstats_shrink._backend import Array, as_float64, detach, flatnonzero, to_numpy, xp
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._errors import UnavailableError, warn
from geomstats_shrink._estimator import SummaryEstimator, fitted
from geomstats_shrink._groups.checks import check_testable, warn_of_small_groups
from geomstats_shrink._groups.design import label_error
from geomstats_shrink._groups.familywise import Familywise
from geomstats_shrink._groups.hotelling import Comparison, Statistics
from geomstats_shrink._noncentrality.api import NoncentralityFit, fit_noncentrality
from geomstats_shrink._parallel import thread_count

_UNTESTABLE = (
    "too few valid observations, or are constant across samples in some direction"
)


class GroupResults(SummaryEstimator):
    """The fitted attributes of `TweedieGroupTest`, each computed when first read."""

    method: str
    moderated: bool
    equal_covariance: bool
    degree: int
    level: float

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
        if self._familywise.enhanced is None:
            raise UnavailableError("tfce_ needs tfce=True.")
        return self._map(self._familywise.enhanced)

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

    def _solve(self) -> None:
        _ = self.t2_, self.pvalue_, self.noncentrality_

    @fitted
    def _comparison(self) -> Comparison:
        model, groups = self.summary_._model, self.summary_._groups
        if model.kind == "groups" and len(groups) != 2:
            raise label_error(list(groups))
        threads = thread_count(self.n_jobs)
        return Comparison(list(groups.values()), len(model.covariates), threads)

    @fitted
    def _selection(self) -> tuple[Sites, Statistics]:
        """The sites that can be tested, and their statistics."""
        comparison, sites = self._comparison, self.summary_._sites
        if self.moderated:
            prior = comparison.covariance_prior()
            if prior is None:
                self._refuse(
                    "moderated=True learns from other sites, so it needs at least 2 "
                    "sites that vary and have 2 residual degrees of freedom. Add sites "
                    "or samples."
                )
            found = comparison.moderated(prior)
        else:
            found = comparison.plain() if self.equal_covariance else comparison.unequal()
        failed, rows = flatnonzero(~found.testable), flatnonzero(found.testable)
        if not len(rows):
            self._refuse(f"No site can be tested: all have {_UNTESTABLE}. Check X.")
        if len(failed):
            warn(f"{sites.describe(failed)} have {_UNTESTABLE}. Their results are NaN.")
        if not self.equal_covariance:
            warn_of_small_groups(comparison.groups, found.testable, sites)
        return sites.subset(rows), found.take(rows)

    def _refuse(self, message: str) -> NoReturn:
        """Blame the design if it is at fault, as ``partial_fit`` cannot know earlier."""
        groups, names = self._comparison.groups, self.summary_._model.covariates
        counts: Array = sum(group.count for group in groups)
        fullest = int(counts.argmax())
        site = [group.take(slice(fullest, fullest + 1)) for group in groups]
        check_testable(
            site, names, self.chart_.dim, self.moderated, self.equal_covariance
        )
        raise UnavailableError(message)

    @property
    def _tested(self) -> Sites:
        return self._selection[0]

    @property
    def _statistics(self) -> Statistics:
        return self._selection[1]

    @fitted
    def _pvalues(self) -> np.ndarray:
        q, found = self.chart_.dim, self._statistics
        f, dfd = to_numpy(found.f), to_numpy(found.dfd)
        if np.isinf(dfd).any():  # then all are: the moderated test with an infinite nu
            return special.chdtrc(q, q * f)
        return special.fdtrc(q, dfd, f)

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
        return fit_noncentrality(
            found.f,
            self.chart_.dim,
            found.dfd,
            method=method,
            degree=self.degree,
            level=self.level,
        )

    def _from_npmle(self, name: str) -> Array:
        value = getattr(self._effects, name)
        if value is None:
            raise UnavailableError(f"noncentrality_{name}_ needs method='npmle'.")
        return value

    def _map(self, rows: Array) -> Array:
        return self._field(as_float64(rows, self._statistics.t2), self._tested)
