"""The built-in Cholesky factorisation, for a pattern that never changes.

Each node's columns form a panel that updates the later columns at places worked out beforehand. The tail, where the
factor has filled in, goes to LAPACK.
"""

import math
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, Words, inline, kernel
from pyglmm.compiled.intrinsics import call_fortran
from pyglmm.linalg.ordering import Elimination
from pyglmm.linalg.solver import Pattern, Solver, System
from pyglmm.linalg.sparse import indices, sparse_dot


class _Layout(Struct):
    """Where L is stored: each sparse column from its diagonal down, then the tail, a column to a row."""

    unknowns: Indices  # in the order of elimination
    panels: Indices  # the first column of each panel, and last the first of the tail
    starts: Indices  # of each sparse column in `values`, and last of the tail
    rows: Indices  # of each value before the tail
    split: Indices  # for each panel, how many rows below it come before the tail
    targets: Indices  # the places that those rows' updates go to, in the order made


class _Factor(Struct):
    layout: _Layout
    system: System
    tail: Matrix
    reciprocals: Vector  # of L's diagonal
    work: Vector
    dpotrf: int
    arguments: Words  # uplo, n and info, each in the low bytes of a word


class Builtin:
    name = "builtin"
    factors = True

    def __init__(self, pattern: Pattern, elimination: Elimination) -> None:
        self.cost = elimination.cost + 4 * len(pattern.rows)
        self.tail = elimination.tail
        self.layout = _lay_out(pattern, elimination)
        place = np.argsort(self.layout.unknowns)
        ends = place[pattern.rows], place[pattern.columns]
        self.positions = np.empty(len(pattern.rows), np.uint32)
        _locate(self.layout, indices(np.maximum(*ends)), indices(np.minimum(*ends)), self.positions)
        _aim(self.layout)

    def solver(self) -> Solver:
        order, head = len(self.layout.unknowns), len(self.layout.rows)
        system = System.of(order, head + self.tail**2)
        factor = _Factor(
            layout=self.layout,
            system=system,
            tail=system.values[head:].reshape(self.tail, self.tail),
            reciprocals=np.zeros(order),
            work=np.zeros(order),
            dpotrf=_dpotrf(),
            arguments=np.array([ord("L"), self.tail, 0], np.uint64),
        )
        prepare, forward, backward = (Call.of(step, factor) for step in (_factorise, _forward, _backward))
        return Solver(system=system, prepare=prepare, forward=forward, backward=backward)


@cache
def _dpotrf() -> int:
    return get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf")


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def _lay_out(pattern: Pattern, elimination: Elimination) -> _Layout:
    below, count = elimination.below, elimination.below.shape[0]
    place = np.argsort(elimination.order)[pattern.nodes]
    width = np.bincount(place)
    first = np.concatenate([[0], np.cumsum(width)])
    # A panel's rows are its own columns, then those of the nodes below it. Each next column drops one of them.
    nodes = np.insert(below.indices, below.indptr[:-1], np.arange(count))
    panel_rows = _ranges(first[nodes], width[nodes])
    depth = below @ width
    panel_end = np.cumsum(width[:count] + depth)
    panel = np.repeat(np.arange(count), width[:count])
    length = first[panel + 1] - np.arange(first[count]) + depth[panel]
    split = below[:, :count] @ width[:count]
    return _Layout(
        unknowns=indices(np.argsort(place, kind="stable")),
        panels=indices(first[: count + 1]),
        starts=indices(np.concatenate([[0], np.cumsum(length)])),
        rows=indices(panel_rows[_ranges(panel_end[panel] - length, length)]),
        split=indices(split),
        targets=np.empty((split * (2 * depth - split + 1) // 2).sum(), np.uint32),
    )


@kernel
def _locate(layout: _Layout, rows: Indices, columns: Indices, out: Indices) -> None:
    head = np.int64(layout.panels[-1])
    tail = len(layout.unknowns) - head
    for t in range(len(out)):
        row, column = np.int64(rows[t]), np.int64(columns[t])
        if column >= head:
            out[t] = len(layout.rows) + (column - head) * tail + row - head
            continue
        low, high = np.int64(layout.starts[column]), np.int64(layout.starts[column + 1])
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if layout.rows[middle] <= row else (low, middle)
        out[t] = low


@kernel
def _aim(layout: _Layout) -> None:
    t = 0
    for panel in range(len(layout.split)):
        last = layout.panels[panel + 1] - 1
        rows = layout.rows[layout.starts[last] + 1 : layout.starts[last + 1]]
        for b in range(layout.split[panel]):
            at = np.int64(layout.starts[rows[b]])
            for row in rows[b:]:
                while layout.rows[at] != row:
                    at += 1
                layout.targets[t] = at
                t += 1


@kernel
def _factorise(f: _Factor) -> None:
    layout, values = f.layout, f.system.values
    starts, t = layout.starts, 0
    for panel in range(len(layout.split)):
        first, end = np.int64(layout.panels[panel]), np.int64(layout.panels[panel + 1])
        for j in range(first, end):
            at, stop = starts[j], starts[j + 1]
            reciprocal = f.reciprocals[j] = 1 / math.sqrt(values[at])
            for i in range(at, stop):
                values[i] *= reciprocal
            for later in range(j + 1, end):
                source, target = np.uint32(at + later - j), starts[later]
                factor = values[source]
                for i in range(np.uint32(stop - source)):
                    values[target + i] -= factor * values[source + i]
        made = t
        for j in range(first, end, 3):
            if end - j == 1:
                made = _update(f, panel, j, 1, t)
            elif end - j == 2:
                made = _update(f, panel, j, 2, t)
            else:
                made = _update(f, panel, j, 3, t)
        t = made
    f.system.log_det = _finish(f)


@inline
def _update(f: _Factor, panel: int, j: int, count: int, t: int) -> int:
    """Subtract the outer products of `count` columns from j on. With `count` a constant, each case has its own loop."""
    layout, values, targets = f.layout, f.system.values, f.layout.targets
    last = layout.panels[panel + 1] - 1
    rows = layout.rows[layout.starts[last] + 1 : layout.starts[last + 1]]
    depth, split = np.uint32(len(rows)), layout.split[panel]
    x = values[layout.starts[j + 1] - depth :]
    y = values[layout.starts[j + min(count, 2)] - depth :]
    z = values[layout.starts[j + count] - depth :]
    head = layout.panels[-1]
    for b in range(depth):
        xb, yb, zb = x[b], y[b], z[b]
        column = len(layout.rows) + (np.int64(rows[b]) - np.int64(head)) * len(f.tail) - np.int64(head)
        for a in range(b, depth):
            product = x[a] * xb
            if count > 1:
                product += y[a] * yb
            if count > 2:
                product += z[a] * zb
            if b < split:
                values[targets[np.uint64(t)]] -= product
                t += 1
            else:
                values[np.uint64(column + rows[a])] -= product
    return t


@kernel
def _finish(f: _Factor) -> float:
    """Factor the tail, and return log|C|."""
    head, arguments = len(f.reciprocals) - len(f.tail), f.arguments
    if len(f.tail):
        call_fortran(f.dpotrf, (arguments, arguments[1:], f.tail, arguments[1:], arguments[2:]))
        if arguments[2]:
            return math.nan
    for j in range(len(f.tail)):
        f.reciprocals[head + j] = 1 / f.tail[j, j]
    total, product = 0.0, 1.0
    for reciprocal in f.reciprocals:
        product *= reciprocal
        if not 1e-140 < product < 1e140:
            total, product = total + math.log(product), 1.0
    log_det = -2 * (total + math.log(product))
    return log_det if math.isfinite(log_det) else math.nan


@kernel
def _forward(f: _Factor) -> None:
    layout, values, x = f.layout, f.system.values, f.system.white
    starts, rows, head = layout.starts, layout.rows, len(x) - len(f.tail)
    for j in range(len(x)):
        x[j] = f.system.rhs[layout.unknowns[j]]
    for j in range(head):
        value = x[j] = x[j] * f.reciprocals[j]
        for at in range(np.uint32(starts[j] + 1), starts[j + 1]):
            x[rows[at]] -= values[at] * value
    for j in range(len(f.tail)):
        value = x[head + j] = x[head + j] * f.reciprocals[head + j]
        column, rest = f.tail[j, j + 1 :], x[head + j + 1 :]
        for i in range(len(rest)):
            rest[i] -= column[i] * value


@kernel
def _backward(f: _Factor) -> None:
    layout, values, white, x = f.layout, f.system.values, f.system.white, f.work
    starts, rows, head = layout.starts, layout.rows, len(x) - len(f.tail)
    for j in range(len(f.tail) - 1, -1, -1):
        value, column, rest = white[head + j], f.tail[j, j + 1 :], x[head + j + 1 :]
        for i in range(len(rest)):
            value -= column[i] * rest[i]
        x[head + j] = value * f.reciprocals[head + j]
    for j in range(head - 1, -1, -1):
        x[j] = (white[j] - sparse_dot(values, rows, np.uint32(starts[j] + 1), starts[j + 1], x)) * f.reciprocals[j]
    for j in range(len(x)):
        f.system.solution[layout.unknowns[j]] = x[j]
