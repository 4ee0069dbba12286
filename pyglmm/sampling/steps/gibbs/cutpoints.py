"""Cowles's (1996) joint move of a trait's cutpoints and liabilities."""

import math

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run, scratch
from pyglmm.compiled.random import accepts, truncated_normal
from pyglmm.compiled.special import log_normal_between
from pyglmm.latent.state import Group, Outcome, State, centre, evaluate, set_bounds
from pyglmm.latent.tally import count_move
from pyglmm.linalg.dense import copy, total
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.tuner import Tuner, random_walk_goal, tune
from pyglmm.sampling.steps.gibbs.latents import draw_between

_SHARP = 1e-100  # a probit with this scale is an indicator


class _Member(Struct):
    group: Group
    outcome: Outcome
    # Whether its liabilities are integrated out. Only one slot of a block can be; any other bounds the cutpoints.
    integrated: int


class _Cowles(Struct):
    state: State
    members: list[_Member]
    cutpoints: Vector
    tuner: Tuner


def cutpoints(state: State, response: int) -> list[Step]:
    members = []
    for group in state.groups:
        outcomes = [each for each in group.outcomes if each.response == response and len(each.cutpoints)]
        for outcome in outcomes:
            integrated = outcome is outcomes[0] and outcome.slot < group.intervals
            members.append(_Member(group=group, outcome=outcome, integrated=integrated))
    if not members:
        return []
    records = sum(len(member.outcome.category) for member in members)
    free = members[0].outcome.cutpoints
    tuner = Tuner.of(state, np.full(1, records**-0.5), random_walk_goal(len(free)))
    return [Step(Call.of(_move, _Cowles(state=state, members=members, cutpoints=free, tuner=tuner)), tuner.memory)]


@kernel
def _move(step: _Cowles) -> None:
    state, count, step_size = step.state, len(step.cutpoints), step.tuner.step_sizes[0]
    old, new = scratch((count + 2,)), scratch((count + 2,))
    old[0] = new[0] = 0.0
    old[count + 1] = new[count + 1] = math.inf
    copy(step.cutpoints, old[1 : count + 1])
    for j in range(1, count + 1):
        new[j] = old[j] + step_size * truncated_normal(
            state.rng, (new[j - 1] - old[j]) / step_size, (old[j + 1] - old[j]) / step_size
        )
    log_ratio = 0.0
    for j in range(1, count + 1):
        log_ratio += _log_mass(new[j - 1], old[j], old[j + 1], step_size) - _log_mass(
            old[j - 1], new[j], new[j + 1], step_size
        )
        if old[j] >= new[j + 1]:  # the reverse move could not be proposed
            log_ratio = -math.inf
    for member in step.members:
        if member.integrated:
            centre(member.group, member.outcome)
        else:
            evaluate(member.group, member.outcome)
            if member.outcome.slot < member.group.intervals:
                member.outcome.data.scale = _SHARP
    log_ratio -= _log_likelihood(step, old)
    log_ratio += _log_likelihood(step, new)
    accepted = accepts(state.rng, log_ratio)
    if not accepted:
        _log_likelihood(step, old)
    for member in step.members:
        if accepted and member.integrated:
            draw_between(state, member.outcome, member.group.latent[member.outcome.slot])
    step.tuner.acceptance[0] = accepted
    tune(step.tuner)
    count_move(state.tally, step.tuner.acceptance[0])


@kernel
def _log_mass(low: float, mean: float, high: float, sd: float) -> float:
    return log_normal_between((low - mean) / sd, (high - mean) / sd)[0]


@kernel
def _log_likelihood(step: _Cowles, edges: Vector) -> float:
    """Put these cutpoints in place, and give the log likelihood of the trait's records."""
    copy(edges[1:], step.cutpoints)
    value = 0.0
    for member in step.members:
        set_bounds(member.outcome)
        run(member.outcome.density)
        value += total(member.outcome.data.log_density)
    return value
