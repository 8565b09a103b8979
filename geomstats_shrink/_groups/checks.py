"""Refusing designs that cannot be tested, and options that cannot be combined."""

from collections.abc import Sequence

from geomstats_shrink._backend import Array, flatnonzero, to_float
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.sites import Sites
from geomstats_shrink._data.summary import Model
from geomstats_shrink._engine import Params
from geomstats_shrink._errors import UnavailableError, warn
from geomstats_shrink._groups.contrast import contrast


def check_unequal(model: Model, moderated: bool, n_permutations: int) -> None:
    """Refuse what assumes that the groups share a covariance."""
    clashes = {
        "moderated=True": moderated,
        "n_permutations": n_permutations,
        "covariates": model.covariates,
        "pairs": model.kind == "paired",
    }
    for name, used in clashes.items():
        if used:
            raise ValueError(
                f"equal_covariance=False cannot be combined with {name}. Drop one."
            )


def check_testable(
    site: Sequence[Moments], covariates: Sequence[str], q: int, params: Params
) -> None:
    """Refuse a design that fails even at ``site``, the one with the most samples."""
    counts = [int(to_float(group.count[0])) for group in site]
    if not params.equal_covariance and min(counts) <= q:
        raise UnavailableError(
            f"equal_covariance=False needs more than q = {q} samples in each group; "
            f"there are {counts}. Add samples, or assume equal covariances."
        )
    found = contrast(site, len(covariates))
    r = int(to_float(found.dof[0]))
    if r < (2 if params.moderated else q):
        advice = ", use smaller matrices, or moderated=True" * (not params.moderated)
        raise UnavailableError(
            f"Too few samples: {max(r, 0)} residual degrees of freedom for q = {q} "
            f"coordinates. Add samples{advice}."
        )
    for name, confounded in zip(covariates, found.confounded, strict=True):
        if confounded[0]:
            raise UnavailableError(
                f"Covariate {name!r} is collinear with the group (given the covariates "
                "before it), so their effects cannot be told apart. Drop it."
            )


def check_independent(site: Sequence[Moments], covariates: Sequence[str]) -> None:
    """Refuse a covariate that adds nothing at ``site``, which has all the samples."""
    found = contrast(site, len(covariates))
    for name, redundant in zip(covariates, found.redundant, strict=True):
        if redundant[0]:
            constant = "constant" if len(site) == 2 else "constant within each pair"
            raise ValueError(
                f"Covariate {name!r} is {constant}, or collinear with the covariates "
                "before it. Drop it."
            )


def warn_of_small_groups(groups: Sequence[Moments], tested: Array, sites: Sites) -> None:
    """Warn where the approximate law for unequal covariances rejects too often.

    At this size and above, a 5% test rejects under 6% of the time in simulation.
    """
    least = 2 * groups[0].mean.shape[1] + 6
    rows = flatnonzero(tested & ((groups[0].count < least) | (groups[1].count < least)))
    if len(rows):
        warn(
            f"{sites.describe(rows)} have a group of fewer than {least} samples. With "
            "equal_covariance=False their p-values may be too small. Add samples, or use "
            "smaller matrices."
        )
