"""Conjugate gradients, for equations whose factor would fill in.

With C = E + D + Eᵀ, scaled so that the diagonal D is I, the preconditioner is symmetric Gauss-Seidel: (I + E)(I + Eᵀ).
Eisenstat's (1981) form of it costs no more than a product with C.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Indices, Struct, Vector, kernel
from pyglmm.linalg.dense import add_scaled, copy, dot, total
from pyglmm.linalg.solver import Pattern, Solver, System
from pyglmm.linalg.sparse import sparse_dot

# Each step lowers eᵀC e, e being the error, by a known amount. Iteration ends when the last few steps together lowered
# it by less than this. The posterior covariance is C⁻¹, so no combination of effects is off by more than √(eᵀC e) of
# its posterior standard deviation.
TOLERANCE = 1e-8
_WINDOW = 4
_MOST_STEPS = 20_000
_USUAL_STEPS = 50


class _Iteration(Struct):
    system: System
    starts: Indices  # of each column, whose first entry is the diagonal
    rows: Indices
    scale: Vector  # D^-½
    residual: Vector
    direction: Vector
    lifted: Vector  # (I + Eᵀ)⁻¹ direction
    product: Vector
    gains: Vector  # of the last few steps


class ConjugateGradients:
    name = "pcg"
    factors = False

    def __init__(self, pattern: Pattern) -> None:
        self.starts, self.rows = pattern.pointers, pattern.rows
        self.positions = np.arange(len(pattern.rows), dtype=np.uint32)
        self.cost = usual_cost(pattern)

    def solver(self) -> Solver:
        order = len(self.starts) - 1
        system = System.of(order, len(self.rows))
        vectors = {name: np.zeros(order) for name in ("scale", "residual", "direction", "lifted", "product")}
        iteration = _Iteration(system=system, starts=self.starts, rows=self.rows, gains=np.zeros(_WINDOW), **vectors)
        prepare, forward, backward = (Call.of(step, iteration) for step in (_scale, _iterate, _unscale))
        return Solver(system=system, prepare=prepare, forward=forward, backward=backward)


def usual_cost(pattern: Pattern) -> float:
    return _USUAL_STEPS * (2.0 * len(pattern.rows) + 6 * pattern.order)


@kernel
def _scale(it: _Iteration) -> None:
    values, scale = it.system.values, it.scale
    for j in range(len(scale)):
        scale[j] = 1 / math.sqrt(values[it.starts[j]])
    for j in range(len(scale)):
        for at in range(it.starts[j], it.starts[j + 1]):
            values[at] *= scale[j] * scale[it.rows[at]]
    it.system.log_det = 0.0


@kernel
def _iterate(it: _Iteration) -> None:
    """Solve the scaled equations into `white`, starting from the last solution."""
    x, residual, direction, values = it.system.white, it.residual, it.direction, it.system.values
    for j in range(len(x)):
        x[j] = it.system.solution[j] / it.scale[j]
        residual[j] = it.system.rhs[j] * it.scale[j] - x[j]
    for j in range(len(x)):
        for at in range(np.uint32(it.starts[j] + 1), it.starts[j + 1]):
            residual[j] -= values[at] * x[it.rows[at]]
            residual[it.rows[at]] -= values[at] * x[j]
    _sweep_down(it, residual)
    copy(residual, direction)
    square = dot(residual, residual)
    it.gains[:] = math.inf
    for step in range(_MOST_STEPS):
        if square < TOLERANCE**3:
            return
        _multiply(it)
        length = square / dot(direction, it.product)
        add_scaled(length, it.lifted, x)
        add_scaled(-length, it.product, residual)
        it.gains[step % _WINDOW] = length * square
        if total(it.gains) < TOLERANCE:
            return
        if not length > 0:
            break
        previous, square = square, dot(residual, residual)
        for j in range(len(x)):
            direction[j] = residual[j] + square / previous * direction[j]
    it.system.log_det = math.nan


@kernel
def _multiply(it: _Iteration) -> None:
    """product = (I + E)⁻¹ C (I + Eᵀ)⁻¹ direction, using C = (I + E) + (I + Eᵀ) - I."""
    values, lifted, product = it.system.values, it.lifted, it.product
    for j in range(len(lifted) - 1, -1, -1):
        below = sparse_dot(values, it.rows, np.uint32(it.starts[j] + 1), it.starts[j + 1], lifted)
        lifted[j], product[j] = it.direction[j] - below, below
    _sweep_down(it, product)
    add_scaled(1.0, lifted, product)


@kernel
def _sweep_down(it: _Iteration, x: Vector) -> None:
    """x = (I + E)⁻¹ x."""
    values = it.system.values
    for j in range(len(x)):
        value = x[j]
        for at in range(np.uint32(it.starts[j] + 1), it.starts[j + 1]):
            x[it.rows[at]] -= values[at] * value


@kernel
def _unscale(it: _Iteration) -> None:
    for j in range(len(it.scale)):
        it.system.solution[j] = it.system.white[j] * it.scale[j]
