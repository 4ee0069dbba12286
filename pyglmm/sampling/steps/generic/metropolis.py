"""The Metropolis-Hastings step, for any target and any proposal."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, finite, kernel, run
from pyglmm.compiled.random import Random, accepts
from pyglmm.latent.state import State
from pyglmm.latent.tally import Tally, count_move
from pyglmm.linalg.dense import copy
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.tuner import acceptance_probability
from pyglmm.sampling.targets.base import Target


class Move(Struct):
    """One attempt to move, as the step and its proposal share it."""

    rng: Random
    tally: Tally
    origin: Vector
    proposed: Vector  # from the proposal
    log_hastings: float = 0.0  # from the proposal: log q(origin | proposed) - log q(proposed | origin)
    repeat: int = 0  # which of this iteration's attempts this is
    acceptance: float = 0.0  # the probability with which the move was accepted
    density_change: float = 0.0  # the change in the target's log density
    prior_change: float = 0.0  # the change in the prior's part of the log density

    @classmethod
    def of(cls, state: State, target: Target) -> "Move":
        position = target.point.position
        return cls(rng=state.rng, tally=state.tally, origin=np.zeros(len(position)), proposed=position)


@dataclass(frozen=True)
class Proposal:
    """A way of proposing moves, as two calls that share a `Move`, with the arrays that they remember."""

    move: Move
    draw: Call  # sets `proposed` and `log_hastings`
    learn: Call  # is told the outcome, which it may use in burn-in
    memory: tuple[np.ndarray, ...]
    repeats: int = 1  # attempts in each iteration


@kernel
def learn_nothing(_: Move) -> None:
    """Serve as the `learn` of a proposal that has no use for the outcomes of its moves."""


class _Metropolis(Struct):
    target: Target
    move: Move
    draw: Call
    learn: Call
    repeats: int


def metropolis(target: Target, proposal: Proposal) -> Step:
    step = _Metropolis(
        target=target, move=proposal.move, draw=proposal.draw, learn=proposal.learn, repeats=proposal.repeats
    )
    return Step(Call.of(_attempt, step), proposal.memory)


@kernel
def _attempt(step: _Metropolis) -> None:
    target, point, move = step.target, step.target.point, step.move
    for repeat in range(step.repeats):
        run(target.begin)
        copy(point.position, move.origin)
        move.repeat, log_density, log_prior = repeat, point.log_density, point.log_prior
        run(step.draw)
        run(target.evaluate)
        move.density_change, move.prior_change = point.log_density - log_density, point.log_prior - log_prior
        log_ratio = move.density_change + move.log_hastings
        log_ratio = log_ratio if finite(log_ratio) else -math.inf
        move.acceptance, point.accepted = acceptance_probability(log_ratio), accepts(move.rng, log_ratio)
        count_move(move.tally, move.acceptance)
        run(step.learn)
        run(target.end)
