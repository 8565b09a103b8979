"""``vec(log X)`` and its inverse, by the fastest route that is accurate."""

from functools import partial

import numpy as np

from geomstats_shrink._backend import (
    Array,
    contiguous,
    detach,
    eye,
    flatnonzero,
    put,
    with_gradient,
    xp,
)
from geomstats_shrink._kernels import arrays
from geomstats_shrink._kernels.choice import loops_in_use
from geomstats_shrink._linalg import closed_form
from geomstats_shrink._linalg.spectral import EXP, LOG, compose
from geomstats_shrink._linalg.symmetric import (
    SQRT2,
    matrix_size,
    symmetrize,
    transpose,
    unvec,
    vec,
)

# (row, column) of each entry, in the order of `vec`.
_ENTRIES = {
    2: [(0, 0), (1, 1), (0, 1)],
    3: [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)],
}
# Any asymmetry beyond rounding in single precision gets a closer look from the caller.
_NEARLY_SYMMETRIC = 1e-6
# Down to this ratio of extreme eigenvalues, Jacobi's method and LAPACK agree to 1e-10.
_SOLVERS_AGREE = 1e-5
CLOSED_FORM_LIMITS = (
    1 / closed_form.MAX_CONDITION,
    *closed_form.SCALE_RANGE,
    _NEARLY_SYMMETRIC,
)


def screened_log(matrices: Array, rank_tolerance: float) -> tuple[Array, Array]:
    """Take logarithms of unchecked input, learning on the way which of it is sound.

    Parameters
    ----------
    matrices : array, shape=[..., N, N]
    rank_tolerance : float
        Least acceptable ratio of the extreme eigenvalues.

    Returns
    -------
    coordinates : array, shape=[m, q]
        One row per matrix. It means nothing where the flag is false.
    sound : array, shape=[m]
        True only for a symmetric positive-definite matrix with an accurate row.
    """
    with np.errstate(all="ignore"):
        if matrices.shape[-1] in _ENTRIES:
            coordinates, sound = _closed_form_log(detach(matrices))
        else:
            coordinates, sound = _spectral_log(detach(matrices), rank_tolerance)
    return with_gradient(coordinates, matrices, partial(_log_pullback, sound)), sound


def log_vec(matrices: Array, mostly_sound: bool = False) -> Array:
    """Return ``vec(log X)`` for positive-definite ``[m, N, N]``.

    The compiled eigensolver is tried only if they are ``mostly_sound``, and not those
    that a screen has left over.
    """
    if matrices.shape[-1] not in _ENTRIES and not (mostly_sound and loops_in_use()):
        return vec(LOG(symmetrize(matrices)))
    coordinates, sound = screened_log(matrices, 0.0)
    rest = flatnonzero(~sound)
    if len(rest):
        coordinates = put(coordinates, rest, vec(LOG(symmetrize(matrices[rest]))))
    return coordinates


def exp_unvec(coordinates: Array) -> Array:
    """Return ``exp(unvec(z))`` for ``[m, q]``, exactly symmetric."""
    n = matrix_size(coordinates.shape[-1])
    if n not in _ENTRIES:
        return symmetrize(EXP(unvec(coordinates)))
    constant = detach(coordinates)
    columns = contiguous(constant.T)
    with np.errstate(all="ignore"):
        entries, trusted = closed_form.exp([*columns[:n], *(columns[n:] / SQRT2)])
    at = dict(zip(_ENTRIES[n], entries, strict=True))
    cells = [at[min(i, j), max(i, j)] for i in range(n) for j in range(n)]
    matrices = contiguous(xp.stack(cells).T).reshape(-1, n, n)
    rest = flatnonzero(~trusted)
    if len(rest):
        matrices[rest] = symmetrize(EXP(unvec(constant[rest])))
    return with_gradient(
        matrices, coordinates, lambda z, grad: vec(EXP.pullback(unvec(z), grad))
    )


def _flat(matrices: Array) -> Array:
    return matrices.reshape(-1, *matrices.shape[-2:])


def _closed_form_log(matrices: Array) -> tuple[Array, Array]:
    if found := arrays.screened_log(matrices, CLOSED_FORM_LIMITS):
        return found
    n = matrices.shape[-1]
    entries, skew = [], []
    for i, j in _ENTRIES[n]:
        entry = contiguous(matrices[..., i, j])
        if i != j and not (entry == matrices[..., j, i]).all():
            skew.append(abs(entry - matrices[..., j, i]).reshape(-1))
            entry = (entry + matrices[..., j, i]) / 2
        entries.append(entry.reshape(-1))
    logs, sound = closed_form.log(entries)
    if skew:
        sound &= sum(skew) < _NEARLY_SYMMETRIC * entries[0]
    for entry in logs[n:]:
        entry *= SQRT2
    # Left transposed: the sums over samples that follow run along contiguous memory.
    return xp.stack(logs).T, sound


def _spectral_log(matrices: Array, rank_tolerance: float) -> tuple[Array, Array]:
    """Leave every close call to ``eigh``, so that the kernel changes no decision."""
    ratio = 2 * max(rank_tolerance, _SOLVERS_AGREE)
    found = arrays.screened_log(matrices, (ratio, *CLOSED_FORM_LIMITS[1:]))
    if not found:
        return _eigh_log(_flat(matrices), rank_tolerance)
    coordinates, sound = found
    if len(rest := flatnonzero(~sound)):
        doubtful = matrices[np.unravel_index(rest, tuple(matrices.shape[:-2]))]
        coordinates[rest], sound[rest] = _eigh_log(doubtful, rank_tolerance)
    return coordinates, sound


def _eigh_log(matrices: Array, rank_tolerance: float) -> tuple[Array, Array]:
    symmetric = symmetrize(matrices)
    skew = xp.amax(matrices - transpose(matrices), axis=(-2, -1))
    sound = xp.isfinite(skew) & (skew < _NEARLY_SYMMETRIC * matrices[:, 0, 0])
    if not sound.all():
        symmetric[~sound] = eye(matrices.shape[-1], matrices)
    values, vectors = xp.linalg.eigh(symmetric)
    sound &= values[:, 0] > rank_tolerance * values[:, -1]
    return vec(compose(xp.log(values), vectors)), sound


def _log_pullback(sound: Array, matrices: Array, grad: Array) -> Array:
    keep = sound[:, None, None]
    safe = xp.where(keep, _flat(matrices), eye(matrices.shape[-1], matrices))
    return (LOG.pullback(safe, unvec(grad)) * keep).reshape(matrices.shape)
