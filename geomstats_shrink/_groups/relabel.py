"""The relabellings of a permutation test, as rearrangements of the design's rows."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from geomstats_shrink._groups.design import GroupDesign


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
    """

    basis: np.ndarray
    moves: np.ndarray
    flips: bool

    @classmethod
    def of(
        cls,
        design: GroupDesign,
        blocks: np.ndarray | None,
        count: int,
        rng: np.random.Generator,
    ) -> "Relabellings":
        """Draw ``count`` relabellings, or list them all if there are no more."""
        if design.pairs is not None:
            nuisance, _ = design.units(design.covariates, None)
            columns = np.c_[nuisance, np.ones(len(nuisance))]
            return cls(np.linalg.qr(columns)[0], _signs(len(columns), count, rng), True)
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
        return cls(basis, _orders(members, group, count, rng), False)

    def __len__(self) -> int:
        return len(self.moves)

    def take(self, rows: slice) -> "Relabellings":
        """Keep only some."""
        return Relabellings(self.basis, self.moves[rows], self.flips)

    def designs(self, rows: slice, columns: slice) -> np.ndarray:
        """Return rearranged columns of the basis, shape ``[columns, rows, n]``."""
        basis = self.basis.T[columns]
        if self.flips:
            return basis[:, None] * self.moves[rows]
        return np.take(basis, self.moves[rows], axis=1)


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
