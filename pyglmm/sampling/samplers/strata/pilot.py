"""Learning the stand-in for the likelihood, once for all chains.

The pilot climbs towards the mode of the exact posterior, and fits the stand-in to exact values and gradients near it.
Then it runs a chain in rounds. The chain moves on the stand-in, and every few trajectories it is put to the exact
posterior, which sends it back if the stand-in has led it astray. The stand-in is fitted again after each round, until
it has foretold a round's exact values closely and no probe finds a place that it lacks.
"""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled.random import Random
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.state import new_state
from pyglmm.progress import stage
from pyglmm.sampling.diagnostics import effective_size
from pyglmm.sampling.samplers.mode import curvature_from_gradients, laplace_root
from pyglmm.sampling.samplers.scheme import Unsuitable
from pyglmm.sampling.samplers.strata.exact import ExactPosterior
from pyglmm.sampling.samplers.strata.fitting import fit_stand_in
from pyglmm.sampling.samplers.strata.moves import MOST_STEPS, StandInMoves, advance
from pyglmm.sampling.samplers.strata.probing import Probes
from pyglmm.sampling.samplers.strata.selection import Stratum, choose_strata
from pyglmm.sampling.samplers.strata.stand_in import StandIn
from pyglmm.sampling.samplers.strata.strata import Strata
from pyglmm.sampling.steps.generic.adaptation import Adaptation
from pyglmm.sampling.steps.generic.metric import Metric
from pyglmm.sampling.steps.generic.transfer import Transfers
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
_FEWEST_PROBES, _MOST_PROBES, _PROBES_COST = 8, 300, 1e8  # of a round
_MOST_MISSED = 1e-3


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
    missed: float  # the flow into places that the stand-in lacks, as `Probes` finds it

    @property
    def stalled(self) -> bool:
        """Whether trajectories have all but stopped, as they do where the posterior is nearly improper."""
        return not self.duration / self.step_size < 10 * MOST_STEPS

    @property
    def merit(self) -> float:
        """The acceptance, less a charge if the draws press on the fences. It is 0 if some of the posterior is lost."""
        return 0.0 if self.stalled or self.missed > _MOST_MISSED else max(self.acceptance - 10 * self.pressure, 0.0)

    @property
    def trusted(self) -> bool:
        return self.merit > _LEAST_MERIT

    def moves(self, rng: Random, parameters: Parameterisation) -> StandInMoves:
        """Make one chain's moves on the stand-in, in that chain's copy of the charts."""
        stored, transfers = StandIn.of(self.strata, parameters).target(), Transfers.of(parameters.layout.model)
        transfers.refit(self.metric.root)
        tuning = self.metric.copy(), self.step_size, self.duration
        return StandInMoves.of(new_state(parameters.layout, rng), stored, transfers, *tuning)

    @property
    def trajectory_cost(self) -> float:
        """The cost of a trajectory on the stand-in, in about nanoseconds."""
        size, charts = len(self.position), sum(500 + 10 * matrix.size**3 for matrix in self.parameters.priors)
        return (1 + min(self.duration / self.step_size, MOST_STEPS)) * (self.strata.cost + charts + size**2)


@stage("Pilot run")
def learn_strata(
    gaussian: LatentGaussian, exact: ExactPosterior | None = None, strata: list[Stratum] | None = None
) -> StrataPilot:
    """Give the stand-in that did best in its round. A later fit has more to go on, but may have a false peak.

    A model with sites gives its own `exact` posterior and `strata`. It is not probed, since that posterior is noisy far
    from its middle, and its chains make transfers of their own.
    """
    try:
        with np.errstate(all="ignore"):  # a posterior that is nearly improper leads to overflow, and then to no merit
            return _best_round(_Learner(gaussian, exact, strata))
    except np.linalg.LinAlgError:
        raise Unsuitable.inaccurate() from None


def _best_round(learner: "_Learner") -> StrataPilot:
    pilot = learner.run_round()  # the first round only shows how far the fences must stand
    tried: list[tuple[StrataPilot, list[np.ndarray]]] = []
    for turn in range(_MOST_ROUNDS):
        learner.refit(pilot.draws)
        pilot = learner.run_round()
        if pilot.missed > _MOST_MISSED:  # the earlier stand-ins knew no more of that place
            tried.clear()
        tried.append((pilot, [array.copy() for array in learner.strata.fitted]))
        best, fitted = max(tried, key=lambda each: (each[0].merit, not each[0].stalled, each[0].acceptance))
        if best.merit > _ENOUGH - _LENIENCE * turn or (turn > 2 and best.merit < _LEAST_MERIT / 2):
            break
    if best.stalled:
        raise Unsuitable.inaccurate()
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
        self.probe_count = 0 if exact else int(np.clip(_PROBES_COST / gaussian.cost, _FEWEST_PROBES, _MOST_PROBES))
        exact = self.exact = exact or ExactPosterior(gaussian, parameters)
        mode = exact.climb(parameters)
        self.parameters, self.mode = parameters.recentred(mode)
        exact.restart(self.parameters)
        exact.gradient(self.mode)
        self.floor = exact.log_density(self.mode) - len(mode) - 5
        self.stand_in = StandIn.of(self.strata, self.parameters)
        self.stored = self.stand_in.target()
        affordable = np.clip(_ROUND_COST / gaussian.cost, min(_FEWEST_POINTS, size + 1), _MOST_POINTS)
        self.count = math.ceil(max(affordable, min(0.8 * self.strata.coefficient_count / (size + 1), size + 2)))

        metric = Metric.identity(size, size)
        metric.centre[:], root = self.mode, _FIRST_SPREAD * np.eye(size)
        for count in (-(-self.count // 2), self.count):  # the first fit only shows how far the second may go
            self._fit_around_mode(root, count)
            root = laplace_root(np.nan_to_num(curvature_from_gradients(self.stored.target.gradient_at, self.mode)))
        metric.set_root(root)
        transfers = Transfers.of(layout.model)
        transfers.refit(root)
        self.moves = StandInMoves.of(exact.state, self.stored, transfers, metric, 0.3, math.pi / 2)
        self.step, self.probes = self.moves.hamiltonian, Probes(exact, self.stored.target, transfers)
        self.adaptation = Adaptation.of(self.step, size, _TRAJECTORIES)
        self.waiting: list[np.ndarray] | None = None
        self.position, self.log_density = self.mode, exact.log_density(self.mode)

    def _drawn_in(self, point: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Halve a point's distance from the origin until the exact posterior could well have a draw there."""
        for _ in range(8):
            if self.exact.log_density(point) > self.floor:
                break
            point = (point + origin) / 2
        return point

    def _fit_around_mode(self, root: np.ndarray, count: int) -> None:
        """Fit the stand-in at draws from a normal distribution."""
        exact, size = self.exact, len(self.mode)
        for draw in self.mode + self.rng.standard_normal((count, size)) @ root.T:
            if not np.isfinite(exact.gradient(self._drawn_in(draw, self.mode))).all():
                raise Unsuitable.inaccurate()
        cloud = self.mode + self.rng.standard_normal((2 * size + 10, size)) @ root.T / 2
        fit_stand_in(self.strata, self.stand_in, exact.observations, cloud)

    def _note(self, point: np.ndarray) -> None:
        """Observe a point, or keep it for later. Only the first round is sure to be followed by a fit."""
        if self.waiting is None:
            self.exact.gradient(point)
        else:
            self.waiting.append(point)

    def refit(self, draws: np.ndarray) -> None:
        for point in self.waiting or ():
            self.exact.gradient(point)
        self.waiting = []
        fit_stand_in(self.strata, self.stand_in, self.exact.observations[-6 * self.count :], draws)

    def run_round(self) -> StrataPilot:
        """Try the stand-in as it is, and tune the trajectories on it."""
        state, stored, exact, length = self.exact.state, self.stored, self.exact, -(-_TRAJECTORIES // self.count)
        observe, passed = self.adaptation.observer().call, []
        draws, errors, pressure, state.tuning = [], [], 0.0, True
        for check in range(self.count):
            stored.move_to(self.position)
            before, leg = self.log_density - stored.target.point.log_density, []
            for _ in range(length):
                advance(self.moves)
                leg.append(stored.position.copy())
            self._note(leg[-1])
            errors.append(np.nan_to_num(exact.log_density(leg[-1]) - stored.target.log_density_at(leg[-1]), nan=-1e100))
            if errors[-1] > before - 2 - self.rng.exponential():  # this is lenient, since the chain need not be exact
                self.position, self.log_density = leg[-1], exact.log_density(leg[-1])
                draws += leg
                passed.append((self.position, self.log_density))
                for position in leg:
                    stored.move_to(position)
                    pressure += self.stand_in.penalty
                    observe()
            else:
                self._note(nearer := self._drawn_in((leg[-1] + self.position) / 2, self.position))
                draws.append(nearer)
            if check == (self.count - 1) // 2:
                self.adaptation.refit()
                self.moves.transfers.refit(self.step.metric.root)
        self.probes.try_from(passed, self.probe_count)
        missed, lacking = self.probes.lacking(float(np.median(errors)))
        for point in lacking:
            self._note(point)
        draws += [each.position for each in exact.observations[: max(2 * len(self.mode) + 10 - len(draws), 0)]]
        step, settled = self.step, np.array(draws[len(draws) // 2 :])
        return StrataPilot(
            strata=self.strata,
            parameters=self.parameters,
            draws=np.array(draws + lacking),
            position=self.position,
            log_density=self.log_density,
            metric=step.metric.copy(),
            step_size=step.tuner.step_sizes[0],
            duration=step.duration[0],
            efficiency=max(float(np.nan_to_num(effective_size(settled[None])).min()) / len(settled), _LEAST_EFFICIENCY),
            acceptance=_acceptance(np.array(errors)),
            pressure=pressure / len(draws),
            missed=missed,
        )
