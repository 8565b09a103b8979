"""Each finding in words: which way the means differ at its peak, and by how much."""

from typing import NamedTuple

import numpy as np

from geomstats_shrink._cli.contrasts import Contrast, Fit
from geomstats_shrink._cli.measures import Measure

# Beyond this share the base is next to nothing, and a percentage would say little.
_LARGEST_SHARE = 10
_TURNED = "; most of the change is a turn of the tensor's axes"


class Statement(NamedTuple):
    """A contrast at one site: the ``measures`` that its ``words`` name, largest first."""

    size: float
    contrast: Contrast
    measures: list[Measure]
    words: str


def state(
    fit: Fit, measures: list[Measure], sites: np.ndarray, regions: np.ndarray | None
) -> list[list[Statement]]:
    """Return for each flat site a statement of each contrast, the largest first."""
    found: list[list[Statement]] = [[] for _ in sites]
    for contrast in fit.contrasts:
        local = contrast.at(sites)
        changes = np.array([local.change(m.of) for m in measures])
        bases = np.array([(m.scale or m.of)(local.base) for m in measures])
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.where(changes == 0, 0, changes / np.abs(bases))
        turned = _mostly_turned(local) & (measures[0].family != "entry")
        for k, factor in enumerate(fit.correction.flat[sites]):
            leaders: dict[str, int] = {}
            for row in np.argsort(-np.abs(shares[:, k]), kind="stable"):
                leaders.setdefault(measures[row].family, row)
            rows = [row for family, row in leaders.items() if family]
            site = np.unravel_index(sites[k], fit.correction.shape)
            own = None if regions is None else regions[site]
            named = [measures[i].between(own) for i in rows]
            *parts, last = (
                _phrase(measure, changes[i, k], shares[i, k], factor)
                for i, measure in zip(rows, named, strict=True)
            )
            listed = " and ".join(filter(None, [", ".join(parts), last]))
            words = f"{listed} {contrast.words}{_TURNED * bool(turned[k])}"
            found[k].append(Statement(abs(shares[rows[0], k]), contrast, named, words))
    return [sorted(statements, key=lambda s: -s.size) for statements in found]


def _mostly_turned(local: Contrast) -> np.ndarray:
    """Flag where the eigenvalues hold less than half of the squared difference."""
    stretch = local.change(np.linalg.eigvalsh)
    return 2 * (stretch**2).sum(axis=1) < (local.change(np.asarray) ** 2).sum(axis=(1, 2))


def _phrase(measure: Measure, change: float, share: float, factor: float) -> str:
    """Write, for one, "radial diffusivity 12% higher (10% corrected)"."""
    if not change:
        return f"{measure.name} no higher or lower"
    relative = measure.scale is None and abs(share) < _LARGEST_SHARE
    size, unit = (100 * abs(share), "%") if relative else (abs(change), "")
    raw, corrected = (f"{float(f'{x:.2g}'):g}{unit}" for x in (size, size * factor))
    beside = "raw" if np.isnan(factor) else f"{corrected} corrected"
    way = "higher" if change > 0 else "lower"
    return (
        f"{measure.name} {f'{raw} {way}' if relative else f'{way} by {raw}'} ({beside})"
    )
