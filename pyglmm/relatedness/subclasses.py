"""The effects of pairs of parents, after Hoeschele and VanRaden (1991).

The pair (i, j) has an effect f with Cov(fᵢⱼ, fₖₗ) = AᵢₖAⱼₗ + AᵢₗAⱼₖ. That is A ⊗ A, so each effect regresses on those
of the eight pairs that have a parent in place of i, of j or of both, and what is left is independent.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Lineage:
    parents: np.ndarray  # 2 × animals, with -1 for an unknown one
    generation: np.ndarray
    own: np.ndarray  # A's diagonal
    mendelian: np.ndarray  # the variance that the parents leave

    def key(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """A number for each pair, whichever of the two comes first."""
        return np.minimum(first, second) * len(self.own) + np.maximum(first, second)


@dataclass(frozen=True, eq=False)
class Subclasses:
    keys: np.ndarray  # the families come first
    root: sparse.csr_array  # of the inverse of their covariance matrix


def trace(lineage: Lineage, families: np.ndarray, depth: int, most: float) -> Subclasses | None:
    """The families, and the pairs of ancestors that tie them together within so many generations of the parents.

    None if more than `most` pairs would have to be looked at.
    """
    found = _ancestral_pairs(lineage, families, depth, most)
    if found is None:
        return None
    keys, open_sides, levels = found
    order = np.argsort(keys)
    slopes, variances = _regressions(lineage, keys, open_sides, order)
    filled = order[np.searchsorted(keys, families, sorter=order)]
    kept, slopes = _fold(slopes, variances, filled, levels)
    place = np.argsort(~np.isin(kept, filled), kind="stable")
    place[: len(filled)] = np.searchsorted(kept, filled)
    steps = sparse.eye_array(len(kept)) - slopes[place][:, kept[place]]
    return Subclasses(keys[kept[place]], sparse.csr_array(sparse.diags_array(variances[kept[place]] ** -0.5) @ steps))


def _ancestral_pairs(
    lineage: Lineage, families: np.ndarray, depth: int, most: float
) -> tuple[np.ndarray, np.ndarray, list[int]] | None:
    """Their keys, the youngest first; whether each side is traced further; and how many there are at each level."""
    waiting: dict[int, list[np.ndarray]] = defaultdict(list)  # by the sum of the two generations

    def add(pairs: np.ndarray, depths: np.ndarray) -> None:
        level = lineage.generation[pairs].sum(axis=0)
        rows = np.vstack([lineage.key(*pairs), np.where(pairs[0] > pairs[1], depths[::-1], depths)])
        for value in np.unique(level).tolist():
            waiting[value].append(rows[:, level == value])

    add(np.array(np.divmod(families, len(lineage.own))), np.full((2, len(families)), depth))
    keys, open_sides = [], []
    while waiting:
        rows = np.hstack(waiting.pop(max(waiting)))
        distinct, position = np.unique(rows[0], return_inverse=True)
        pairs, depths = np.array(np.divmod(distinct, len(lineage.own))), np.zeros((2, len(distinct)), np.int64)
        for side in range(2):
            np.maximum.at(depths[side], position, rows[1 + side])
        depths = np.where(pairs[0] == pairs[1], depths.max(axis=0), depths)
        keys.append(distinct)
        open_sides.append(depths > 0)
        if sum(map(len, keys)) > most:
            return None
        for side, parent in product(range(2), range(2)):
            older, left = pairs.copy(), depths.copy()
            older[side], left[side] = lineage.parents[parent, pairs[side]], depths[side] - 1
            known = (older[side] >= 0) & (left[side] >= 0)
            add(older[:, known], left[:, known])
    return np.concatenate(keys), np.hstack(open_sides), list(map(len, keys))


def _regressions(
    lineage: Lineage, keys: np.ndarray, open_sides: np.ndarray, order: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Each pair's slopes on the older ones, and the variance left. A side that is not traced counts as a founder."""
    pairs, ordered = np.array(np.divmod(keys, len(lineage.own))), keys[order]
    variances = np.where(open_sides, lineage.mendelian[pairs], lineage.own[pairs]).prod(axis=0)
    first, second = (
        [(pairs[side], 1.0), *((np.where(open_sides[side], own[pairs[side]], -1), -0.5) for own in lineage.parents)]
        for side in range(2)
    )
    slopes = sparse.csr_array((len(keys), len(keys)))
    for (i, left), (j, right) in list(product(first, second))[1:]:
        rows = np.flatnonzero((i >= 0) & (j >= 0))
        columns = order[np.searchsorted(ordered, lineage.key(i[rows], j[rows]))]
        slopes += sparse.csr_array((np.full(len(rows), -left * right), (rows, columns)), slopes.shape)
    return slopes, variances * (1 + (pairs[0] == pairs[1]))


def _fold(
    slopes: sparse.csr_array, variances: np.ndarray, filled: np.ndarray, levels: list[int]
) -> tuple[np.ndarray, sparse.csr_array]:
    """Merge each empty pair that bears on only one other into that one. Returns those left, and their slopes."""
    needed = np.isin(np.arange(len(variances)), filled)
    kept, rows = np.zeros(0, int), slopes[:0]
    for stop, count in zip(np.cumsum(levels), levels, strict=True):
        level = np.arange(stop - count, stop)
        stays = needed[level] | (np.bincount(rows.indices, minlength=len(needed))[level] > 1)
        merged = level[~stays]
        through = rows[:, merged]
        variances[kept] += through.power(2) @ variances[merged]
        own = sparse.eye_array(len(needed), format="csr")[merged]
        rows = sparse.vstack([rows + through @ (slopes[merged] - own), slopes[level[stays]]], format="csr")
        rows.eliminate_zeros()
        kept = np.append(kept, level[stays])
    return kept, rows
