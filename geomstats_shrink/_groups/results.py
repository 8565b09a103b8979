"""The results of the two-group test, as functions of its summary."""

from typing import NoReturn

import numpy as np
from scipy import special, stats

from geomstats_shrink._backend import (
    Array,
    add_up,
    as_float64,
    copy,
    detach,
    flatnonzero,
    to_numpy,
    xp,
)
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._errors import UnavailableError, warn
from geomstats_shrink._groups.checks import (
    check_testable,
    warn_of_poor_prior,
    warn_of_small_groups,
    warn_of_spreads,
    warn_of_unsized,
)
from geomstats_shrink._groups.design import label_error
from geomstats_shrink._groups.familywise import Familywise
from geomstats_shrink._groups.hotelling import Comparison, Statistics
from geomstats_shrink._groups.spreads import predicted_size
from geomstats_shrink._noncentrality.api import NoncentralityFit, fit_sizable
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._result import Result, lazy

_UNTESTABLE = (
    "too few valid observations, or are constant across samples in some direction"
)


class GroupResult(Result):
    """Hotelling's test at each site, and the effects corrected for selection."""

    main = ("t2_", "pvalue_", "noncentrality_")

    def t2_(self) -> Array:
        return self._map(self.statistics.t2)

    def f_statistic_(self) -> Array:
        return self._map(self.statistics.f)

    def df_(self) -> tuple[int, Array]:
        return self.chart.dim, self._map(detach(self.statistics.dfd))

    def pvalue_(self) -> Array:
        return self._map(self._pvalues)

    def qvalue_(self) -> Array:
        return self._map(stats.false_discovery_control(self._pvalues).reshape(-1))

    def pvalue_fwe_(self) -> Array:
        return self._map(self.familywise.pvalues())

    def tfce_(self) -> Array:
        if self.familywise.enhanced is None:
            raise UnavailableError("tfce_ needs tfce=True.")
        return self._map(self.familywise.enhanced)

    def n_permutations_(self) -> int:
        return len(self.familywise.maxima)

    def noncentrality_(self) -> Array:
        return self._map(self.effects.estimate)

    def noncentrality_mom_(self) -> Array:
        return self._map(self._noncentrality("mom").estimate)

    def noncentrality_interval_(self) -> Array:
        return self._map(self._from_npmle("interval"))

    def noncentrality_prior_(self) -> Array:
        return self.output(self._from_npmle("prior"))

    def effect_size_(self) -> Array:
        return self._map(xp.sqrt(detach(self.statistics.factor) * self.effects.estimate))

    def n_iter_(self) -> int:
        return self.effects.n_iter

    def converged_(self) -> bool:
        return self.effects.converged

    def classes_(self) -> np.ndarray:
        return np.array(sorted(self.summary.group_sizes))

    @lazy
    def comparison(self) -> Comparison:
        model, groups = self.summary._model, self.summary._groups
        if model.kind == "groups" and len(groups) != 2:
            raise label_error(list(groups))
        threads = thread_count(self.params.n_jobs)
        return Comparison(list(groups.values()), len(model.covariates), threads)

    @lazy
    def _testable(self) -> tuple[Sites, Statistics]:
        """The sites that can be tested, and their statistics."""
        comparison, sites = self.comparison, self.summary._sites
        prior = None
        if self.params.moderated:
            prior = comparison.covariance_prior()
            if prior is None:
                self._refuse(
                    "moderated=True learns from other sites, so it needs at least 2 "
                    "sites that vary and have 2 residual degrees of freedom, and more "
                    f"than q = {self.chart.dim} of those in all. Add sites or samples."
                )
            found = comparison.moderated(prior)
        else:
            found = (
                comparison.plain()
                if self.params.equal_covariance
                else comparison.unequal()
            )
        failed, rows = flatnonzero(~found.testable), flatnonzero(found.testable)
        if not len(rows):
            self._refuse(f"No site can be tested: all have {_UNTESTABLE}. Check X.")
        if len(failed):
            warn(f"{sites.describe(failed)} have {_UNTESTABLE}. Their results are NaN.")
        if self.params.moderated:
            warn_of_poor_prior(found, self.chart.dim)
        if self.params.equal_covariance:
            size = predicted_size(comparison, found, prior)
            warn_of_spreads(size, self.summary, self.chart.dim, self.params)
        else:
            warn_of_small_groups(comparison.groups, found.testable, sites)
        return sites.subset(rows), found.take(rows)

    def _refuse(self, message: str) -> NoReturn:
        """Blame the design if it is at fault, as ``partial_fit`` cannot know earlier."""
        groups, names = self.comparison.groups, self.summary._model.covariates
        counts = add_up(group.count for group in groups)
        fullest = int(counts.argmax())
        site = [group.take(slice(fullest, fullest + 1)) for group in groups]
        check_testable(site, names, self.chart.dim, self.params)
        raise UnavailableError(message)

    @property
    def sites(self) -> Sites:
        """The sites that are tested."""
        return self._testable[0]

    @property
    def statistics(self) -> Statistics:
        """The statistics of those sites."""
        return self._testable[1]

    @lazy
    def _pvalues(self) -> np.ndarray:
        found = self.statistics
        return special.fdtrc(self.chart.dim, to_numpy(found.dfd), to_numpy(found.f))

    @lazy
    def effects(self) -> NoncentralityFit:
        return self._noncentrality(self.params.method)

    @lazy
    def familywise(self) -> Familywise:
        """The outcome of the permutations, which ``fit`` sets: they need the samples."""
        raise UnavailableError(
            "Family-wise inference needs permutations. Set n_permutations and fit again."
        )

    def _noncentrality(self, method: str) -> NoncentralityFit:
        found, params = self.statistics, self.params
        options = {"method": method, "degree": params.degree, "level": params.level}
        return fit_sizable(found.f, self.chart.dim, self._effects_dfd, **options)

    @lazy
    def _effects_dfd(self) -> np.ndarray:
        """What both estimates read, so that they share one warning."""
        dfd = to_numpy(self.statistics.dfd)
        warn_of_unsized(dfd, self.sites, self.params)
        return dfd

    def _from_npmle(self, name: str) -> Array:
        value = getattr(self.effects, name)
        if value is None:
            raise UnavailableError(f"noncentrality_{name}_ needs method='npmle'.")
        return value

    def _map(self, rows: Array) -> Array:
        """Lay a copy of the values at the tested sites out as ``[*site_shape, ...]``."""
        return self.field(copy(as_float64(rows, self.statistics.t2)), self.sites)
