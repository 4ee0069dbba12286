"""The likelihood and its slope at the chain's θ. Every step here leaves them up to date."""

import math

import numpy as np

from pyglmm.compiled import Struct, Vector, inline, kernel, view
from pyglmm.linalg.dense import copy, total
from pyglmm.sampling.problem.state import State, evaluate, predict


class Score(Struct):
    state: State
    slope: Vector  # by each record's predictor
    value: float = 0.0
    kept: Vector  # θ, the predictor and the slope, from before a proposal
    kept_value: float = 0.0

    @classmethod
    def of(cls, state: State) -> "Score":
        records = len(state.latent)
        return cls(state=state, slope=np.zeros(records), kept=np.zeros(len(state.effects) + 2 * records))


@kernel
def rescore(score: Score) -> float:
    """Follow a change of θ."""
    state = score.state
    predict(state)
    copy(state.predictor, state.latent)
    score.value = 0.0
    for group in state.groups:
        for outcome in group.outcomes:
            evaluate(group, outcome)
            score.value += total(outcome.data.log_density)
            slope = view(score.slope, group.start, group.latent.shape)
            for j in range(len(outcome.data.slope)):
                copy(outcome.data.slope[j], slope[outcome.slot + j])
    return score.value


@kernel
def keep(score: Score) -> None:
    effects, records = len(score.state.effects), len(score.slope)
    copy(score.state.effects, score.kept[:effects])
    copy(score.state.predictor, score.kept[effects : effects + records])
    copy(score.slope, score.kept[effects + records :])
    score.kept_value = score.value


@kernel
def take_back(score: Score) -> None:
    """Return to what was kept."""
    state, effects = score.state, len(score.state.effects)
    copy(score.kept, state.effects)
    copy(score.kept[effects:], state.predictor)
    copy(state.predictor, state.latent)
    copy(score.kept[effects + len(score.slope) :], score.slope)
    score.value = score.kept_value


@inline
def growth(state: State, log_ratio: float, target: float) -> float:
    """What burn-in multiplies a stride by, to bring its acceptance rate to the target."""
    chance = math.exp(min(log_ratio, 0.0)) if log_ratio == log_ratio else 0.0
    return math.exp(state.tuning * 2 * (chance - target) * (state.iteration + 4) ** -0.6)
