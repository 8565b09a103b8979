"""Refusing designs that cannot be tested, and options that cannot be combined."""

from collections.abc import Sequence

from geomstats_shrink._backend import to_float
from geomstats_shrink._data.moments import Moments
from geomstats_shrink._data.summary import Model
from geomstats_shrink._errors import UnavailableError
from geomstats_shrink._groups.contrast import check_covariates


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
    site: Sequence[Moments],
    covariates: Sequence[str],
    q: int,
    moderated: bool,
    equal_covariance: bool,
) -> None:
    """Refuse a design that fails even at ``site``, the one with the most samples."""
    counts = [int(to_float(group.count[0])) for group in site]
    r = sum(counts) - len(counts) - len(covariates)
    if not equal_covariance and min(counts) <= q:
        raise UnavailableError(
            f"equal_covariance=False needs more than q = {q} samples in each group; "
            f"there are {counts}. Add samples, or assume equal covariances."
        )
    if r < (2 if moderated else q):
        advice = "" if moderated else ", use smaller matrices, or moderated=True"
        raise UnavailableError(
            f"Too few samples: {max(r, 0)} residual degrees of freedom for q = {q} "
            f"coordinates. Add samples{advice}."
        )
    check_covariates(site, covariates)
