"""The one rule by which burn-in tunes step sizes, for every step that has any."""

import math

import numpy as np

from pyglmm.compiled import Struct, Vector, inline, kernel
from pyglmm.compiled.special import exp
from pyglmm.latent.state import State


class Tuner(Struct):
    """Robbins-Monro adaptation of the logs of some step sizes, each towards one rate of acceptance."""

    state: State
    step_sizes: Vector
    acceptance: Vector  # set by the step: for each step size, the acceptance probability of its latest proposal
    age: Vector  # one number: how many times the step sizes have been tuned since the last restart
    goal: float
    largest: float
    restart: float = 20.0  # the age to which the tuning goes back when a window ends, if it is older

    @classmethod
    def of(cls, state: State, step_sizes: np.ndarray, goal: float, largest: float = math.inf) -> "Tuner":
        acceptance, age = np.zeros(len(step_sizes)), np.zeros(1)
        return cls(state=state, step_sizes=step_sizes, acceptance=acceptance, age=age, goal=goal, largest=largest)

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return self.step_sizes, self.age


def random_walk_goal(dimension: int) -> float:
    """The best rate of acceptance for a random walk falls from 0.44 in one dimension to 0.23 in many."""
    return 0.23 + 0.21 / max(dimension, 1)


@kernel
def tune(tuner: Tuner) -> None:
    """Adapt the step sizes to `acceptance`. After burn-in they stay as they are, which keeps the chain exact."""
    if tuner.state.tuning:
        gain, goal, largest = 1.5 * (tuner.age[0] + 4) ** -0.6, tuner.goal, tuner.largest
        for i in range(len(tuner.step_sizes)):
            tuner.step_sizes[i] = min(tuner.step_sizes[i] * exp(gain * (tuner.acceptance[i] - goal)), largest)
        tuner.age[0] += 1


@inline
def acceptance_probability(log_ratio: float) -> float:
    """Give the Metropolis-Hastings probability of acceptance, which is 0 for a ratio that is NaN."""
    return 1.0 if log_ratio >= 0 else exp(log_ratio) if log_ratio < 0 else 0.0
