"""Hamiltonian Monte Carlo, for any target that has a gradient.

The step works on the whitened position x of a `Metric`, and has two integrators. The leapfrog is the usual one, and a
single leapfrog step is the Metropolis-adjusted Langevin algorithm. The split integrator follows the metric's Gaussian
exactly, by rotating x and the momentum, so only the target's departure from that Gaussian causes any error (Shahbaba et
al. 2014). If there is no departure, a quarter turn is an independent draw.

A trajectory has diverged if it meets a density that is not finite, or ends with a huge error in its energy. It is
rejected like any other, and counted in the chain's tally.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, finite, kernel, run
from pyglmm.compiled.random import accepts, fill_normal, uniform
from pyglmm.latent.state import State
from pyglmm.latent.tally import count_move
from pyglmm.linalg.dense import add_scaled, dot
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.metric import Metric, add_whitened_gradient, unwhiten, whiten
from pyglmm.sampling.steps.generic.tuner import Tuner, acceptance_probability, tune
from pyglmm.sampling.targets.base import Target

QUARTER_TURN = math.pi / 2
_DIVERGENT = 1000.0  # the rise in energy beyond which a trajectory has diverged, as in Stan
_FINER = 3  # how many times smaller the steps of a cautious trajectory are


class Hamiltonian(Struct):
    target: Target
    metric: Metric
    tuner: Tuner
    duration: Vector  # one number: the integration time of a trajectory
    split: int  # whether the integrator is the split one
    most_steps: int  # the limit on a trajectory, which is cut short if its step size is very small
    caution: float  # the share of trajectories that take finer steps, so that the chain can leave a stiff tail
    x: Vector
    momentum: Vector

    @classmethod
    def of(
        cls, state: State, target: Target, metric: Metric, step_size: float, most_steps: int, caution: float = 0.0
    ) -> "Hamiltonian":
        """Make the split integrator, with trajectories of a quarter turn."""
        size = len(target.point.position)
        return cls(
            target=target,
            metric=metric,
            tuner=Tuner.of(state, np.full(1, step_size), goal=0.75, largest=QUARTER_TURN),
            duration=np.full(1, QUARTER_TURN),
            split=True,
            most_steps=most_steps,
            caution=caution,
            x=np.zeros(size),
            momentum=np.zeros(size),
        )

    def step(self) -> Step:
        return Step(Call.of(_transition, self), (*self.tuner.memory, self.duration))


def langevin(state: State, target: Target) -> Step:
    """Make the Metropolis-adjusted Langevin step, for a target whose coordinates are already whitened."""
    step = Hamiltonian.of(state, target, Metric.identity(len(target.point.position)), step_size=0.1, most_steps=1)
    step.split, step.tuner.goal, step.duration[0] = False, 0.6, 2 * step.tuner.largest
    return step.step()


@kernel
def _transition(step: Hamiltonian) -> None:
    """Draw a momentum, follow one trajectory, and accept or reject its end."""
    target, point, rng = step.target, step.target.point, step.tuner.state.rng
    run(target.begin)
    whiten(step.metric, point.position, step.x)
    fill_normal(rng, step.momentum)
    log_ratio = 0.5 * dot(step.momentum, step.momentum) - point.log_density

    # The duration is jittered, so that no direction of the target can resonate with it.
    cautious = uniform(rng) < step.caution
    step_size = step.tuner.step_sizes[0] / (_FINER if cautious else 1)
    count = max(int(min(step.duration[0] / step_size, 1e9) + uniform(rng)), 1)
    if count <= step.most_steps:
        step_size = step.duration[0] * (0.85 + 0.45 * uniform(rng)) / count
    while cautious and uniform(rng) < 0.5:  # however stiff the place, some trajectories are short and fine enough
        step_size /= _FINER
    integrate(step, step_size, min(count, step.most_steps))

    log_ratio += point.log_density - 0.5 * dot(step.momentum, step.momentum)
    log_ratio = log_ratio if finite(log_ratio) else -math.inf
    point.accepted = accepts(rng, log_ratio)
    run(target.end)
    step.tuner.acceptance[0] = acceptance_probability(log_ratio)
    tune(step.tuner)
    tally = step.tuner.state.tally
    count_move(tally, step.tuner.acceptance[0])
    tally.divergences += log_ratio < -_DIVERGENT


@kernel
def integrate(step: Hamiltonian, step_size: float, count: int) -> None:
    """Carry x and the momentum along a trajectory, and leave the target evaluated at its end.

    The trajectory stops wherever the density is not finite. Its reverse would pass there too, so both are rejected.
    """
    if not step.split:
        _kick(step, step_size / 2)
    for done in range(count):
        _drift(step, step_size / 2 if step.split and not done else step_size)
        if not finite(step.target.point.log_density):
            return
        _kick(step, step_size / 2 if not step.split and done == count - 1 else step_size)
    if step.split:
        _drift(step, step_size / 2)


@kernel
def _drift(step: Hamiltonian, time: float) -> None:
    """Move the position, and evaluate the target there."""
    x, momentum = step.x, step.momentum
    if step.split:
        cos, sin = math.cos(time), math.sin(time)
        for i in range(len(x)):
            x[i], momentum[i] = cos * x[i] + sin * momentum[i], cos * momentum[i] - sin * x[i]
    else:
        add_scaled(time, momentum, x)
    unwhiten(step.metric, x, step.target.point.position)
    run(step.target.evaluate)


@kernel
def _kick(step: Hamiltonian, time: float) -> None:
    """Move the momentum, by that part of the gradient which the drift does not follow."""
    run(step.target.differentiate)
    add_whitened_gradient(step.metric, time, step.target.point.gradient, step.momentum)
    if step.split:
        add_scaled(time, step.x, step.momentum)
