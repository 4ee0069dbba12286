"""The effects of pairs of parents, after Hoeschele and VanRaden (1991).

The pair (i, j) has an effect f with Cov(fᵢⱼ, fₖₗ) = AᵢₖAⱼₗ + AᵢₗAⱼₖ. That is A ⊗ A, so each effect regresses on those
of the eight pairs that have a parent in place of i, of j or of both, and what is left is independent.

Pairs are visited from the youngest back. A pair is kept as an unknown if it is a family, or if it ties two kept pairs
together. Any other bears on at most one kept pair, and is merged into that one's regression.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.compiled import Indices, Integers, Struct, Vector, inline, kernel
from pyglmm.linalg.sparse import indices
from pyglmm.progress import interruptible

_Int = int | np.int64  # in a kernel, int() would leave an element of `Indices` unsigned

_USUAL_PAIRS = 50  # for each family: the room that is tried first
_SCATTER = 0x42B2AE3D27D4EB4F  # a large odd number, whose products spread neighbouring keys over the hash table
_LOW_HALF = 2**32 - 1
_OLDER_PAIRS = 8  # that each pair regresses on
_QUEUE, _FIELDS = 128, 6  # slopes that are queued, and whole numbers for each


@dataclass(frozen=True, eq=False)
class Lineage:
    parents: np.ndarray  # 2 × animals, with -1 for an unknown one
    generation: np.ndarray
    diagonal: np.ndarray  # each animal's relationship with itself
    mendelian: np.ndarray  # the variance that the parents leave

    def key(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """A number for each pair, whichever of the two comes first."""
        return np.minimum(first, second) * len(self.diagonal) + np.maximum(first, second)


@dataclass(frozen=True, eq=False)
class Subclasses:
    keys: np.ndarray  # the families come first
    root: sparse.csr_array  # of the inverse of their covariance matrix


class _Search(Struct):
    """Pairs, kept pairs and slopes are each numbered from 1 as they are found, so that 0 can end a chain."""

    dam: Integers
    sire: Integers
    generation: Integers
    diagonal: Vector
    mendelian: Vector
    table: Integers  # a hash table of the pairs: in the high half some bits of a hash, and in the low half a number
    waiting: Indices  # for each sum of two generations, a pair that is still to be visited
    # For each pair:
    first: Indices  # the animal with the lower number
    second: Indices
    first_depth: Indices  # how many more generations are traced behind that animal
    second_depth: Indices
    next_waiting: Indices
    last_slope: Indices  # the latest of the slopes on this pair
    # For each kept pair:
    pair: Indices
    variance: Vector  # what its regression leaves
    sums: Vector  # working space, which is zero between visits
    # For each slope:
    row: Indices  # the kept pair whose regression it is in
    column: Indices  # the kept pair that it is on, or 0 if that pair was merged
    value: Vector
    previous_slope: Indices
    # For each slope that is queued until its pair is looked up:
    queue: Integers  # the two animals, their depths, the row and the pair's hash, one slope after another
    queued_value: Vector
    queued: int = 0
    fetched: int = 0  # a dummy result, which keeps the compiler from dropping the loads that fetch the table's slots
    pairs: int = 0
    kept: int = 0
    slopes: int = 0


def trace(lineage: Lineage, families: np.ndarray, depth: int, most: float) -> Subclasses | None:
    """The families, and the pairs of ancestors that tie them together within so many generations of the parents.

    None if more than `most` pairs would have to be looked at.
    """
    count, (first, second) = len(families), np.divmod(families, len(lineage.diagonal))
    room = int(min(most, _USUAL_PAIRS * count))
    while not interruptible(_visit_all, search := _start(lineage, room), first, second, depth):
        if room >= int(most):
            return None
        room = int(min(most, 4 * room))
    pairs = search.pair[1 : search.kept + 1]
    first, second = search.first[pairs].astype(np.int64), search.second[pairs].astype(np.int64)
    keys, age = lineage.key(first, second), -lineage.generation[first] - lineage.generation[second]
    order = np.lexsort((keys, np.where(pairs <= count, age.min() - 1, age)))
    place, used = np.argsort(order), np.flatnonzero(search.column[: search.slopes + 1])
    at = place[search.row[used] - 1], place[search.column[used] - 1]
    steps = sparse.eye_array(len(keys)) - sparse.csr_array((search.value[used], at), (len(keys), len(keys)))
    return Subclasses(keys[order], sparse.csr_array(sparse.diags_array(search.variance[order + 1] ** -0.5) @ steps))


def _start(lineage: Lineage, room: int) -> _Search:
    """Begin a search with room for so many pairs. Pages of zeros that are never written take no memory."""
    pairs = room + 1 + _QUEUE
    per_pair = ("first", "second", "first_depth", "second_depth", "next_waiting", "last_slope", "pair")
    work: dict[str, Any] = {name: np.zeros(pairs, np.uint32) for name in per_pair}
    work |= {name: np.zeros(_OLDER_PAIRS * pairs, np.uint32) for name in ("row", "column", "previous_slope")}
    return _Search(
        dam=lineage.parents[0].astype(np.int64),
        sire=lineage.parents[1].astype(np.int64),
        generation=lineage.generation.astype(np.int64),
        diagonal=np.array(lineage.diagonal),
        mendelian=np.array(lineage.mendelian),
        table=np.zeros(1 << (4 * pairs // 3).bit_length(), np.int64),
        queue=np.zeros(_FIELDS * _QUEUE, np.int64),
        queued_value=np.zeros(_QUEUE),
        waiting=indices(np.zeros(2 * lineage.generation.max() + 1)),
        variance=np.zeros(pairs),
        sums=np.zeros(pairs),
        value=np.zeros(_OLDER_PAIRS * pairs),
        **work,
    )


@kernel
def _visit_all(s: _Search, first: Integers, second: Integers, depth: int) -> bool:
    """Start from the families, whose parents are `first` and `second`. Returns whether there was room."""
    room = len(s.first) - 1 - _QUEUE
    if len(first) > room:
        return False
    for family in range(len(first)):
        _find(s, first[family], second[family], depth, depth, _hash(s, first[family], second[family]))
    for level in range(len(s.waiting) - 1, 0, -1):
        pair = np.int64(s.waiting[level])
        while pair:
            _visit(s, pair, bool(pair <= len(first)))
            pair = np.int64(s.next_waiting[pair])
            if not pair or s.queued > _QUEUE - _OLDER_PAIRS:
                _empty_queue(s)
                if s.pairs > room:
                    return False
    return True


@kernel
def _visit(s: _Search, pair: _Int, is_family: bool) -> None:
    """Keep or merge a pair, and pass its regression on. An animal that is traced no further counts as a founder."""
    row, weight = _keep_or_merge(s, pair, is_family)
    i, j = np.int64(s.first[pair]), np.int64(s.second[pair])
    depth_i, depth_j = np.int64(s.first_depth[pair]), np.int64(s.second_depth[pair])
    if i == j:
        depth_i = depth_j = max(depth_i, depth_j)
    variance = (s.mendelian[i] if depth_i else s.diagonal[i]) * (s.mendelian[j] if depth_j else s.diagonal[j])
    s.variance[row] += weight**2 * variance * (2 if i == j else 1)
    for a in range(3 if depth_i else 1):
        left = i if a == 0 else s.dam[i] if a == 1 else s.sire[i]
        for b in range(3 if depth_j else 1):
            right = j if b == 0 else s.dam[j] if b == 1 else s.sire[j]
            if (a or b) and left >= 0 and right >= 0:
                q, at = s.queue, _FIELDS * s.queued
                q[at], q[at + 1], q[at + 2], q[at + 3] = left, right, depth_i - (a > 0), depth_j - (b > 0)
                q[at + 4], q[at + 5] = row, _hash(s, left, right)
                s.queued_value[s.queued] = weight * (-0.25 if a and b else 0.5)
                s.queued += 1


@kernel
def _empty_queue(s: _Search) -> None:
    """Add the queued slopes. The table is far larger than the cache, so their slots are first fetched all at once."""
    q, fetched = s.queue, 0
    for k in range(s.queued):
        fetched ^= s.table[q[_FIELDS * k + 5] & (len(s.table) - 1)]
    for k in range(s.queued):
        at = _FIELDS * k
        _add_slope(s, q[at + 4], _find(s, q[at], q[at + 1], q[at + 2], q[at + 3], q[at + 5]), s.queued_value[k])
    s.queued, s.fetched = 0, fetched


@inline
def _keep_or_merge(s: _Search, pair: _Int, is_family: bool) -> tuple[int, float]:
    """The kept pair whose regression takes this one's, and with what weight. Slopes that cancel tie nothing."""
    slope = s.last_slope[pair]
    while slope:
        s.sums[s.row[slope]] += s.value[slope]
        slope = s.previous_slope[slope]
    ties, row, weight, slope = 0, 0, 0.0, s.last_slope[pair]
    while slope:  # one slope of each row takes the sum, and the others become zero
        s.value[slope], s.sums[s.row[slope]] = s.sums[s.row[slope]], 0.0
        if s.value[slope] != 0:
            ties, row, weight = ties + 1, int(s.row[slope]), s.value[slope]
        slope = s.previous_slope[slope]
    if ties < 2 and not is_family:
        return row, weight
    s.kept += 1
    s.pair[s.kept], slope = pair, s.last_slope[pair]
    while slope:
        s.column[slope] = s.kept if s.value[slope] != 0 else 0
        slope = s.previous_slope[slope]
    return s.kept, 1.0


@inline
def _add_slope(s: _Search, row: int, pair: int, value: float) -> None:
    last = s.last_slope[pair]
    if last and s.row[last] == row:
        s.value[last] += value
    elif value != 0:
        s.slopes += 1
        s.row[s.slopes], s.value[s.slopes], s.previous_slope[s.slopes] = row, value, last
        s.last_slope[pair] = s.slopes


@inline
def _find(s: _Search, i: _Int, j: _Int, depth_i: _Int, depth_j: _Int, hashed: _Int) -> int:
    """The number of a pair, which is added if it is new, and is then traced at least so deep behind each animal."""
    if i > j:
        i, j, depth_i, depth_j = j, i, depth_j, depth_i
    mask, mark = len(s.table) - 1, hashed & ~_LOW_HALF
    slot = hashed & mask
    while s.table[slot]:
        pair = s.table[slot] & _LOW_HALF
        if s.table[slot] - pair == mark and s.first[pair] == i and s.second[pair] == j:
            break
        slot = (slot + 1) & mask
    if not s.table[slot]:
        s.pairs += 1
        level = s.generation[i] + s.generation[j]
        s.table[slot], s.first[s.pairs], s.second[s.pairs] = mark + s.pairs, i, j
        s.next_waiting[s.pairs], s.waiting[level] = s.waiting[level], s.pairs
    pair = s.table[slot] & _LOW_HALF
    s.first_depth[pair], s.second_depth[pair] = max(s.first_depth[pair], depth_i), max(s.second_depth[pair], depth_j)
    return int(pair)


@inline
def _hash(s: _Search, i: _Int, j: _Int) -> _Int:
    mixed = (min(i, j) * len(s.diagonal) + max(i, j)) * _SCATTER
    mixed = (mixed ^ (mixed >> 32)) * _SCATTER
    return mixed ^ (mixed >> 32)
