"""Conjugate gradients, for equations whose factor would fill in.

C is first scaled so that its diagonal tiles are identities: C = I + E + Eᵀ. The preconditioner is symmetric
Gauss-Seidel, (I + E)(I + Eᵀ), which in Eisenstat's (1981) form costs no more than a product with C.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Constant, Cube, Indices, Struct, Vector, kernel, plain_loop, scratch, view
from pyglmm.linalg.dense import add_scaled, copy, dot, whitener
from pyglmm.linalg.solver import Pattern, Solver, System
from pyglmm.linalg.tiles import WIDTHS, Tiles, Tiling, add_transposed, subtract_product, sum_below, tile

# The limit on the preconditioned residual's squared length. The posterior covariance is C⁻¹, so no combination of
# effects is then off by more than √(TOLERANCE / λ) of its posterior sd, for the least preconditioned eigenvalue λ.
TOLERANCE = 1e-10
_MOST_STEPS = 20_000
_USUAL_STEPS = 30


class _Iteration(Struct):
    k: Constant
    tiles: Tiles
    system: System
    scales: Cube  # for each diagonal tile, the F with F tile Fᵀ = I
    residual: Vector
    direction: Vector
    lifted: Vector  # (I + Eᵀ)⁻¹ direction
    product: Vector


class ConjugateGradients:
    name = "pcg"
    factors = False

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.cost = pattern, usual_cost(pattern)

    @cached_property
    def tiling(self) -> Tiling:
        graph, weight = self.pattern.node_graph(), np.bincount(self.pattern.nodes)
        # With the least connected nodes first, the preconditioner is near to the true factor.
        order = np.argsort(np.ceil(np.log2(np.diff(graph.indptr) + 1) * 2), kind="stable")
        below = sparse.triu(graph[order][:, order], format="csr")
        below.sort_indices()
        spans = {width: -(-weight[order] // width) for width in WIDTHS}
        width = min(WIDTHS, key=lambda k: spans[k] @ (below @ spans[k] + spans[k]) * (2 + k * k))
        return tile(self.pattern, width, np.argsort(order)[self.pattern.nodes], below)

    @property
    def positions(self) -> Indices:
        return self.tiling.positions

    @property
    def white(self) -> int:
        return self.tiling.order

    def solver(self) -> Solver:
        tiling, k = self.tiling, self.tiling.width
        system = System.of(len(tiling.tiles.places), tiling.size, self.white)
        iteration = _Iteration(
            k=k,
            tiles=tiling.tiles,
            system=system,
            scales=np.zeros((tiling.order // k, k, k)),
            **{name: np.zeros(tiling.order) for name in ("residual", "direction", "lifted", "product")},
        )
        prepare, forward, backward = (Call.of(step, iteration) for step in (_scale, _iterate, _unscale))
        return Solver(system=system, prepare=prepare, forward=forward, backward=backward)


def usual_cost(pattern: Pattern) -> float:
    return _USUAL_STEPS * (2.0 * len(pattern.rows) + 6 * pattern.order)


@kernel
def _scale(it: _Iteration) -> None:
    k, values, starts, rows = it.k, it.system.values, it.tiles.starts, it.tiles.rows
    work = scratch((k, k))
    for at in it.tiles.padding:
        values[at] = 1.0
    for column in range(len(it.scales)):
        diagonal = view(values, starts[column] * k * k, (k, k))
        for i in range(k):
            for j in range(k):
                work[i, j] = diagonal[j, i]
        whitener(work, it.scales[column])
    for column in range(len(it.scales)):
        for t in range(np.uint32(starts[column] + 1), starts[column + 1]):
            plain_loop()
            entries = view(values, t * k * k, (k, k))
            for scale in (it.scales[column], it.scales[rows[t]]):  # one side, and transposed the other
                for i in range(k):
                    for j in range(k):
                        work[j, i] = 0.0
                        for c in range(i + 1):
                            work[j, i] += scale[i, c] * entries[c, j]
                for i in range(k):
                    for j in range(k):
                        entries[i, j] = work[i, j]
    it.system.log_det = 0.0


@kernel
def _iterate(it: _Iteration) -> None:
    """Solve the scaled equations into `white`."""
    k, x, residual, direction = it.k, it.system.white, it.residual, it.direction
    x[:] = 0.0
    direction[:] = 0.0
    residual[:] = 0.0
    for j in range(len(it.tiles.places)):
        direction[it.tiles.places[j]] = it.system.rhs[j]
    scales = view(it.scales, 0, (it.scales.size,))  # as tiles, they are the transposes
    for column in range(len(it.scales)):
        add_transposed(it, scales, column, view(direction, column * k, (k,)), view(residual, column * k, (k,)))
    _sweep_down(it, residual)
    copy(residual, direction)
    square = dot(residual, residual)
    for _ in range(_MOST_STEPS):
        if square < TOLERANCE:
            return
        _multiply(it)
        length = square / dot(direction, it.product)
        if not length > 0:
            break
        add_scaled(length, it.lifted, x)
        add_scaled(-length, it.product, residual)
        previous, square = square, dot(residual, residual)
        for j in range(len(x)):
            direction[j] = residual[j] + square / previous * direction[j]
    it.system.log_det = math.nan


@kernel
def _multiply(it: _Iteration) -> None:
    """product = (I + E)⁻¹ C (I + Eᵀ)⁻¹ direction, using C = (I + E) + (I + Eᵀ) - I."""
    k, values, lifted = it.k, it.system.values, it.lifted
    sums = scratch((k,))
    for column in range(len(it.scales) - 1, -1, -1):
        sum_below(it, values, column, lifted, sums)
        for j in range(k):
            at = np.uint64(column * k + j)
            lifted[at], it.product[at] = it.direction[at] - sums[j], sums[j]
    _sweep_down(it, it.product)
    add_scaled(1.0, lifted, it.product)


@kernel
def _sweep_down(it: _Iteration, x: Vector) -> None:
    """x = (I + E)⁻¹ x."""
    k, values, starts, rows = it.k, it.system.values, it.tiles.starts, it.tiles.rows
    part = scratch((k,))
    for column in range(len(it.scales)):
        for j in range(k):
            part[j] = view(x, column * k, (k,))[j]
        for t in range(np.uint32(starts[column] + 1), starts[column + 1]):
            plain_loop()
            subtract_product(it, values, t, part, view(x, rows[t] * k, (k,)))


@kernel
def _unscale(it: _Iteration) -> None:
    k, x, scales = it.k, it.residual, view(it.scales, 0, (it.scales.size,))
    x[:] = 0.0
    for column in range(len(it.scales)):
        subtract_product(it, scales, column, view(it.system.white, column * k, (k,)), view(x, column * k, (k,)))
    for j in range(len(it.tiles.places)):
        it.system.solution[j] = -x[it.tiles.places[j]]
