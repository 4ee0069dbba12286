"""The built-in factorisation C = L D Lᵀ, for a pattern that never changes.

Each column of tiles updates the later ones at places worked out beforehand. The tail, where the factor has filled in,
is factored as a dense matrix. A diagonal tile ends up holding L, and those below it L D.
"""

import math

import numpy as np
from scipy import sparse

from pyglmm.compiled import (
    Call,
    Constant,
    Indices,
    Matrix,
    Struct,
    Vector,
    finite,
    inline,
    kernel,
    plain_loop,
    run,
    scratch,
    view,
)
from pyglmm.linalg.border import subtract_from_tail
from pyglmm.linalg.dense import dot, total_log
from pyglmm.linalg.ordering import Elimination
from pyglmm.linalg.solver import Pattern, Solver, System
from pyglmm.linalg.sparse import indices
from pyglmm.linalg.tail import tail_factoring
from pyglmm.linalg.tiles import SHORT, WIDTHS, Tiles, share_tiles, subtract_outer, subtract_product, sum_below, tile


class _Factor(Struct):
    k: Constant
    tiles: Tiles
    splits: Indices  # where each column's tiles reach the rows of the tail
    targets: Indices  # the tiles that the updates from before each split go to, in the order made
    short_targets: Indices  # the values that all the updates from short columns go to, in the order made
    system: System
    tail: Matrix
    reciprocals: Vector  # of D
    scales: Vector  # the square roots of the reciprocals
    work: Vector
    factor_tail: Call


class Builtin:
    name = "builtin"
    factors = True

    def __init__(self, pattern: Pattern, elimination: Elimination) -> None:
        self.cost = elimination.cost + 4 * len(pattern.rows)
        place = np.argsort(elimination.order)[pattern.nodes]
        heaviest = np.bincount(place)[: elimination.below.shape[0]].max(initial=1)
        options = ((width, *share_tiles(place, elimination.below, width)) for width in WIDTHS if width <= heaviest)
        self.tiling = tile(pattern, *min(options, key=lambda option: _work(*option)))
        self.positions, self.white, tiles = self.tiling.positions, self.tiling.order, self.tiling.tiles
        starts = tiles.starts.astype(np.int64)
        sparse_rows = np.append(0, np.cumsum(tiles.rows < len(starts) - 1))
        depth, split = np.diff(starts) - 1, np.diff(sparse_rows[starts]) - 1
        self.splits = indices(starts[:-1] + 1 + split)
        self.targets = np.empty((split * (2 * depth - split + 1) // 2).sum(), np.uint32)
        short = depth[depth <= SHORT] * (self.tiling.width == 1)
        self.short_targets = np.empty((short * (short + 1) // 2).sum(), np.uint32)
        _aim(tiles.starts, tiles.rows, self.splits, self.tiling.tail, self.targets, self.short_targets)

    def solver(self) -> Solver:
        tiling = self.tiling
        system = System.of(len(tiling.tiles.places), tiling.size, self.white)
        tail = tiling.tail_of(system.values)
        factor = _Factor(
            k=tiling.width,
            tiles=tiling.tiles,
            splits=self.splits,
            targets=self.targets,
            short_targets=self.short_targets,
            system=system,
            tail=tail,
            reciprocals=np.zeros(tiling.order),
            scales=np.zeros(tiling.order),
            work=np.zeros(tiling.order),
            factor_tail=tail_factoring(tail),
        )
        prepare, forward, backward = (Call.of(step, factor) for step in (_factorise, _forward, _backward))
        return Solver(system=system, prepare=prepare, forward=forward, backward=backward)


def _work(width: int, place: np.ndarray, below: sparse.csr_array) -> float:
    span, count = -(-np.bincount(place) // width), below.shape[0]
    updates = span[:count] @ (below @ span + span[:count]) ** 2.0 / 2
    return updates * (3 + width**3 / 2) + (width * span[count:].sum()) ** 3.0 / 24


@kernel
def _aim(starts: Indices, rows: Indices, splits: Indices, tail: int, targets: Indices, short_targets: Indices) -> None:
    made, listed, corner = 0, 0, len(rows) - len(splits) * (tail + 1)
    for column in range(len(splits)):
        first, stop = np.int64(starts[column]) + 1, np.int64(starts[column + 1])
        short = len(short_targets) > 0 and stop - first <= SHORT
        for b in range(first, stop if short else splits[column]):
            at = np.int64(starts[rows[b]]) if b < splits[column] else 0
            for a in range(b, stop):
                if b < splits[column]:
                    while rows[at] != rows[a]:
                        at += 1
                    targets[made] = at
                    made += 1
                if short:
                    short_targets[listed] = at if b < splits[column] else corner + rows[b] * tail + rows[a]
                    listed += 1


@kernel
def _factorise(f: _Factor) -> None:
    k, values, starts, rows, targets = f.k, f.system.values, f.tiles.starts, f.tiles.rows, f.targets
    scaled, made, listed, size = scratch((k, k)), np.uint32(0), 0, len(f.tail)
    corner = len(rows) * k * k - len(f.splits) * k * (size + 1)  # where the tail's element (0, 0) would be
    for unused in f.tiles.padding:
        values[unused] = 1.0
    for column in range(len(f.splits)):
        start, split, stop = starts[column], f.splits[column], starts[column + 1]
        reciprocals = view(f.reciprocals, column * k, (k,))
        _eliminate(f, start, stop, reciprocals)
        depth, sparse = np.int64(stop) - np.int64(start) - 1, np.int64(split) - np.int64(start) - 1
        if k == 1 and depth <= SHORT:
            subtract_outer(values, start + 1, depth, reciprocals[0], f.short_targets[np.uint64(listed) :])
            listed += int(depth * (depth + 1) >> 1)
            made = np.uint32(made + (sparse * (2 * depth - sparse + 1) >> 1))
            continue
        for b in range(np.uint32(start + 1), stop):
            entries = view(values, b * k * k, (k, k))
            for j in range(k):
                for i in range(k):
                    scaled[i, j] = entries[j, i] * reciprocals[j]
            if b < split:
                for a in range(b, stop):
                    plain_loop()
                    target = view(values, targets[made] * k * k, (k, k))
                    for j in range(k):
                        subtract_product(f, values, a, scaled[j], target[j])
                    made = np.uint32(made + 1)
            else:
                tiles, top = view(values, b * k * k, ((stop - b) * k * k,)), corner + rows[b] * k * size
                subtract_from_tail(f, tiles, rows[b:stop], values, scaled, top, size)
    f.system.log_det = _finish(f)


@inline
def _eliminate(f: _Factor, start: np.uint32, stop: np.uint32, reciprocals: Vector) -> None:
    """Factor a diagonal tile, and carry its eliminations through the tiles below."""
    k, values = f.k, f.system.values
    diagonal = view(values, start * k * k, (k, k))
    for j in range(k):
        reciprocals[j] = 1 / diagonal[j, j]
        for later in range(j + 1, k):
            multiplier = diagonal[j, later] * reciprocals[j]
            for i in range(later, k):
                diagonal[later, i] -= multiplier * diagonal[j, i]
            diagonal[j, later] = multiplier
    if k > 1:
        for t in range(np.uint32(start + 1), stop):
            plain_loop()
            entries = view(values, t * k * k, (k, k))
            for j in range(k):
                for later in range(j + 1, k):
                    for i in range(k):
                        entries[later, i] -= diagonal[j, later] * entries[j, i]


@kernel
def _finish(f: _Factor) -> float:
    """Factor the tail, and return log|C|."""
    head = len(f.reciprocals) - len(f.tail)
    run(f.factor_tail)
    for j in range(len(f.tail)):
        f.reciprocals[head + j] = 1 / f.tail[j, j] ** 2
    for j in range(len(f.scales)):
        f.scales[j] = math.sqrt(f.reciprocals[j])
    log_det = -total_log(f.reciprocals)
    return log_det if finite(log_det) else math.nan


@kernel
def _forward(f: _Factor) -> None:
    k, values, x, starts, rows = f.k, f.system.values, f.system.white, f.tiles.starts, f.tiles.rows
    scaled, head = scratch((k,)), len(x) - len(f.tail)
    x[:] = 0.0
    for j in range(len(f.tiles.places)):
        x[f.tiles.places[j]] = f.system.rhs[j]
    for column in range(len(f.splits)):
        part, diagonal = view(x, column * k, (k,)), view(values, starts[column] * k * k, (k, k))
        for j in range(k):
            for i in range(j + 1, k):
                part[i] -= diagonal[j, i] * part[j]
            scaled[j] = part[j] * view(f.reciprocals, column * k, (k,))[j]
        for t in range(np.uint32(starts[column] + 1), starts[column + 1]):
            plain_loop()
            subtract_product(f, values, t, scaled, view(x, rows[t] * k, (k,)))
    for j in range(head):
        x[j] *= f.scales[j]
    for j in range(len(f.tail)):
        value = x[head + j] = x[head + j] * f.scales[head + j]
        below, rest = f.tail[j, j + 1 :], x[head + j + 1 :]
        for i in range(len(rest)):
            rest[i] -= below[i] * value


@kernel
def _backward(f: _Factor) -> None:
    k, values, white, x, starts = f.k, f.system.values, f.system.white, f.work, f.tiles.starts
    sums, head = scratch((k,)), len(x) - len(f.tail)
    for j in range(len(f.tail) - 1, -1, -1):
        x[head + j] = (white[head + j] - dot(f.tail[j][j + 1 :], x[head + j + 1 :])) * f.scales[head + j]
    for j in range(head):
        x[j] = white[j] * f.scales[j]
    for column in range(len(f.splits) - 1, -1, -1):
        sum_below(f, values, column, x, sums)
        part, diagonal = view(x, column * k, (k,)), view(values, starts[column] * k * k, (k, k))
        for j in range(k - 1, -1, -1):
            part[j] -= sums[j] * view(f.reciprocals, column * k, (k,))[j]
            for i in range(j + 1, k):
                part[j] -= diagonal[j, i] * part[i]
    for j in range(len(f.tiles.places)):
        f.system.solution[j] = x[f.tiles.places[j]]
