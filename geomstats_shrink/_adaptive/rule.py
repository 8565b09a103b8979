"""From the candidates to one estimate and its risk."""

from dataclasses import dataclass

from geomstats_shrink._adaptive import candidates
from geomstats_shrink._adaptive.candidates import Grid, Reference
from geomstats_shrink._adaptive.expansion import Candidate, Folds, best_coefficients
from geomstats_shrink._adaptive.noise import Noise
from geomstats_shrink._backend import Array, column_dots, to_float, xp

PLAIN = "plain mean"

# A shift of more standard errors than this is unlikely to be undoing noise.
_LONGEST_SHIFT = 2.0


@dataclass(frozen=True)
class Adaptation:
    """The shift ``[q, p]`` of the means, and all that is reported about it."""

    shift: Array
    weight: Array
    risk: Array
    chosen: list[str]
    risks: dict[str, float]
    bandwidth: float | None


def adapt(
    means: Array, noise: Noise, grid: Grid | None, reference: Reference | None
) -> Adaptation:
    """Shrink ``[q, p]`` by the mix of candidates with the least estimated risk."""
    p, plain = means.shape[1], noise.risk.mean()
    risks = {PLAIN: to_float(plain)}
    stay = Adaptation(0 * means, 0 * noise.risk, plain, [PLAIN], risks, None)
    if not plain > 0:
        return stay

    targets = list(candidates.targets(noise, reference))
    starts = [candidates.james_stein(target, means, noise) for target in targets]
    others = [c for t in targets for c in candidates.refinements(t, means, noise)]
    bandwidths: dict[Candidate, float] = {}
    if grid is not None:
        bandwidths.update(candidates.local("neighbours", means, noise, grid))
    folds = Folds([*starts, *others, *bandwidths])
    saved = {c: folds.savings_as_is(c).sum() for c in starts}
    saved |= {c: folds.savings([c]).sum() for c in [*others, *bandwidths]}
    risks |= {c.name: max(risks[PLAIN] - float(s) / p, 0.0) for c, s in saved.items()}
    chosen, savings = folds.choose(max(starts, key=saved.__getitem__))

    terms = [(c, *pair) for c in chosen for pair in zip(c.moves, c.gains, strict=True)]
    if len(chosen) > 1:
        terms = [t for t, used in zip(terms, folds.active(chosen), strict=True) if used]
    if not any(move.weight.any() for _, move, _ in terms):
        return stay
    owners, moves, gains = zip(*terms, strict=True)
    a = best_coefficients(moves, gains) if len(chosen) > 1 else [1.0]
    shift = sum(move.gap * (a[k] * move.weight) for k, move in enumerate(moves))
    weight = sum(a[k] * move.weight for k, move in enumerate(moves))
    gain = sum(a[k] * gain for k, gain in enumerate(gains))

    length = column_dots(shift, shift)
    optimism = to_float((2 * gain - length).sum()) - savings.sum()
    kept = _restraint(length, weight, noise)
    risk = plain + (kept**2 * length - 2 * kept * gain).mean() + optimism / p
    return Adaptation(
        shift * kept,
        xp.clip(weight * kept, 0, 1),
        xp.clip(risk, 0, None),
        [c.name for c in dict.fromkeys(owners)],
        risks,
        next((bandwidths[c] for c in owners if c in bandwidths), None),
    )


def _restraint(length: Array, weight: Array, noise: Noise) -> Array:
    """Return the share of each shift to keep, given its squared length."""
    limit = _LONGEST_SHIFT**2 * (noise.risk + noise.pooled)
    return limit / xp.maximum(length, limit)
