"""Learning the stand-in for the likelihood, once for all chains.

The pilot climbs towards the mode of the exact posterior, and fits the stand-in to exact values and gradients near it.
Then it runs a chain in rounds. The chain moves on the stand-in, and every few trajectories it is put to the exact
posterior, which sends it back if the stand-in has led it astray. The stand-in is fitted again after each round, until
it has foretold a round's exact values closely.
"""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.state import State
from pyglmm.progress import stage
from pyglmm.sampling.diagnostics import effective_size
from pyglmm.sampling.samplers.mode import curvature_from_gradients, laplace_root
from pyglmm.sampling.samplers.scheme import Unsuitable
from pyglmm.sampling.samplers.strata.exact import ExactPosterior
from pyglmm.sampling.samplers.strata.fitting import fit_stand_in
from pyglmm.sampling.samplers.strata.selection import Stratum, choose_strata
from pyglmm.sampling.samplers.strata.stand_in import StandIn
from pyglmm.sampling.samplers.strata.strata import Strata
from pyglmm.sampling.steps.generic.adaptation import Adaptation
from pyglmm.sampling.steps.generic.hamiltonian import Hamiltonian
from pyglmm.sampling.steps.generic.metric import Metric
from pyglmm.sampling.targets.base import Stored
from pyglmm.sampling.targets.coordinates import Parameterisation

_MOST_ROUNDS = 8
_FEWEST_POINTS, _MOST_POINTS = 5, 30  # of a round, unless the stand-in has too many coefficients for them
_ROUND_COST = 3e7  # of the factorisations of a round, within those limits
_TRAJECTORIES = 400  # of a round
_FIRST_SPREAD = 0.01  # of the first points about the mode, in the coordinates
_ENOUGH, _LENIENCE = 0.82, 0.04  # the merit at which learning stops, and its fall with each round
_LEAST_MERIT = 0.2
_LEAST_EFFICIENCY = 0.04  # a round is too short to measure a lower one
_MOST_COEFFICIENTS = 2500  # of the strata. The time that a fit takes grows as the cube of their number
_MOST_STEPS = 128  # of a trajectory
_CAUTION = 0.05


@dataclass(frozen=True, eq=False)
class StrataPilot:
    strata: Strata
    parameters: Parameterisation
    draws: np.ndarray  # of φ, in the round that tried the stand-in
    position: np.ndarray  # where the pilot's chain ended
    log_density: float  # of the exact posterior there
    metric: Metric
    step_size: float
    duration: float
    efficiency: float  # the effective draws of the slowest coordinate, for each trajectory on the stand-in
    acceptance: float  # the share of independent draws from the stand-in that the exact posterior would accept
    pressure: float  # the mean of what the fences took from the log density of the draws

    @property
    def merit(self) -> float:
        """The acceptance, less a charge if the draws press on the fences, beyond which chains would seldom look."""
        return self.acceptance - 10 * self.pressure

    @property
    def trajectory_cost(self) -> float:
        """The cost of a trajectory on the stand-in, in about nanoseconds."""
        size, charts = len(self.position), sum(500 + 10 * matrix.size**3 for matrix in self.parameters.priors)
        return (1 + min(self.duration / self.step_size, _MOST_STEPS)) * (self.strata.cost + charts + size**2)


def trajectory(state: State, stored: Stored, metric: Metric, step_size: float, duration: float) -> Hamiltonian:
    step = Hamiltonian.of(state, stored.target, metric, step_size, _MOST_STEPS, _CAUTION)
    step.duration[0], step.tuner.goal = duration, 0.85
    return step


@stage("Pilot run")
def learn_strata(
    gaussian: LatentGaussian, exact: ExactPosterior | None = None, strata: list[Stratum] | None = None
) -> StrataPilot:
    """Give the stand-in that did best in its round. A later fit has more to go on, but may have a false peak.

    A model with sites gives its own `exact` posterior and `strata`.
    """
    learner = _Learner(gaussian, exact, strata)
    pilot, tried = learner.run_round(), []  # the first round only shows how far the fences must stand
    for turn in range(_MOST_ROUNDS):
        fit_stand_in(learner.strata, learner.stand_in, learner.exact.observations, pilot.draws)
        pilot = learner.run_round()
        tried.append((pilot, [array.copy() for array in learner.strata.fitted]))
        best, fitted = max(tried, key=lambda each: each[0].merit)
        if best.merit > _ENOUGH - _LENIENCE * turn:
            break
    if best.merit < _LEAST_MERIT:
        raise Unsuitable("no sum over a few strata comes near its likelihood", "Simplify the model.")
    for array, kept in zip(learner.strata.fitted, fitted, strict=True):
        array[...] = kept
    return best


def _acceptance(errors: np.ndarray) -> float:
    """Estimate the acceptance of independent proposals, from the log of the exact density over theirs at a few."""
    weights = np.exp(errors - errors.max())
    return float((np.minimum.outer(weights, weights).sum() - weights.sum()) / (weights.sum() * (len(weights) - 1)))


class _Learner:
    def __init__(self, gaussian: LatentGaussian, exact: ExactPosterior | None, strata: list[Stratum] | None) -> None:
        layout, self.rng, parameters = gaussian.layout, np.random.default_rng(0), Parameterisation.of(gaussian.layout)
        strata = strata or choose_strata(layout, self.rng)
        self.strata, size = Strata(layout, strata, parameters.dimension), parameters.dimension
        if not size or self.strata.coefficient_count > _MOST_COEFFICIENTS:
            raise Unsuitable(f"it has {'too many' if size else 'no'} (co)variances to estimate", "Simplify the model.")
        exact = self.exact = exact or ExactPosterior(gaussian, parameters)
        mode = exact.climb(parameters)
        self.parameters, self.mode = parameters.recentred(mode)
        exact.restart(self.parameters)
        self.floor = exact.log_density(self.mode) - len(mode) - 5
        self.stand_in = StandIn.of(self.strata, self.parameters)
        self.stored = self.stand_in.target()
        affordable = np.clip(_ROUND_COST / gaussian.cost, _FEWEST_POINTS, _MOST_POINTS)
        self.count = math.ceil(max(affordable, min(1.2 * self.strata.coefficient_count / (size + 1), size + 2)))

        metric = Metric.identity(size, size)
        metric.centre[:], root = self.mode, _FIRST_SPREAD * np.eye(size)
        for _ in range(2):  # the first fit gives only the curvature at the mode, which shows how far the second may go
            self._fit_around_mode(root)
            root = laplace_root(np.nan_to_num(curvature_from_gradients(self.stored.target.gradient_at, self.mode)))
        metric.set_root(root)
        self.step = trajectory(exact.state, self.stored, metric, 0.3, math.pi / 2)
        self.adaptation = Adaptation.of(self.step, size, _TRAJECTORIES)
        self.position, self.log_density = self.mode, exact.log_density(self.mode)

    def _drawn_in(self, point: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Halve a point's distance from the origin until the exact posterior could well have a draw there."""
        for _ in range(8):
            if self.exact.log_density(point) > self.floor:
                break
            point = (point + origin) / 2
        return point

    def _fit_around_mode(self, root: np.ndarray) -> None:
        """Fit the stand-in at draws from a normal distribution."""
        exact, size = self.exact, len(self.mode)
        exact.gradient(self.mode)
        for draw in self.mode + self.rng.standard_normal((self.count, size)) @ root.T:
            if not np.isfinite(exact.gradient(self._drawn_in(draw, self.mode))).all():
                raise Unsuitable.inaccurate()
        cloud = self.mode + self.rng.standard_normal((2 * size + 10, size)) @ root.T / 2
        fit_stand_in(self.strata, self.stand_in, exact.observations, cloud)

    def run_round(self) -> StrataPilot:
        """Try the stand-in as it is, and tune the trajectories on it."""
        state, stored, exact, length = self.exact.state, self.stored, self.exact, -(-_TRAJECTORIES // self.count)
        move, observe = self.step.step().call, self.adaptation.observer().call
        draws, errors, pressure, state.tuning = [], [], 0.0, True
        for check in range(self.count):
            stored.move_to(self.position)
            before, leg = self.log_density - stored.target.point.log_density, []
            for _ in range(length):
                move()
                leg.append(stored.position.copy())
            exact.gradient(leg[-1])
            errors.append(np.nan_to_num(exact.log_density(leg[-1]) - stored.target.log_density_at(leg[-1]), nan=-1e100))
            if errors[-1] > before - 2 - self.rng.exponential():  # this is lenient, since the chain need not be exact
                self.position, self.log_density = leg[-1], exact.log_density(leg[-1])
                draws += leg
                for position in leg:
                    stored.move_to(position)
                    pressure += self.stand_in.penalty
                    observe()
            else:
                exact.gradient(nearer := self._drawn_in((leg[-1] + self.position) / 2, self.position))
                draws.append(nearer)
            if check == (self.count - 1) // 2:
                self.adaptation.refit()
        draws += [each.position for each in exact.observations[: max(2 * len(self.mode) + 10 - len(draws), 0)]]
        step, settled = self.step, np.array(draws[len(draws) // 2 :])
        return StrataPilot(
            strata=self.strata,
            parameters=self.parameters,
            draws=np.array(draws),
            position=self.position,
            log_density=self.log_density,
            metric=step.metric.copy(),
            step_size=step.tuner.step_sizes[0],
            duration=step.duration[0],
            efficiency=max(float(np.nan_to_num(effective_size(settled[None])).min()) / len(settled), _LEAST_EFFICIENCY),
            acceptance=_acceptance(np.array(errors)),
            pressure=pressure / len(draws),
        )
