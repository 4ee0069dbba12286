"""A⁻¹ = Tᵀ D⁻¹ T from a pedigree, with exact inbreeding by Colleau's (2002) indirect method."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.compiled import Indices, Struct, Vector, inline, kernel
from pyglmm.errors import PyglmmError, listing
from pyglmm.linalg.sparse import indices
from pyglmm.progress import stage
from pyglmm.relatedness.forms import SparseRelationship

_VISITS_PER_SLICE = 10_000_000  # visits to ancestors between two returns to Python, where Ctrl-C can act


def parent_places(pedigree: pd.DataFrame) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The ids, and the row of each one's dam and sire, or -1."""
    ids = pd.Index(pedigree["id"].to_numpy(), dtype=object)
    return ids, ids.get_indexer(pedigree["dam"]), ids.get_indexer(pedigree["sire"])


def with_unnamed_dams(pedigree: pd.DataFrame) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Give the ids and their parents' rows, with an added dam for each animal that has a maternal grandsire."""
    ids, dams, sires = parent_places(pedigree)
    if "mgs" not in pedigree:
        return ids, dams, sires
    grandsires = ids.get_indexer(pedigree["mgs"])
    offspring = np.flatnonzero(grandsires >= 0)
    dams[offspring] = len(ids) + np.arange(len(offspring))
    names = pd.Index([f"the dam of {name}" for name in ids[offspring]], dtype=object)
    return ids.append(names), np.append(dams, np.full(len(offspring), -1)), np.append(sires, grandsires[offspring])


def from_pedigree(pedigree: pd.DataFrame, groups: Sequence[str] = ()) -> SparseRelationship:
    """Give a pedigree's additive relationships.

    Genetic groups come after the animals, as parents whose own rows of the root are empty (Quaas 1988).
    A maternal grandsire passes on a quarter of his breeding value (Henderson 1975). The unnamed dam between them is
    not an effect: a quarter of her Mendelian variance is added to her offspring's.
    """
    ids, dams, sires = with_unnamed_dams(pedigree)
    check_any_parent(dams, sires)
    inbreeding, variances = trace_inbreeding(dams, sires, generations(dams, sires, ids), np.zeros(len(ids), bool))
    count, ancestors = len(pedigree), pedigree.drop(columns="id")
    variances = variances[:count] + np.where(dams >= count, variances[dams] / 4, 0)[:count]
    ids, inbreeding = ids[:count], inbreeding[:count]
    check_variances(variances, ids)
    if groups:
        free = groups if pedigree[["dam", "sire"]].isna().any(axis=None) else groups[1:]
        ids = ids.append(pd.Index(free, dtype=object))
        inbreeding = np.pad(inbreeding, (0, len(free)))
    # Beside a maternal grandsire, a genetic group in the dam's place stands for her own dam.
    maternal = np.where(pedigree["mgs"].notna(), 0.25, 0.5) if "mgs" in pedigree else np.full(count, 0.5)
    shares = {"dam": maternal, "sire": np.full(count, 0.5), "mgs": maternal}
    columns = np.concatenate([np.arange(count), *(ids.get_indexer(ancestors[role]) for role in ancestors)])
    rows = np.arange(len(columns)) % count
    values = np.concatenate([np.ones(count), *(-shares[role] for role in ancestors)]) / np.sqrt(variances[rows])
    known = columns >= 0
    root = sparse.csr_array((values[known], (rows[known], columns[known])), (len(ids), len(ids)))
    diagonal = np.where(np.arange(len(ids)) < count, 1 + inbreeding, np.nan)
    inbreeding = pd.Series(inbreeding, ids, name="inbreeding")
    return SparseRelationship(ids, inbreeding, known_diagonal=diagonal, kind="pedigree", roots=(root,))


def check_any_parent(dams: np.ndarray, sires: np.ndarray) -> None:
    if (dams < 0).all() and (sires < 0).all():
        raise PyglmmError("No animal in the pedigree has a known parent. Check that its columns are id, dam and sire.")


def check_variances(variances: np.ndarray, ids: pd.Index) -> None:
    """Refuse animals that have no Mendelian sampling left."""
    if (variances <= 0).any():
        raise PyglmmError(
            f"{listing(ids[variances <= 0])} are so inbred that they equal their parents. Give each such line one id."
        )


def generations(dams: np.ndarray, sires: np.ndarray, ids: pd.Index) -> np.ndarray:
    """Give each animal's generation: 1 for a founder, and otherwise one more than that of its later parent."""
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
    doubled: Indices  # whether it is a doubled haploid
    inbreeding: Vector
    variance: Vector  # D: of each animal's Mendelian sampling
    first: Indices  # of each generation's ancestors still to be visited, which are chained through `after`
    after: Indices
    # The rest are about the sire in hand. Each has a stamp that says for which sire a value was worked out.
    share: Vector  # of the sire's genes that comes from each ancestor
    share_stamp: Indices
    relationship: Vector  # of each animal to the sire
    relationship_stamp: Indices
    stack: Indices  # animals whose relationship waits for that of a parent
    stamp: int = 0


def trace_inbreeding(
    dams: np.ndarray, sires: np.ndarray, generation: np.ndarray, doubled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's inbreeding and Mendelian variance. A `doubled` haploid has its one parent as both dam and sire."""
    childless = np.bincount(np.concatenate([dams, sires]) + 1, minlength=len(dams) + 1)[1:] == 0
    order = np.argsort(2 * generation + childless, kind="stable")  # so that ancestors are close in memory
    number = np.append(np.argsort(order) + 1, 0)
    size, depth = len(number), generation.max() + 1
    ancestry = _Ancestry(
        dam=indices(np.append(0, number[dams[order]])),
        sire=indices(np.append(0, number[sires[order]])),
        generation=indices(np.append(0, generation[order])),
        doubled=indices(np.append(0, doubled[order])),
        inbreeding=np.full(size, -1.0),
        variance=np.zeros(size),
        first=np.zeros(depth, np.uint32),
        after=np.zeros(size, np.uint32),
        share=np.zeros(size),
        share_stamp=np.zeros(size, np.uint32),
        relationship=np.zeros(size),
        relationship_stamp=np.zeros(size, np.uint32),
        stack=np.zeros(depth, np.uint32),
    )
    by_sire = indices(number[np.argsort(generation * size + sires)])
    with stage(f"Inbreeding of {len(dams):,} animals", len(dams)) as progress:
        while (done := int(progress.done)) < len(by_sire):
            progress.update(_trace(ancestry, by_sire[done:], _VISITS_PER_SLICE))
    return ancestry.inbreeding[number[:-1]], ancestry.variance[number[:-1]]


@kernel
def _trace(a: _Ancestry, animals: Indices, most_visits: int) -> int:
    """F is half the relationship of the parents. Returns how many of the animals were done in one slice of work.

    The animals come by generation and then by sire. So a sire's ancestors are traced once for all his offspring, and
    an ancestor that his mates have in common is visited once.
    """
    sire, visits = np.uint32(0), 0
    for done in range(len(animals)):
        i = animals[done]
        a.variance[i] = 0.5 - 0.25 * (a.inbreeding[a.dam[i]] + a.inbreeding[a.sire[i]])
        a.inbreeding[i] = 0.0
        if a.doubled[i]:
            a.variance[i], a.inbreeding[i] = 2 * a.variance[i], 1.0
        elif a.dam[i] and a.sire[i]:
            if a.sire[i] != sire:
                if visits > most_visits:
                    return done
                sire = a.sire[i]
                visits += _trace_sire(a, sire)
            visits += _relate_to_sire(a, a.dam[i])
            a.inbreeding[i] = a.relationship[a.dam[i]] / 2
    return len(animals)


@kernel
def _trace_sire(a: _Ancestry, sire: np.uint32) -> int:
    """Find the share of each of a sire's ancestors, from the youngest back. Returns how many there are."""
    a.stamp += 1
    a.relationship_stamp[0], visits = a.stamp, 0
    _pass_on(a, sire, 1.0)
    for generation in range(a.generation[sire], 0, -1):
        while a.first[generation]:
            j = a.first[generation]
            a.first[generation] = a.after[j]
            _pass_on(a, a.dam[j], a.share[j] / 2)
            _pass_on(a, a.sire[j], a.share[j] / 2)
            visits += 1
    return visits


@inline
def _pass_on(a: _Ancestry, ancestor: np.uint32, share: float) -> None:
    if ancestor:
        if a.share_stamp[ancestor] != a.stamp:
            a.share_stamp[ancestor], a.share[ancestor] = a.stamp, 0.0
            a.after[ancestor] = a.first[a.generation[ancestor]]
            a.first[a.generation[ancestor]] = ancestor
        a.share[ancestor] += share


@kernel
def _relate_to_sire(a: _Ancestry, animal: np.uint32) -> int:
    """An animal's relationship to the sire is the mean of its parents', plus its Mendelian variance times its share.

    Returns how many animals' relationships were worked out on the way.
    """
    a.stack[0], top, visits = animal, 0, 0
    while top >= 0:
        j = a.stack[top]
        dam, sire = a.dam[j], a.sire[j]
        if a.relationship_stamp[dam] != a.stamp or a.relationship_stamp[sire] != a.stamp:
            top += 1
            a.stack[top] = dam if a.relationship_stamp[dam] != a.stamp else sire
        else:
            mendelian = a.share[j] * a.variance[j] if a.share_stamp[j] == a.stamp else 0.0
            a.relationship[j] = mendelian + (a.relationship[dam] + a.relationship[sire]) / 2
            a.relationship_stamp[j] = a.stamp
            top, visits = top - 1, visits + 1
    return visits
