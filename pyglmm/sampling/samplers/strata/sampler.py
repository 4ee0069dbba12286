"""The strata sampler, for Gaussian models whose equations are slow to factor.

Hamiltonian trajectories run on a cheap stand-in for the marginal posterior of the (co)variances. Only where they end is
put to the exact likelihood, so a nearly independent draw costs one factorisation. The trajectories are reversible for
the stand-in, so the proposal is accepted by the change in the exact density over the stand-in's (Liu 2001). A poor
stand-in therefore costs speed and never correctness.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, scratch
from pyglmm.compiled.random import fill_normal, uniform
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.start import Start
from pyglmm.latent.state import State, new_state
from pyglmm.linalg.dense import copy, dot
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.scheme import Scheme, Unsuitable
from pyglmm.sampling.samplers.strata.pilot import learn_strata, trajectory
from pyglmm.sampling.samplers.strata.stand_in import StandIn
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.metropolis import Move, Proposal, learn_nothing, metropolis
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.targets.base import Stored, Target
from pyglmm.sampling.targets.marginal import Pair, factorise, marginal_target, write_state

_WALKS = 0.02  # the least share of proposals that are a random walk, which can leave a place where the stand-in is low
_FRESH_DRAWS = 3.0  # the effective draws that the trajectories of one proposal would make, if they are cheap
_MOST_TRAJECTORIES = 100
_FIRST_PROPOSALS = 5  # on the stand-in alone, which take a chain to where it starts


class StrataSampler:
    name = "strata"
    description = "Hamiltonian on strata, builtin solver"
    factors_equations = True
    burnin = 10  # nothing is tuned, and a chain starts at a draw from the stand-in

    def __init__(self, gaussian: LatentGaussian) -> None:
        if not gaussian.differentiable:
            raise Unsuitable.filled_in()
        self.gaussian, self.pilot = gaussian, learn_strata(gaussian)
        pilot = self.pilot
        # Dear trajectories share the time equally with the factorisation, but they make at least one fresh draw.
        affordable = np.clip(gaussian.cost / pilot.trajectory_cost * pilot.efficiency, 1, _FRESH_DRAWS)
        self.trajectories = math.ceil(min(affordable / pilot.efficiency, _MOST_TRAJECTORIES))

    @property
    def expected_cost(self) -> float:
        """The cost of the rest of a fit, by what the pilot has measured."""
        pilot, records = self.pilot, len(self.gaussian.layout.records)
        efficiency = min(self.trajectories * pilot.efficiency, 1) * pilot.merit**2
        return costs.total(self.gaussian.cost + self.trajectories * pilot.trajectory_cost + 15 * records, efficiency, 0)

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        pilot, parameters = self.pilot, self.pilot.parameters.copy()
        pair, stored = Pair.of(state, parameters, self.gaussian, []), StandIn.of(pilot.strata, parameters).target()
        aside, metric = new_state(parameters.layout, state.rng), pilot.metric.copy()  # its moves are not the chain's
        hamiltonian = trajectory(aside, stored, metric, pilot.step_size, pilot.duration).step()
        pair.here.coordinates.phi[:] = parameters.start(start) if start.matrices else pilot.position
        if burnin or not start.matrices:
            self._settle(pair, stored, hamiltonian.call)
        factorise(pair.here)
        state.covariances[:] = pair.here.state.covariances
        move = Move.of(state, target := marginal_target(pair))
        proposer = StandInProposer(
            move=move,
            stand_in=stored.target,
            position=stored.position,
            trajectory=hamiltonian.call,
            trajectories=self.trajectories,
            walks=_WALKS + (1 - pilot.acceptance) ** 2 / 2,
            root=metric.root,
        )
        memory = *pair.memory, *parameters.memory, *metric.memory
        proposal = Proposal(move, Call.of(propose_from_stand_in, proposer), Call.of(learn_nothing, move), memory)
        completion = [Step(Call.of(write_state, pair)), *latents.missing(state)]

        def resume() -> None:
            factorise(pair.here)

        return Scheme([metropolis(target, proposal)], completion, resume=resume)

    def _settle(self, pair: Pair, stored: Stored, move: Call) -> None:
        """Run on the stand-in alone. If that ends far below the pilot's chain, go to where that chain ended."""
        phi = pair.here.coordinates.phi
        stored.move_to(phi)
        for _ in range(_FIRST_PROPOSALS * self.trajectories):
            move()
        phi[:] = stored.position
        if not factorise(pair.here) > self.pilot.log_density - len(phi) - 20:
            phi[:] = self.pilot.position


class StandInProposer(Struct):
    move: Move
    stand_in: Target
    position: Vector  # on the stand-in
    trajectory: Call
    trajectories: int
    walks: float  # the share of proposals that are a random walk
    root: Matrix  # of the stand-in's covariance matrix


@kernel
def propose_from_stand_in(proposer: StandInProposer) -> None:
    move, stand_in = proposer.move, proposer.stand_in
    if uniform(move.rng) < proposer.walks:
        step = scratch(move.origin.shape)
        fill_normal(move.rng, step)
        for j in range(len(step)):
            move.proposed[j] = move.origin[j] + 2 / math.sqrt(len(step)) * dot(proposer.root[j], step)
        move.log_hastings = 0.0
        return
    copy(move.origin, proposer.position)
    stand_in.point.stale = True
    run(stand_in.begin)
    move.log_hastings = stand_in.point.log_density
    for _ in range(proposer.trajectories if finite(move.log_hastings) else 0):
        run(proposer.trajectory)
    run(stand_in.begin)
    move.log_hastings -= stand_in.point.log_density
    copy(proposer.position, move.proposed)
