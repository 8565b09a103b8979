"""The plain Fréchet mean at each site."""

from geomstats_shrink._backend import Array
from geomstats_shrink._errors import UnavailableError
from geomstats_shrink._estimator import fitted
from geomstats_shrink._means.base import MeanEstimator


class SiteFrechetMean(MeanEstimator):
    """The Fréchet mean at each site, without shrinkage (the paper's FM.LE).

    Parameters
    ----------
    space : Manifold
        The space and its metric, such as ``log_euclidean_spd(3)``.
    on_invalid : {"raise", "omit", "clip"}
        What to do with a matrix that is not finite and positive definite: refuse the
        input, treat that observation as missing at its site, or floor its eigenvalues
        at 1e-6 times its norm and warn.
    chart : None, "tangent" or Chart
        By default, the chart registered for the metric. ``"tangent"`` opts in to the
        tangent space at the grand mean, an approximation for ``SPDAffineMetric``.
    n_jobs : int, optional
        Number of threads. The default is one per core, up to 8.

    Attributes
    ----------
    summary_ : Summary
        Counts, means and scatter of all the samples seen.
    chart_ : Chart
        The chart in use.
    """

    @fitted
    def risk_(self) -> Array:
        """The estimated loss of the means, over the sites with 2 or more observations."""
        sites, moments = self._with_at_least(2)
        if not len(sites):
            raise UnavailableError("risk_ needs at least 2 samples at some site.")
        return self._output(moments.mean_risk().mean())

    def _least_count(self) -> int:
        return 1

    def _coordinates(self) -> Array:
        return self._moments.mean
