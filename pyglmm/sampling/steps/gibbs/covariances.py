"""Covariance matrices given the effects: conjugate draws for inverse-Wishart priors, slice sampling for the rest."""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, scratch, view
from pyglmm.compiled.random import Random, chi_square, normal, uniform
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, find_residuals
from pyglmm.linalg.dense import cholesky, dot, invert, invert_lower, multiply, outer, whitener
from pyglmm.linalg.sparse import Sparse, add_product
from pyglmm.model.covariances.base import Chart
from pyglmm.model.covariances.wishart import Parameters, Wishart
from pyglmm.model.model import Component
from pyglmm.sampling.steps.base import Step


class _Squares(Struct):
    state: State
    roots: Sparse
    innovations: Vector
    squares: Vector  # laid out as the covariance matrices are


def sums_of_squares(state: State, layout: Layout, components: list[Component], squares: Vector) -> Step:
    """Make the step that sets `squares` to Uᵀ A⁻¹ U, for these components and the residual ones.

    Blocks with no response at all are integrated out.
    """
    step = _Squares(
        state=state, roots=layout.roots(components), innovations=np.zeros(len(state.effects)), squares=squares
    )
    return Step(Call.of(_sum_squares, step))


@kernel
def _sum_squares(step: _Squares) -> None:
    state = step.state
    step.innovations[:] = 0.0
    step.squares[:] = 0.0
    add_product(step.roots, state.effects, step.innovations)
    for effect in state.random:
        innovations = view(step.innovations, effect.first, (effect.size, effect.levels))
        outer(innovations, view(step.squares, effect.cell, (effect.size, effect.size)))
    for group in state.groups:
        find_residuals(group)
        size = len(group.residual) if group.seen else 0
        for i in range(size):
            for j in range(i + 1):
                product = dot(group.residual[i], group.residual[j])
                step.squares[group.cells[i * size + j]] += product
                if i != j:
                    step.squares[group.cells[j * size + i]] += product


class _Conjugate(Struct):
    rng: Random
    prior: Parameters
    alpha: Vector
    squares: Matrix
    levels: int
    matrix: Matrix


class _Sliced(Struct):
    rng: Random
    chart: Chart
    transform: Call
    squares: Matrix
    levels: int


def covariance(rng: Random, component: Component, levels: int, squares: Matrix, matrix: Matrix, alpha: Vector) -> Step:
    prior = component.prior
    if isinstance(prior, Wishart):
        step = _Conjugate(rng=rng, prior=prior.parameters(), alpha=alpha, squares=squares, levels=levels, matrix=matrix)
        return Step(Call.of(_draw, step), (alpha,))
    chart = Chart.over(prior.locate(matrix, component.scale), matrix)
    transform = prior.bind(chart, component.scale)
    transform()
    sliced = _Sliced(rng=rng, chart=chart, transform=transform, squares=squares, levels=levels)
    return Step(Call.of(_slice, sliced), (chart.position,))


@kernel
def _draw(step: _Conjugate) -> None:
    """Draw Σ = diag(α) W diag(α) given the sums of squares S.

    W is inverse-Wishart with scale T = nu V + diag(α)⁻¹ S diag(α)⁻¹, given its fixed rows.

    With the rows reversed so that those come first, and T = M Mᵀ, a draw is K Kᵀ with K = M Q⁻¹. The free rows of the
    triangular Q are Bartlett's, and the others make K's first rows the Cholesky factor of the fixed block.
    """
    prior, alpha, size = step.prior, step.alpha, len(step.matrix)
    last, shape = size - 1, step.matrix.shape
    m, q, work = scratch(shape), scratch(shape), scratch(shape)
    if len(prior.alpha_precision):  # other steps integrate α out, so it is drawn afresh given Σ
        invert(step.matrix, work)
        for j in range(size):
            rate = prior.nu * prior.V[j, j] * work[j, j] + prior.alpha_precision[j]
            alpha[j] = math.sqrt(chi_square(step.rng, prior.nu + 1) / rate)
    for i in range(size):
        for j in range(size):
            m[last - i, last - j] = prior.nu * prior.V[i, j] + step.squares[i, j] / (alpha[i] * alpha[j])
            work[last - i, last - j] = prior.V[i, j]
    cholesky(m, m)
    whitener(work, work)
    multiply(work, m, q)
    for i in range(size - prior.free, size):
        q[i, i] = math.sqrt(chi_square(step.rng, prior.nu + step.levels - (last - i)))
        for j in range(i):
            q[i, j] = normal(step.rng)
    invert_lower(q, work)
    multiply(m, work, q)
    outer(q, work)
    for i in range(size):
        for j in range(size):
            w = prior.V[i, j] if min(i, j) >= prior.free else work[last - i, last - j]
            step.matrix[i, j] = alpha[i] * alpha[j] * w


@kernel
def _slice(step: _Sliced) -> None:
    """Slice-sample each coordinate in turn, shrinking a bracket placed at random around it (Neal 2003)."""
    position, rng = step.chart.position, step.rng
    density = _log_conditional(step)
    for j in range(len(position)):
        level, origin = density + math.log(uniform(rng)), position[j]
        if not finite(level):
            return
        low = origin - _BRACKET * uniform(rng)
        high = low + _BRACKET
        while True:
            position[j] = low + (high - low) * uniform(rng)
            density = _log_conditional(step)
            if density >= level:
                break
            low, high = (position[j], high) if position[j] < origin else (low, position[j])


_BRACKET = 4.0


@kernel
def _log_conditional(step: _Sliced) -> float:
    run(step.transform)
    precision = scratch(step.squares.shape)
    value = step.chart.log_density - 0.5 * step.levels * invert(step.chart.matrix, precision)
    for j in range(len(precision)):
        value -= 0.5 * dot(precision[j], step.squares[j])
    return value if value < math.inf else math.nan
