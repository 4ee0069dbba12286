"""Single-site Gibbs sampling from N(C⁻¹ rhs, C⁻¹), in the shape of a solver. It is Gauss-Seidel with noise."""

import math

import numpy as np

from pyglmm.compiled import Call, Indices, Struct, kernel, plain_loop
from pyglmm.linalg.solver import Pattern, Solver, System


class _SingleSiteSweep(Struct):
    system: System
    starts: Indices
    rows: Indices


class SingleSite:
    """A sampler whose `forward` moves `solution` on by one sweep, with the standard normal draws in `white`.

    The sweep overwrites `rhs`.
    """

    name = "single-site"
    factors = False

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.cost, self.white = pattern, 2.0 * len(pattern.rows), pattern.order
        self.positions = np.arange(len(pattern.rows), dtype=np.uint32)

    def solver(self) -> Solver:
        system = System.of(self.white, len(self.positions), self.white)
        sweep = _SingleSiteSweep(system=system, starts=self.pattern.pointers, rows=self.pattern.rows)
        idle = Call.of(_idle, sweep)
        return Solver(system=system, prepare=idle, forward=Call.of(_sweep, sweep), backward=idle)


@kernel
def _idle(_: _SingleSiteSweep) -> None:
    pass


@kernel
def _sweep(sweep: _SingleSiteSweep) -> None:
    values, rhs, x, rows = sweep.system.values, sweep.system.rhs, sweep.system.solution, sweep.rows
    for j in range(len(x)):
        diagonal, below, stop = values[sweep.starts[j]], np.uint32(sweep.starts[j] + 1), sweep.starts[j + 1]
        rest = rhs[j] + math.sqrt(diagonal) * sweep.system.white[j]
        for t in range(below, stop):
            plain_loop()
            rest -= values[t] * x[rows[t]]
        value = x[j] = rest / diagonal
        for t in range(below, stop):
            plain_loop()
            rhs[rows[t]] -= values[t] * value
