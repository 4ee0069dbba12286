"""The likelihood of a model without residuals, and its slope, at the chain's θ.

The targets and steps of the hetgaussian samplers share one `Score`, and each leaves it up to date.
"""

import numpy as np

from pyglmm.compiled import Struct, Vector, kernel, view
from pyglmm.latent.state import State, evaluate, predict
from pyglmm.linalg.dense import copy, total


class Score(Struct):
    state: State
    slope: Vector  # the slope of the log likelihood by each record's predictor
    value: float = 0.0
    remembered: Vector  # θ, the predictor and the slope, from before a proposal
    remembered_value: float = 0.0

    @classmethod
    def of(cls, state: State) -> "Score":
        records = len(state.latent)
        return cls(state=state, slope=np.zeros(records), remembered=np.zeros(len(state.effects) + 2 * records))


@kernel
def rescore(score: Score) -> float:
    """Recompute the predictor, the slope and the log likelihood after a change of θ, and return the last."""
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
def remember(score: Score) -> None:
    """Keep what a rejected proposal will have to put back."""
    effects, records = len(score.state.effects), len(score.slope)
    copy(score.state.effects, score.remembered[:effects])
    copy(score.state.predictor, score.remembered[effects : effects + records])
    copy(score.slope, score.remembered[effects + records :])
    score.remembered_value = score.value


@kernel
def restore(score: Score) -> None:
    """Put back the effects, predictor, slope and log likelihood that `remember` kept."""
    state, effects = score.state, len(score.state.effects)
    copy(score.remembered, state.effects)
    copy(score.remembered[effects:], state.predictor)
    copy(state.predictor, state.latent)
    copy(score.remembered[effects + len(score.slope) :], score.slope)
    score.value = score.remembered_value
