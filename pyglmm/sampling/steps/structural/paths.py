"""The coefficients λ of `path` and `sir`. Their part of the predictor, Σ λ Ψ l, is kept in the state's offset."""

import math

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, scratch
from pyglmm.compiled.random import normal, uniform
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.dense import add_scaled, dot
from pyglmm.linalg.sparse import Sparse, add_product
from pyglmm.model.structural import Paths
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs.regression import Regression, cross_products

_MOST_WIDENINGS = 20


class PathMoves:
    """The moves of the path coefficients, as a contribution to the predictor."""

    def __init__(self, paths: Paths, layout: Layout) -> None:
        self.paths, self.layout, self.matrices = paths, layout, [Sparse.of(matrix) for matrix in layout.paths]

    def steps(self, state: State, effects_held: bool) -> list[Step]:
        layout, paths, log_jacobian, regression = self.layout, self.paths, np.zeros(1), Regression.of(state, 1)

        def jacobian() -> None:
            log_jacobian[0] = paths.log_jacobian(state.scalars)

        design, prior = layout.design[:, : len(layout.centre)], layout.fixed_root.T @ layout.fixed_root
        gram, steps = sparse.csr_array(design.T @ design + 1e-12 * prior).toarray(), []
        for index, matrix in enumerate(layout.paths):
            explained = design.T @ (matrix @ layout.weigh(layout.model.responses.start))
            slopes = np.zeros(len(gram)) if effects_held or not len(gram) else np.linalg.lstsq(gram, explained)[0]
            line = _Line(
                state=state,
                index=index,
                matrix=self.matrices[index],
                slopes=slopes,
                explained=design @ slopes,
                prior_slopes=prior @ slopes,
                prior_shift=layout.prior_shift,
                mean=paths.mean,
                precision=paths.precision,
                regression=regression,
                loops=len(paths.loops),
                jacobian=Call.of_python(jacobian),
                log_jacobian=log_jacobian,
            )
            steps.append(Step(Call.of(_move, line)))
        return steps

    def apply(self, state: State) -> Call:
        return Call.of(_add_causes, _Causes(state=state, matrices=self.matrices, work=np.zeros(len(state.offset))))


class _Causes(Struct):
    state: State
    matrices: list[Sparse]
    work: Vector


@kernel
def _add_causes(causes: _Causes) -> None:
    state = causes.state
    for j in range(len(causes.matrices)):
        causes.work[:] = 0.0
        add_product(causes.matrices[j], state.latent, causes.work)
        add_scaled(state.scalars[j], causes.work, state.offset)


class _Line(Struct):
    """One λ moves by t, and β by -t `slopes`, which takes out of its cause what the fixed effects can explain."""

    state: State
    index: int
    matrix: Sparse
    slopes: Vector
    explained: Vector  # X slopes
    prior_slopes: Vector  # β's prior precision times the slopes
    prior_shift: Vector
    mean: Vector  # of λ's prior
    precision: Matrix
    regression: Regression
    loops: int
    jacobian: Call
    log_jacobian: Vector  # one number


@kernel
def _move(line: _Line) -> None:
    state, j, share, products = line.state, line.index, line.regression.shares[0], scratch((2, 2))
    share[:] = 0.0
    add_product(line.matrix, state.latent, share)
    add_scaled(-1.0, line.explained, share)
    cross_products(state, line.regression, products)
    precision = products[0, 0] + dot(line.slopes, line.prior_slopes) + line.precision[j, j]
    rhs = products[0, 1] + dot(line.prior_slopes, state.effects) - dot(line.slopes, line.prior_shift)
    rhs += dot(line.precision[j], line.mean) - dot(line.precision[j], state.scalars)
    origin = state.scalars[j]
    mean, sd = origin + rhs / precision, 1 / math.sqrt(precision)
    state.scalars[j] = _slice(line, origin, mean, sd) if line.loops else mean + sd * normal(state.rng)
    add_scaled(origin - state.scalars[j], line.slopes, state.effects[: len(line.slopes)])


@kernel
def _slice(line: _Line, origin: float, mean: float, sd: float) -> float:
    """Draw λ from a normal density times the Jacobian, by stepping out and shrinking a slice (Neal 2003)."""
    rng, width = line.state.rng, 3 * sd
    level = _log_density(line, origin, mean, sd) + math.log(uniform(rng))
    if not finite(level):
        return math.nan
    low = origin - width * uniform(rng)
    high, downwards = low + width, int(_MOST_WIDENINGS * uniform(rng))
    for _ in range(downwards):
        if not _log_density(line, low, mean, sd) > level:
            break
        low -= width
    for _ in range(_MOST_WIDENINGS - 1 - downwards):
        if not _log_density(line, high, mean, sd) > level:
            break
        high += width
    while True:
        value = low + (high - low) * uniform(rng)
        if _log_density(line, value, mean, sd) >= level:
            return value
        low, high = (value, high) if value < origin else (low, value)


@kernel
def _log_density(line: _Line, value: float, mean: float, sd: float) -> float:
    line.state.scalars[line.index] = value
    run(line.jacobian)
    return line.log_jacobian[0] - 0.5 * ((value - mean) / sd) ** 2
