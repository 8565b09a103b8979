"""The results of the tests, as functions of a summary."""

from typing import NoReturn

import numpy as np
from scipy import special, stats

from geomstats_shrink._backend import (
    Array,
    as_float64,
    cast,
    copy,
    detach,
    flatnonzero,
    ratio,
    to_float,
    to_numpy,
    xp,
)
from geomstats_shrink._data.moments import ONE_MATRIX, Moments
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._errors import UnavailableError, warn
from geomstats_shrink._groups.checks import (
    check_estimable,
    check_size,
    warn_of_poor_prior,
    warn_of_small_groups,
    warn_of_spreads,
    warn_of_unsized,
)
from geomstats_shrink._groups.design import LinearDesign, check_groups
from geomstats_shrink._groups.diffusivity import warn_of_overall_diffusivity
from geomstats_shrink._groups.directions import Rounding
from geomstats_shrink._groups.familywise import Familywise
from geomstats_shrink._groups.hotelling import Comparison, Statistics
from geomstats_shrink._groups.spreads import predicted_size
from geomstats_shrink._noncentrality.api import NoncentralityFit, fit_sizable
from geomstats_shrink._parallel import thread_count
from geomstats_shrink._result import Result, lazy

_UNTESTABLE = "too few valid observations, or no noise to test against"


class LinearResult(Result):
    """Wilks' test at each site, and the effects corrected for selection."""

    main = ("t2_", "pvalue_", "noncentrality_")

    def t2_(self) -> Array:
        return self._map(self.statistics.t2)

    def f_statistic_(self) -> Array:
        return self._map(self._f)

    def df_(self) -> tuple[int | Array, Array]:
        law = self.statistics.law
        dfn = self._map(law.dfn) if np.ptp(law.q) else int(law.dfn[0])
        return dfn, self._map(law.dfd)

    def rank_(self) -> Array:
        return self._map(self.statistics.law.q)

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

    def correction_(self) -> Array:
        share = ratio(self.effects.estimate, detach(self.statistics.t2))
        return self._map(xp.sqrt(xp.clip(share, None, 1)))

    def n_iter_(self) -> int:
        return self.effects.n_iter

    def converged_(self) -> bool:
        return self.effects.converged

    @lazy
    def comparison(self) -> Comparison:
        summary, labels = self.summary, list(self.summary._groups)
        if summary._model.kind == "groups":
            check_groups(summary.group_sizes)
            labels.sort()
        return Comparison(
            [summary._groups[label] for label in labels],
            summary._model,
            Rounding.of(self.chart, summary._dtype),
            thread_count(self.params.n_jobs),
        )

    @lazy
    def _testable(self) -> tuple[Sites, Statistics]:
        """The sites that can be tested, and their statistics."""
        comparison, sites = self.comparison, self.summary._sites
        check_size(comparison.fullest(), self.params)
        prior = None
        if self.params.moderated:
            prior = comparison.covariance_prior()
            if prior is None:
                self._refuse(
                    "moderated=True learns from other sites, so it needs at least 2 "
                    "sites that vary and have 2 residual degrees of freedom, and more "
                    f"than q = {self.chart.dim} of those in all. Add sites or samples."
                    + f" {ONE_MATRIX}"
                    * (len(sites) == 1)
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
        warn_of_overall_diffusivity(self.summary, self.chart)
        q = int(found.rank[rows].max())
        if self.params.moderated:
            warn_of_poor_prior(found, q)
        if self.params.equal_covariance:
            size = predicted_size(comparison, found, prior)
            warn_of_spreads(size, self.summary, q, self.params)
        else:
            warn_of_small_groups(comparison.sets, found, sites)
        return sites.subset(rows), found.take(rows)

    def _refuse(self, message: str) -> NoReturn:
        """Blame the design if it is at fault, as ``partial_fit`` cannot know earlier."""
        site = self.comparison.fullest()
        check_estimable(site.contrast(), site.model, LinearDesign.name)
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
    def _f(self) -> Array:
        return self.statistics.law.rao(self.statistics.roots)

    @lazy
    def _pvalues(self) -> np.ndarray:
        law = self.statistics.law
        return special.fdtrc(law.dfn, law.dfd, to_numpy(self._f))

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
        params = self.params
        return fit_sizable(*self._trace, method, params.degree, params.level)

    @lazy
    def _trace(self) -> tuple[Array, np.ndarray, np.ndarray]:
        """The F, dfn and dfd that both estimates read, so that they share one warning."""
        law, roots = self.statistics.law, self.statistics.roots
        f, dfd = law.mckeon(to_numpy(roots))
        warn_of_unsized(dfd, self.sites, self.params)
        return as_float64(f, roots), law.dfn, dfd

    def _from_npmle(self, name: str) -> Array:
        value = getattr(self.effects, name)
        if value is None:
            raise UnavailableError(f"noncentrality_{name}_ needs method='npmle'.")
        return value

    def _map(self, rows: Array) -> Array:
        """Lay a copy of the values at the tested sites out as ``[*site_shape, ...]``."""
        return self.field(copy(as_float64(rows, self.statistics.t2)), self.sites)

    @lazy
    def _rows(self) -> np.ndarray:
        """The places of the tested sites in the summary."""
        return np.searchsorted(self.summary._sites.index, self.sites.index)

    @lazy
    def _estimates(self) -> Array:
        """The tested coefficients, ``[p, h, q]``."""
        return self.comparison.estimates(self._rows)

    def _centre(self, moments: Moments) -> Array:
        """Return the mean coordinates at the tested sites."""
        return moments.mean[self._rows, self.summary._model.n_columns :]

    def _points(self, coordinates: Array) -> Array:
        """Map ``[k, p, q]`` to means ``[k, *site_shape, N, N]``."""
        fields, outside = [], np.zeros(len(self.sites), bool)
        for z in coordinates:
            inside = to_numpy(self.chart.contains(z))
            rows, outside = np.flatnonzero(inside), outside | ~inside
            sites = self.sites.subset(rows)
            points = self.chart_at(sites).from_coordinates(z[rows])
            fields.append(self.field(self.shaped(points), sites))
        if outside.any():
            warn(
                f"{self.sites.describe(np.flatnonzero(outside))} have a fitted mean that "
                "is not positive definite, and is given as NaN. The Log-Euclidean metric "
                "always gives one."
            )
        return xp.stack(fields)


class GroupResult(LinearResult):
    """The results for groups, and for pairs."""

    def classes_(self) -> np.ndarray:
        return np.array(sorted(self.summary.group_sizes))

    def n_samples_(self) -> Array:
        if not self.summary.paired:
            return super().n_samples_()
        return cast(
            self.summary._sites.scatter(self.summary._groups[None].count, 0), "int64"
        )

    def difference_(self) -> Array:
        if self._estimates.shape[1] > 1:
            raise UnavailableError(
                "difference_ needs two groups. With more, compare their group_means_."
            )
        return self._map(self._estimates[:, 0])

    def group_means_(self) -> Array:
        steps = xp.moveaxis(self._estimates, 1, 0)
        steps, sets = xp.concatenate([0 * steps[:1], steps]), self.comparison.sets
        if not self.summary.paired:
            # The model passes through the mean of all the samples.
            counts = xp.stack([group.count[self._rows, None] for group in sets])
            firsts = xp.stack([self._centre(group) for group in sets]) - steps
            return self._points((counts * firsts).sum(0) / counts.sum(0) + steps)
        if len(sets) < 2 or (sets[0].count != sets[1].count).any():
            raise UnavailableError(
                "Some of these pairs come from a stored summary that holds only their "
                "differences. For group_means_, summarise the scans again."
            )
        return self._points(self._centre(sets[1]) - steps[1] / 2 + steps)


class RegressionResult(LinearResult):
    """The results for a continuous predictor."""

    def slope_(self) -> Array:
        return self._map(self._estimates[:, 0])

    def predictor_mean_(self) -> float:
        return to_float(self._predictor(self.comparison.fullest().sets[0].mean)[0])

    def predictor_std_(self) -> float:
        (site,) = self.comparison.fullest().sets
        return to_float(self._predictor(site.packed())[0] / (site.count[0] - 1)) ** 0.5

    def means_at(self, values: np.ndarray) -> Array:
        """Return the fitted means, as ``[len(values), *site_shape, N, N]``."""
        (moments,) = self.comparison.sets
        steps = as_float64(values, moments.mean)[:, None] - self._predictor(moments.mean)
        moves = steps[:, self._rows, None] * self._estimates[:, 0]
        return self._points(self._centre(moments) + moves)

    def _predictor(self, columns: Array) -> Array:
        return columns[:, len(self.summary.covariates)]
