"""Latent variables given the predictor and the residual covariances. Blocks are independent, so all move at once."""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, scratch
from pyglmm.compiled.random import accepts, fill_normal, fill_uniform, truncated_normal, uniform
from pyglmm.compiled.special import truncated_normal_quantile
from pyglmm.latent.state import Group, Outcome, State, centre, condition, evaluate
from pyglmm.latent.tally import count_move
from pyglmm.linalg.dense import add_scaled, cholesky, copy, invert_lower, multiply, outer, total
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.tuner import Tuner, random_walk_goal, tune


def missing(state: State) -> list[Step]:
    """Make the step that draws the latent variables of the records that have no response, if there are any."""
    return [Step(Call.of(_impute, state))] if any(group.seen < len(group.latent) for group in state.groups) else []


@kernel
def _impute(state: State) -> None:
    for group in state.groups:
        if group.residual_free and not group.seen:
            copy(group.predictor[0], group.latent[0])
        elif group.seen < len(group.latent):
            _impute_group(state, group)


@kernel
def _impute_group(state: State, group: Group) -> None:
    count = len(group.latent) - group.seen
    root, spread = scratch((count, count)), scratch((count, count))
    condition(group, 0, group.seen, root)
    invert_lower(root, spread)
    for i in range(count):
        change = group.residual[i]
        fill_normal(state.rng, change)
        add_scaled(-1.0, group.standard[i], change)
        for j in range(i + 1):
            add_scaled(spread[i, j], change, group.latent[group.seen + j])


def intervals(state: State) -> list[Step]:
    """Make the step that draws the liabilities of threshold and censored Gaussian records, if there are any."""
    return [Step(Call.of(_draw_intervals, state))] if any(group.intervals for group in state.groups) else []


@kernel
def _draw_intervals(state: State) -> None:
    for group in state.groups:
        for outcome in group.outcomes[: group.intervals]:
            centre(group, outcome)
            draw_between(state, outcome, group.latent[outcome.slot])


@kernel
def draw_between(state: State, outcome: Outcome, out: Vector) -> None:
    """Draw from a normal about each of the outcome's latent variables, with its scale, between its bounds."""
    data, scale, sharpness = outcome.data, outcome.data.scale, 1 / outcome.data.scale
    mean, low, high = data.latent[0], data.y[0], data.y[1]
    fill_uniform(state.rng, out)
    for i in range(len(out)):
        out[i] = truncated_normal_quantile(out[i], (low[i] - mean[i]) * sharpness, (high[i] - mean[i]) * sharpness)
    for i in range(len(out)):
        if not finite(out[i]):
            out[i] = truncated_normal(state.rng, (low[i] - mean[i]) * sharpness, (high[i] - mean[i]) * sharpness)
        out[i] = min(max(mean[i] + scale * out[i], low[i]), high[i])


class _BlockWalks(Struct):
    state: State
    group: Group
    shape: Matrix  # the proposal's covariance: the mean over blocks of their posterior covariances
    tuner: Tuner  # of each block's multiple of `shape`
    mean: Matrix  # of each block's recent values
    jump: Matrix
    previous: Matrix
    log_ratio: Vector


def block_walks(state: State, group: Group) -> Step:
    """A random walk on each block's latent variables together, tuned in burn-in (Hadfield 2010, A.1).

    Each block is accepted or rejected on its own, so this is thousands of Metropolis steps side by side.
    """
    latent = group.latent[group.intervals : group.active]
    walk = _BlockWalks(
        state=state,
        group=group,
        shape=np.eye(len(latent)) / 4,
        tuner=Tuner.of(state, np.full(latent.shape[1], 2.4 / math.sqrt(len(latent))), random_walk_goal(len(latent))),
        mean=latent.copy(),
        jump=np.zeros_like(latent),
        previous=np.zeros_like(latent),
        log_ratio=np.zeros(latent.shape[1]),
    )
    return Step(Call.of(_walk, walk), (walk.shape, walk.mean, *walk.tuner.memory))


@kernel
def _walk(walk: _BlockWalks) -> None:
    state, group, count = walk.state, walk.group, len(walk.shape)
    latent, noise = group.latent[group.intervals : group.active], group.residual[:count]
    root, spread = scratch((count, count)), scratch((count, count))
    condition(group, 0, group.intervals, root)
    cholesky(walk.shape, spread)
    for j in range(count):
        fill_normal(state.rng, noise[j])
        for i in range(len(walk.log_ratio)):
            noise[j, i] *= walk.tuner.step_sizes[i]
    multiply(spread, noise, walk.jump)
    multiply(root.T, walk.jump, noise)
    walk.log_ratio[:] = 0.0
    _add_likelihood(walk, -1.0)
    for j in range(count):
        copy(latent[j], walk.previous[j])
        add_scaled(1.0, walk.jump[j], latent[j])
        for i in range(len(walk.log_ratio)):
            walk.log_ratio[i] -= noise[j, i] * (group.standard[j, i] + noise[j, i] / 2)
    _add_likelihood(walk, 1.0)
    for i in range(len(walk.log_ratio)):
        accepted = accepts(state.rng, walk.log_ratio[i])
        walk.tuner.acceptance[i] = accepted
        for j in range(count):
            latent[j, i] = latent[j, i] if accepted else walk.previous[j, i]
    count_move(state.tally, total(walk.tuner.acceptance) / len(walk.log_ratio))
    if state.tuning:
        tune(walk.tuner)
        _learn_shape(walk, latent)


@kernel
def _add_likelihood(walk: _BlockWalks, sign: float) -> None:
    for outcome in walk.group.outcomes[walk.group.intervals :]:
        evaluate(walk.group, outcome)
        add_scaled(sign, outcome.data.log_density, walk.log_ratio)


@kernel
def _learn_shape(walk: _BlockWalks, latent: Matrix) -> None:
    """Update the running moments, which forget the first iterations faster than a plain mean (Haario et al. 2001)."""
    rate, count, blocks = 2 / (walk.state.iteration + 20), len(latent), latent.shape[1]
    squares = scratch((count, count))
    for j in range(count):
        copy(latent[j], walk.jump[j])
        add_scaled(-1.0, walk.mean[j], walk.jump[j])
        add_scaled(rate, walk.jump[j], walk.mean[j])
    outer(walk.jump, squares)
    for i in range(count):
        for j in range(count):
            walk.shape[i, j] += rate * (squares[i, j] / blocks - walk.shape[i, j])


class _Slice(Struct):
    state: State
    group: Group
    outcome: Outcome
    direction: Vector  # in which each likelihood rises
    level: Vector


def binary_slice(state: State, group: Group, outcome: Outcome, direction: Vector) -> Step:
    """Slice sampling of a binary outcome (Damien et al. 1999): above a level, its likelihood is a half-line."""
    step = _Slice(state=state, group=group, outcome=outcome, direction=direction, level=np.zeros(len(direction)))
    return Step(Call.of(_slice, step))


@kernel
def _slice(step: _Slice) -> None:
    group, outcome, rng = step.group, step.outcome, step.state.rng
    data, latent = outcome.data, group.latent[outcome.slot]
    evaluate(group, outcome)
    for i in range(len(latent)):
        step.level[i] = data.log_density[i] + math.log(uniform(rng))
    # The log likelihood is monotone and concave, so Newton's method finds where it crosses the level.
    for _ in range(200):
        unsettled = 0
        for i in range(len(latent)):
            gap = step.level[i] - data.log_density[i]
            change = min(max(gap / max(abs(data.slope[0, i]), 1e-300), -5.0), 5.0)
            data.latent[0, i] += step.direction[i] * change
            unsettled += abs(change) > 1e-6
        if not unsettled:
            break
        run(outcome.density)
    root = scratch((1, 1))
    condition(group, 0, outcome.slot, root)
    for i in range(len(latent)):
        mean = latent[i] - group.standard[0, i] / root[0, 0]
        edge = (data.latent[0, i] - mean) * root[0, 0] * step.direction[i]
        latent[i] = mean + step.direction[i] * truncated_normal(rng, edge, math.inf) / root[0, 0]
