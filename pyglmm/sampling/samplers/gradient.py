"""What the samplers that move their (co)variances by Hamiltonian steps share: a pilot run, and the tuning of a chain.

The pilot is run once, with a seed of its own. It climbs to each target's mode, takes the curvature there as the first
metric, and tunes a short chain. Each chain then starts at some distance from where the pilot ended, and tunes further.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from pyglmm.compiled import Call
from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import State, new_state
from pyglmm.progress import stage
from pyglmm.sampling.contributions import Contributions
from pyglmm.sampling.samplers.costs import gibbs_burnin
from pyglmm.sampling.samplers.mode import curvature_from_gradients, find_mode, laplace_root
from pyglmm.sampling.samplers.scheme import DISPERSION, Scheme, Unsuitable, run_pilot_chain
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.adaptation import Adaptation, window_ends
from pyglmm.sampling.steps.generic.hamiltonian import QUARTER_TURN, Hamiltonian
from pyglmm.sampling.steps.generic.metric import Metric, unwhiten
from pyglmm.sampling.steps.gibbs.augmentation import restore_bounds
from pyglmm.sampling.targets.base import Stored
from pyglmm.sampling.targets.coordinates import Parameterisation

_MOST_DENSE = 400  # coordinates with a dense metric, which for more would cost more than it saves
_MOST_STEPS = 256  # of a trajectory
_LEAST_STEP_SIZE = 1e-3
_CAUTION = 0.05
_SETTLING = 10  # the fewest iterations of burn-in that can tune a step size
_PILOT_WORK = 2e10  # the most that a pilot's short chain may cost, in about nanoseconds

# From a target and its number, to the steps that move it and leave it evaluated where the chain is.
Mover = Callable[[int, Stored], list[Step]]


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the pilot has learnt of one target. The target's first coordinates are φ."""

    parameters: Parameterisation
    position: np.ndarray
    metric: Metric | None = None
    step_size: float = QUARTER_TURN / 2
    duration: float = QUARTER_TURN


@dataclass(frozen=True, eq=False)
class GradientPilot:
    tunings: list[Tuning]
    values: np.ndarray  # the last values of the pilot's chain

    @property
    def sound(self) -> bool:
        """Whether the pilot ended at finite values, with usable step sizes.

        A step size that has collapsed shows a density that is noisy or cut off, as near a residual variance of 0.
        """
        return bool(np.isfinite(self.values).all()) and all(each.step_size > _LEAST_STEP_SIZE for each in self.tunings)


class GradientSampler(ABC):
    name: str
    description: str
    factors_equations = False
    climbs: ClassVar[bool] = True  # whether the targets' modes are worth finding
    acceptance: ClassVar[float] = 0.87  # it is high, since a rejection wastes the rest of the iteration too
    pilot_iterations: ClassVar[int] = 40
    first_window: ClassVar[int] = 50
    steady_tuning: ClassVar[bool] = False  # whether chains tune their step sizes on from the pilot's, with no restart
    pilot_steps = _MOST_STEPS  # the limit on a trajectory in the pilot

    def __init__(
        self,
        layout: Layout,
        parameters: list[Parameterisation],
        iteration_cost: float,
        coupled: bool,
        blocks: Sequence[LatentGaussian] = (),
    ) -> None:
        """The targets are `coupled` if they depend on other steps' draws, so that one climb is not enough.

        `blocks` are the equations whose gradients the targets take.
        """
        if not all(block.differentiable for block in blocks):
            raise Unsuitable.filled_in()
        self.layout, self.parameters, self.iteration_cost, self.blocks = layout, parameters, iteration_cost, blocks
        self.coupled = coupled = coupled or bool(layout.model.contributions)
        self.burnin = 150 if layout.gaussian else 200 + 400 * coupled  # latent variables that are drawn settle slowly
        self.burnin = max(self.burnin, gibbs_burnin(layout) * bool(layout.model.contributions))
        self.held_back = coupled  # whether the other steps, and not the length of a trajectory, limit the mixing

    @cached_property
    def contributions(self) -> Contributions:
        return Contributions.of(self.layout)

    def checked(self) -> Self:
        """Run the pilot, and refuse the model unless that stays where the targets can be computed."""
        if not self.pilot.sound:
            raise Unsuitable.inaccurate()
        return self

    @abstractmethod
    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        """Make the targets and the steps of one chain."""

    @cached_property
    @stage("Pilot run")
    def pilot(self) -> GradientPilot:
        state = self.first_state(Random.seeded(0))
        tunings = [Tuning(parameters, parameters.start(Start())) for parameters in self.parameters]
        length = int(min(self.pilot_iterations, _PILOT_WORK / self.iteration_cost))
        for _ in range(1 + any(prior.recentres for each in self.parameters for prior in each.priors.values())):
            tunings = [_recentred(tuning) for tuning in tunings]
            tunings = self._climb(state, tunings) if self.climbs else self._tune(state, tunings, length)
        return GradientPilot(self._tune(state, tunings, length) if self.climbs else tunings, state.values)

    def first_state(self, rng: Random) -> State:
        state = new_state(self.layout, rng)
        Start().write(self.layout, state)
        return state

    def _climb(self, state: State, tunings: list[Tuning]) -> list[Tuning]:
        """Run the sampler with a search for the mode in place of each Hamiltonian step, which is stochastic EM."""
        tunings, rounds = list(tunings), 6 if self.coupled else 1

        def climb(number: int, stored: Stored) -> None:
            target, last = stored.target, state.iteration == rounds - 1
            mode = find_mode(target.log_density_at, stored.position.copy(), 0.02 if last else 2, target.gradient_at)
            if last:
                metric = _laplace_metric(mode, curvature_from_gradients(target.gradient_at, mode))
                tunings[number] = replace(tunings[number], position=mode, metric=metric)
            stored.move_to(mode)

        def mover(number: int, stored: Stored) -> list[Step]:
            stored.move_to(tunings[number].position)
            return [Step(Call.of_python(partial(climb, number, stored)))]

        run_pilot_chain(state, self.assemble(state, [tuning.parameters for tuning in tunings], mover, rounds), rounds)
        return tunings

    def _tune(self, state: State, tunings: list[Tuning], length: int) -> list[Tuning]:
        chain = _GradientChain(self, state, tunings, length, first_window=15, most_steps=self.pilot_steps)
        run_pilot_chain(state, chain.scheme, length)
        return [
            Tuning(old.parameters, stored.position, step.metric, step.tuner.step_sizes[0], step.duration[0])
            for old, (stored, step) in zip(tunings, chain.moves, strict=True)
        ]

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        tunings, state.values[:] = self.pilot.tunings, self.pilot.values
        restore_bounds(state)
        for component, matrix in start.matrices.items():
            self.layout.matrix_of(component, state.covariances)[:] = component.prior.nearest(matrix, component.scale)
        tunings = [_dispersed(tuning, start, state.rng) for tuning in tunings]
        if burnin < _SETTLING:  # nothing will shorten steps that suit where the pilot ended but are too long here
            tunings = [replace(tuning, step_size=tuning.step_size / 2) for tuning in tunings]
        chain = _GradientChain(self, state, tunings, burnin, self.first_window)
        for _, step in chain.moves if self.steady_tuning else ():
            step.tuner.age[0], step.tuner.restart = self.pilot_iterations, math.inf
        return chain.scheme


class _GradientChain:
    def __init__(
        self,
        sampler: GradientSampler,
        state: State,
        tunings: list[Tuning],
        burnin: int,
        first_window: int,
        most_steps: int = _MOST_STEPS,
    ) -> None:
        settling = max(burnin // 6, _SETTLING)
        self.state, self.tunings, self.windows = state, tunings, window_ends(burnin, first_window, settling)
        self.held_back, self.acceptance, self.most_steps = sampler.held_back, sampler.acceptance, most_steps
        self.moves: list[tuple[Stored, Hamiltonian]] = []
        self.adaptations: list[Adaptation] = []
        scheme = sampler.assemble(state, [tuning.parameters for tuning in tunings], self.mover, burnin)
        self.scheme = replace(
            scheme, tuning=dict.fromkeys(self.windows, self.refit), resume=partial(self.resume, scheme)
        )

    def mover(self, number: int, stored: Stored) -> list[Step]:
        tuning, size = self.tunings[number], len(stored.position)
        stored.move_to(np.pad(tuning.position, (0, size - len(tuning.position))))
        metric = tuning.metric.copy() if tuning.metric else _first_metric(stored, tuning.parameters.dimension)
        step = Hamiltonian.of(self.state, stored.target, metric, tuning.step_size, self.most_steps, _CAUTION)
        step.duration[0], step.tuner.goal = tuning.duration, self.acceptance
        self.moves.append((stored, step))
        settle = Step(stored.target.begin, (stored.position, *tuning.parameters.memory))
        if not size:
            return [settle]
        watched = 0 if self.held_back else tuning.parameters.dimension  # no trajectory can outrun the other steps
        self.adaptations.append(Adaptation.of(step, watched, max(self.windows, default=0)))
        return [step.step(), self.adaptations[-1].observer(), settle]

    def refit(self) -> None:
        for adaptation in self.adaptations:
            adaptation.refit()

    def resume(self, scheme: Scheme) -> None:
        for stored, _ in self.moves:
            stored.target.point.stale = True
        restore_bounds(self.state)
        scheme.resume()


def _recentred(tuning: Tuning) -> Tuning:
    if tuning.metric is None:
        return tuning
    size = tuning.parameters.dimension
    parameters, phi = tuning.parameters.recentred(tuning.position[:size])
    return Tuning(parameters, np.append(phi, tuning.position[size:]))


def _laplace_metric(mode: np.ndarray, curvature: np.ndarray) -> Metric:
    curvature = curvature if np.isfinite(curvature).all() else 100 * np.eye(len(mode))
    metric = Metric.identity(len(mode), len(mode) if len(mode) <= _MOST_DENSE else 0)
    metric.centre[:] = mode
    if len(metric.root):
        metric.set_root(laplace_root(curvature))
    else:
        metric.scale[:] = np.maximum(np.abs(curvature.diagonal()), 1) ** -0.5
    return metric


def _first_metric(stored: Stored, dimension: int) -> Metric:
    """Guess a metric for a target with no useful mode, whose coordinates after φ are nearly standard normal."""
    metric = Metric.identity(len(stored.position), dimension if dimension <= _MOST_DENSE else 0)
    metric.centre[:dimension] = stored.position[:dimension]
    metric.set_root(0.1 * metric.root)
    metric.scale[: dimension - len(metric.root)] = 0.1
    return metric


def _dispersed(tuning: Tuning, start: Start, rng: Random) -> Tuning:
    """Where a chain starts: at the user's matrices, or else at a random distance from the pilot's last φ."""
    assert tuning.metric is not None
    size, position = tuning.parameters.dimension, tuning.position.copy()
    jitter, moved = np.zeros((2, len(position)))
    fill_normal(rng, jitter[:size])
    unwhiten(tuning.metric, DISPERSION * jitter, moved)
    position += moved - tuning.metric.centre
    given = tuning.parameters.start(start)
    for component, place in tuning.parameters.places.items():
        position[place] = given[place] if component in start.matrices else position[place]
    return replace(tuning, parameters=tuning.parameters.copy(), position=position)
