"""Splitting a relationship into the individuals that bear on some records, and the rest, which descend from those.

Each row of a sparse root gives one unknown from earlier ones, as an animal follows from its parents. An unknown on
which no record depends, directly or through later rows, integrates out of the model with its row. What is left is the
root of the others' own relationship matrix, so nothing is approximated.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.linalg.triangular import Triangular, mark_needed
from pyglmm.relatedness.combined import CombinedRelationship
from pyglmm.relatedness.forms import SparseRelationship
from pyglmm.relatedness.relationship import Relationship

_LEAST_SHARE = 0.05  # of the unknowns. To drop fewer would save less time than it takes


@dataclass(frozen=True, eq=False)
class Descent:
    """A dropped unknown is `weights` times all the unknowns, plus independent noise with standard deviation `sds`."""

    kept: np.ndarray  # in the order of the smaller relationship's unknowns
    dropped: np.ndarray  # each comes after those on which it depends
    weights: sparse.csr_array
    sds: np.ndarray


def prune(whole: Relationship, used: np.ndarray) -> tuple[Relationship, list[Descent]] | None:
    """Give the relationship of the `used` unknowns and their ancestors, and the descent of the rest in each tree.

    The new relationship has an id for each unknown. The result is None if there is little or nothing to drop.
    """
    if isinstance(whole, CombinedRelationship):  # a genotype bears on the relationships of the animal's ancestors
        additive, used = whole.additive, used | np.isin(np.arange(len(used)), whole.genotyped)
    elif isinstance(whole, SparseRelationship) and not whole.dense:
        additive = whole
    else:
        return None
    used = used | additive.is_group
    childless = np.bincount(additive.root().indices, minlength=len(used)) == 1
    if not (used.any() and (childless & ~used).any()):
        return None
    needed = [used.astype(np.int64) for _ in additive.roots]
    for steps, marks in zip(additive.steps, needed, strict=True):
        mark_needed(steps, marks)
    count = max(int(marks.sum()) for marks in needed)
    if count > (1 - _LEAST_SHARE) * len(used):
        return None
    descents = [_descent(steps, marks > 0, count) for steps, marks in zip(additive.steps, needed, strict=True)]
    if len(descents) > 1:  # one design serves every tree, so the used unknowns must have the same places in each
        descents = [replace(each, kept=each.kept[np.argsort(~used[each.kept], kind="stable")]) for each in descents]
    smaller = _among(additive, descents)
    if isinstance(whole, CombinedRelationship):
        return whole.within(smaller, descents[0].kept), descents
    return smaller, descents


def _descent(steps: Triangular, needed: np.ndarray, count: int) -> Descent:
    """Keep `count` unknowns. A tree that needs fewer than another makes up the number with the first of the rest."""
    size, pivots = len(needed), steps.pivots.astype(np.int64)
    spare = np.flatnonzero(~needed[pivots])[count - np.count_nonzero(needed) :]
    reciprocals, kept = steps.reciprocals[spare], np.ones(size, bool)
    kept[pivots[spare]] = False
    others = sparse.csr_array((steps.values, steps.columns, steps.starts), (size, size))[spare]
    weights = sparse.csr_array(sparse.diags_array(-reciprocals) @ others)
    return Descent(np.flatnonzero(kept), pivots[spare], weights, np.abs(reciprocals))


def _among(whole: SparseRelationship, descents: list[Descent]) -> SparseRelationship:
    roots, kept = [], descents[0].kept
    for root, steps, descent in zip(whole.roots, whole.steps, descents, strict=True):
        rows = np.empty_like(steps.rows)
        rows[steps.pivots] = steps.rows
        roots.append(root[rows[descent.kept]][:, descent.kept].sorted_indices())
    ids = whole.ids[kept] if whole.loadings is None else pd.Index(kept.astype(str), dtype=object)
    return SparseRelationship(ids, variance=whole.variance, kind=whole.kind, common=whole.common, roots=tuple(roots))
