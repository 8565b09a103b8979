"""The relabellings of a permutation test, as rearrangements of the design's rows."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from geomstats_shrink._groups.design import GroupDesign

# A unit column with no more than this left after regression is taken as explained.
_EXPLAINED = 1e-6


@dataclass(frozen=True)
class Relabellings:
    """A design and its rearrangements, of which the first is the design itself.

    Attributes
    ----------
    basis : ndarray, shape=[n, k + 1]
        Orthonormal columns that span the nuisance model, then the group effect.
    moves : ndarray, shape=[count, n]
        Row numbers to permute by or, for pairs, signs to multiply by.
    flips : bool
        Whether they are signs. If not, the first column of the basis is constant.
    holds_nuisance : bool
        Whether only the group column moves (Smith's scheme), or the whole design (that
        of Freedman and Lane). The latter loses some of the residuals' variance to the
        moved covariates. Plain T2 is blind to that, but against a fixed Psi it makes
        every relabelling look too small.
    """

    basis: np.ndarray
    moves: np.ndarray
    flips: bool
    holds_nuisance: bool

    @classmethod
    def of(
        cls,
        design: GroupDesign,
        blocks: np.ndarray | None,
        count: int,
        rng: np.random.Generator,
        moderated: bool,
    ) -> "Relabellings":
        """Draw ``count`` relabellings, or list them all if there are no more."""
        holds = moderated and bool(design.names)
        if design.pairs is not None:
            nuisance, _ = design.units(design.covariates, None)
            columns = np.c_[nuisance, np.ones(len(nuisance))]
            signs = _signs(len(columns), count, rng)
            return cls(np.linalg.qr(columns)[0], signs, True, holds)
        n = len(design.group)
        centred = design.covariates - design.covariates.mean(axis=0)
        basis = np.linalg.qr(np.c_[np.ones(n), centred, design.group])[0]
        codes = np.zeros(n, dtype=int) if blocks is None else blocks
        members = [np.flatnonzero(codes == code) for code in np.unique(codes)]
        if all(np.ptp(design.group[rows]) == 0 for rows in members):
            raise ValueError(
                "No block holds both groups, so permuting within them changes no label. "
                "Use blocks that mix the groups, or average each block into one sample."
            )
        group = None if design.names else design.group
        return cls(basis, _orders(members, group, count, rng), False, holds)

    def __len__(self) -> int:
        return len(self.moves)

    def take(self, rows: slice) -> "Relabellings":
        """Keep only some."""
        return replace(self, moves=self.moves[rows])

    @property
    def n_fixed(self) -> int:
        """The number of leading columns of the basis that no relabelling changes."""
        return self.basis.shape[1] - 1 if self.holds_nuisance else int(not self.flips)

    def designs(self, rows: slice, first: int) -> np.ndarray:
        """Return the rearranged basis from column ``first``, as ``[columns, rows, n]``.

        Its columns are orthonormal, or the last is 0 if the others explain it.
        """
        columns, moves = self.basis.T[first:], self.moves[rows]
        moved = (
            columns[:, None] * moves if self.flips else np.take(columns, moves, axis=1)
        )
        if self.holds_nuisance:
            nuisance = self.basis[:, :-1]
            group = moved[-1] - moved[-1] @ nuisance @ nuisance.T
            length = np.linalg.norm(group, axis=1, keepdims=True)
            moved[:-1] = columns[:-1, None]
            moved[-1] = group / np.where(length > _EXPLAINED, length, np.inf)
        return moved


def _signs(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    if 2**n <= count + 1:
        return np.array(list(itertools.product((1, -1), repeat=n)), dtype=np.int8)
    signs = 1 - 2 * rng.integers(2, size=(count + 1, n), dtype=np.int8)
    signs[0] = 1
    return signs


def _orders(
    members: list[np.ndarray],
    group: np.ndarray | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Permute within blocks. If only ``group`` matters, equal labellings count once."""
    n = sum(map(len, members))
    identity = np.arange(n, dtype=np.min_scalar_type(n))
    total = math.prod(
        math.factorial(len(rows))
        if group is None
        else math.comb(len(rows), int(group[rows].sum()))
        for rows in members
    )
    orders = np.tile(identity, (min(total, count + 1), 1))
    if total > count + 1:
        for rows in members:
            orders[1:, rows] = rng.permuted(orders[1:, rows], axis=1)
        return orders
    choices = itertools.product(*(_all_orders(rows, group) for rows in members))
    orders[:, np.concatenate(members)] = [np.concatenate(choice) for choice in choices]
    return orders


def _all_orders(rows: np.ndarray, group: np.ndarray | None) -> list[np.ndarray]:
    """List the distinct rearrangements of one block, starting with none."""
    if group is None:
        return [np.array(order) for order in itertools.permutations(rows)]
    ones, zeros = np.flatnonzero(group[rows] == 1), np.flatnonzero(group[rows] == 0)
    orders = []
    for chosen in itertools.combinations([*ones, *zeros], len(ones)):
        order = np.empty_like(rows)
        order[list(chosen)] = rows[ones]
        order[np.setdiff1d(np.arange(len(rows)), chosen)] = rows[zeros]
        orders.append(order)
    return orders
