"""Proposals from a normal approximation, for the effects on the mean and for those on the log variance in turn.

The effects on the mean are normal given those on the log variance, so their proposal is a Gibbs draw. For the effects
on the log variance, the likelihood is expanded one Newton step from an anchor that burn-in leaves near the mode. The
approximation then does not depend on the effects that it moves, and no determinant is needed. Where fresh draws from it
are seldom accepted, burn-in shortens the move.
"""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Indices, Struct, Vector, finite, kernel, run, scratch, view
from pyglmm.compiled.random import accepts, normal
from pyglmm.compiled.special import exp
from pyglmm.latent.factorisation import Factorisation, factorise
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.tally import count_move
from pyglmm.latent.terms.given import GivenPart
from pyglmm.linalg.dense import add_scaled, copy, invert, multiply
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product, indices
from pyglmm.model.families.base import Kind
from pyglmm.sampling.samplers.scheme import Unsuitable
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.tuner import Tuner, acceptance_probability, tune
from pyglmm.sampling.targets.likelihood import Score, remember, rescore, restore

_ACCEPTANCE = 0.35
_LONGEST_NEWTON_STEP = 2.0  # in any log variance


@dataclass(frozen=True, eq=False)
class PredictorPart:
    gaussian: LatentGaussian
    exact: bool


def _is_log_variance(layout: Layout) -> np.ndarray:
    responses = layout.model.responses
    return layout.arrange(responses.spread([(0, 1)] * len(responses.each)) * (responses.kind != Kind.MISSING)) > 0


def split(layout: Layout, solver: str) -> list[PredictorPart]:
    """Split θ into the effects on the mean alone, and each component's effects that bear on the log variance."""
    on_variance, parts = abs(layout.design).T @ _is_log_variance(layout) > 0, []
    starts = [place.start for place in layout.model.effect_slices.values()][1:]  # the fixed effects go with the first
    block = on_variance * (1 + np.searchsorted(starts, np.arange(len(on_variance)), side="right"))
    each_record = [GivenPart(np.arange(len(layout.records))[None])]
    for number in np.unique(block):
        gaussian = LatentGaussian(layout, solver, free=block == number, given=each_record)
        parts.append(PredictorPart(Unsuitable.unless_factored(gaussian), exact=not number))
    return parts


class _Approximation(Struct):
    score: Score
    exact: int
    here: Factorisation
    weights: Vector  # each record's curvature, which is its precision in the equations
    roots: Sparse
    prior_shift: Vector
    log_variances: Indices
    anchor: Vector
    tuner: Tuner  # of the step size, which is 1 for a fresh draw
    centre: Vector  # the predictor where the likelihood was expanded
    slope: Vector  # the likelihood's slope at `centre`
    gradient: Vector
    innovations: Vector


def approximation(score: Score, layout: Layout, part: PredictorPart) -> Step:
    records, effects = layout.design.shape
    here = part.gaussian.factorisation(score.state)
    step = _Approximation(
        score=score,
        exact=part.exact,
        here=here,
        weights=part.gaussian.coefficients(here, part.gaussian.given),
        roots=layout.all_roots,
        prior_shift=layout.prior_shift,
        log_variances=indices(np.flatnonzero(_is_log_variance(layout))),
        anchor=np.zeros(len(here.free)),
        tuner=Tuner.of(score.state, np.ones(1), _ACCEPTANCE, largest=1.0),
        centre=np.zeros(records),
        slope=np.zeros(records),
        gradient=np.zeros(effects),
        innovations=np.zeros(effects),
    )
    return Step(Call.of(_move, step), (step.anchor, *step.tuner.memory))


@kernel
def _move(step: _Approximation) -> None:
    score, state, solver = step.score, step.score.state, step.here.equations.solver
    effects, unknowns, change = state.effects, step.here.free, solver.system.solution
    remember(score)
    if not step.exact:
        _approach_mode(step)
    _expand(step)
    # The approximation's mean is the expansion point plus C⁻¹ gradient. The move is autoregressive about it.
    step_size = step.tuner.step_sizes[0]
    kept = math.sqrt(1 - step_size * step_size)
    for j in range(len(solver.system.white)):
        solver.system.white[j] = (1 - kept) * solver.system.white[j] + step_size * normal(state.rng)
    run(solver.backward)
    for j in range(len(unknowns)):
        effects[unknowns[j]] += kept * (score.remembered[unknowns[j]] - effects[unknowns[j]]) + change[j]
    log_ratio = rescore(score) - score.remembered_value
    if not step.exact:
        log_ratio -= _quadratic(step, state.predictor) - _quadratic(step, score.remembered[len(effects) :])
        if not accepts(state.rng, log_ratio):
            restore(score)
        step.tuner.acceptance[0] = acceptance_probability(log_ratio)
        tune(step.tuner)
        count_move(state.tally, step.tuner.acceptance[0])


@kernel
def _approach_mode(step: _Approximation) -> None:
    state, solver, unknowns = step.score.state, step.here.equations.solver, step.here.free
    for j in range(len(unknowns)):
        state.effects[unknowns[j]] = step.anchor[j]
    rescore(step.score)
    _expand(step)
    run(solver.backward)
    step.gradient[:] = 0.0
    for j in range(len(unknowns)):
        step.gradient[unknowns[j]] = solver.system.solution[j]
    step.slope[:] = 0.0
    add_product(state.design, step.gradient, step.slope)
    longest = _LONGEST_NEWTON_STEP
    for i in step.log_variances:
        longest = max(longest, abs(step.slope[i]))
    add_scaled(_LONGEST_NEWTON_STEP / longest, step.gradient, state.effects)
    if finite(rescore(step.score)) and state.tuning:
        for j in range(len(unknowns)):
            step.anchor[j] += 2 / (state.iteration / 10 + 2) * (state.effects[unknowns[j]] - step.anchor[j])


@kernel
def _expand(step: _Approximation) -> None:
    """Expand the posterior about θ: factor the curvature C = L Lᵀ, and set `white` to L⁻¹ times the gradient."""
    score, state, system = step.score, step.score.state, step.here.equations.solver.system
    copy(state.predictor, step.centre)
    copy(score.slope, step.slope)
    for group in state.groups:
        weights, slope = view(step.weights, group.start, group.latent.shape), step.slope[group.start :]
        for b in range(group.latent.shape[1] if group.active else 0):
            weights[0, b], weights[1, b] = exp(-group.predictor[1, b]), slope[weights.shape[1] + b] + 0.5
    factorise(step.here)
    step.gradient[:] = 0.0
    add_product(step.roots, state.effects, step.gradient)
    copy(step.gradient, step.innovations)
    for effect in state.random:
        _weigh_innovations(step, effect.cell, effect.first, effect.size, effect.levels)
    step.gradient[:] = 0.0
    add_transposed_product(step.roots, step.innovations, step.gradient)
    for j in range(len(step.gradient)):
        step.gradient[j] = (step.prior_shift[j] if j < len(step.prior_shift) else 0.0) - step.gradient[j]
    add_transposed_product(state.design, score.slope, step.gradient)
    for j in range(len(step.here.free)):
        system.rhs[j] = step.gradient[step.here.free[j]]
    run(step.here.equations.solver.forward)


@kernel
def _weigh_innovations(step: _Approximation, cell: int, first: int, size: int, levels: int) -> None:
    precision = scratch((size, size))
    invert(view(step.score.state.covariances, cell, precision.shape), precision)
    multiply(precision, view(step.gradient, first, (size, levels)), view(step.innovations, first, (size, levels)))


@kernel
def _quadratic(step: _Approximation, predictor: Vector) -> float:
    """Give the expansion of the log likelihood at a predictor, less its constant. The prior is quadratic already."""
    value = 0.0
    for i in range(len(step.centre)):
        gap = predictor[i] - step.centre[i]
        value += gap * (step.slope[i] - 0.5 * step.weights[i] * gap)
    return value
