"""A⁻¹ = Tᵀ D⁻¹ T from a pedigree, with exact inbreeding (Meuwissen and Luo 1992)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.compiled import Indices, Struct, Vector, inline, kernel
from pyglmm.errors import PyglmmError, listing
from pyglmm.linalg.sparse import indices
from pyglmm.relatedness.forms import SparseRelationship


def parent_places(pedigree: pd.DataFrame) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The ids, and the row of each one's dam and sire, or -1."""
    ids = pd.Index(pedigree["id"].to_numpy(), dtype=object)
    return ids, ids.get_indexer(pedigree["dam"]), ids.get_indexer(pedigree["sire"])


def from_pedigree(pedigree: pd.DataFrame, groups: Sequence[str] = ()) -> SparseRelationship:
    """Genetic groups come after the animals, as parents whose own rows of the root are empty (Quaas 1988)."""
    ids, dams, sires = parent_places(pedigree)
    if (dams < 0).all() and (sires < 0).all():
        raise PyglmmError("No animal in the pedigree has a known parent. Check that its columns are id, dam and sire.")
    generation = generations(dams, sires, ids)
    inbreeding, variances = _inbreeding(dams, sires, generation)
    if (variances <= 0).any():
        raise PyglmmError(
            f"{listing(ids[variances <= 0])} are so inbred that they equal their parents. Give each such line one id."
        )
    count = len(ids)
    if groups:
        free = groups if pedigree[["dam", "sire"]].isna().any(axis=None) else groups[1:]
        ids = ids.append(pd.Index(free, dtype=object))
        dams, sires = (ids.get_indexer(pedigree[parent]) for parent in ("dam", "sire"))
        inbreeding = np.pad(inbreeding, (0, len(free)))
    rows, columns = np.tile(np.arange(count), 3), np.concatenate([np.arange(count), dams, sires])
    values = np.repeat([1.0, -0.5, -0.5], count) / np.sqrt(variances[rows])
    known = columns >= 0
    root = sparse.csr_array((values[known], (rows[known], columns[known])), (len(ids), len(ids)))
    diagonal = np.where(np.arange(len(ids)) < count, 1 + inbreeding, np.nan)
    inbreeding = pd.Series(inbreeding, ids, name="inbreeding")
    return SparseRelationship(ids, inbreeding, known_diagonal=diagonal, kind="pedigree", roots=(root,))


def generations(dams: np.ndarray, sires: np.ndarray, ids: pd.Index) -> np.ndarray:
    """1 for a founder, and otherwise one more than the later parent."""
    generation = np.full(len(ids) + 1, -1)
    generation[-1] = 0  # of an unknown parent
    waiting, number = np.arange(len(ids)), 0
    while len(waiting):
        ready = (generation[dams[waiting]] >= 0) & (generation[sires[waiting]] >= 0)
        if not ready.any():
            loop = " → ".join(ids[_loop(waiting[0], dams, sires, generation < 0)])
            raise PyglmmError(f"The pedigree has a loop, from offspring to parent: {loop}. Correct one of those links.")
        number += 1
        generation[waiting[ready]], waiting = number, waiting[~ready]
    return generation[:-1]


def _loop(animal: int, dams: np.ndarray, sires: np.ndarray, stuck: np.ndarray) -> list[int]:
    path: dict[int, int] = {}
    while animal not in path:
        path[animal] = len(path)
        animal = dams[animal] if stuck[dams[animal]] else sires[animal]
    return [*list(path)[path[animal] :], animal]


class _Ancestry(Struct):
    """Animals are numbered from 1 by generation. 0 is the unknown parent, of generation 0 and inbreeding -1."""

    dam: Indices
    sire: Indices
    generation: Indices
    inbreeding: Vector
    variance: Vector  # D: of each animal's Mendelian sampling
    from_dam: Vector  # the share of the dam's genes that comes from each ancestor
    from_sire: Vector
    first: Indices  # of each generation's ancestors still to be visited, which are chained through `after`
    after: Indices


def _inbreeding(dams: np.ndarray, sires: np.ndarray, generation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    childless = np.bincount(np.concatenate([dams, sires]) + 1, minlength=len(dams) + 1)[1:] == 0
    order = np.lexsort((dams, sires, childless, generation))  # ancestors are close in memory, and full sibs neighbours
    number = np.append(np.argsort(order) + 1, 0)
    size = len(number)
    ancestry = _Ancestry(
        dam=indices(np.append(0, number[dams[order]])),
        sire=indices(np.append(0, number[sires[order]])),
        generation=indices(np.append(0, generation[order])),
        inbreeding=np.full(size, -1.0),
        variance=np.zeros(size),
        from_dam=np.zeros(size),
        from_sire=np.zeros(size),
        first=np.zeros(generation.max() + 1, np.uint32),
        after=np.zeros(size, np.uint32),
    )
    _trace(ancestry)
    return ancestry.inbreeding[number[:-1]], ancestry.variance[number[:-1]]


@kernel
def _trace(a: _Ancestry) -> None:
    """F is half the relationship of the parents: a sum over their ancestors, visited from the youngest back."""
    for i in range(1, len(a.dam)):
        dam, sire = a.dam[i], a.sire[i]
        a.variance[i] = 0.5 - 0.25 * (a.inbreeding[dam] + a.inbreeding[sire])
        if dam == 0 or sire == 0:
            a.inbreeding[i] = 0.0
        elif dam == a.dam[i - 1] and sire == a.sire[i - 1]:
            a.inbreeding[i] = a.inbreeding[i - 1]
        else:
            _pass_on(a, dam, 1.0, 0.0)
            _pass_on(a, sire, 0.0, 1.0)
            relationship = 0.0
            for generation in range(a.generation[i] - 1, 0, -1):
                while a.first[generation]:
                    j = a.first[generation]
                    a.first[generation] = a.after[j]
                    relationship += a.from_dam[j] * a.from_sire[j] * a.variance[j]
                    _pass_on(a, a.dam[j], a.from_dam[j] / 2, a.from_sire[j] / 2)
                    _pass_on(a, a.sire[j], a.from_dam[j] / 2, a.from_sire[j] / 2)
                    a.from_dam[j] = a.from_sire[j] = 0.0
            a.inbreeding[i] = relationship / 2


@inline
def _pass_on(a: _Ancestry, ancestor: np.uint32, from_dam: float, from_sire: float) -> None:
    if ancestor and from_dam + from_sire > 0:
        if a.from_dam[ancestor] + a.from_sire[ancestor] == 0:
            a.after[ancestor] = a.first[a.generation[ancestor]]
            a.first[a.generation[ancestor]] = ancestor
        a.from_dam[ancestor] += from_dam
        a.from_sire[ancestor] += from_sire
