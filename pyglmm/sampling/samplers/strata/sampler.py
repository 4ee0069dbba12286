"""The strata sampler, for Gaussian models whose equations are slow to factor.

Hamiltonian trajectories run on a cheap stand-in for the marginal posterior of the (co)variances. Only where they end is
put to the exact likelihood, so a nearly independent draw costs one factorisation. The trajectories are reversible for
the stand-in, so the proposal is accepted by the change in the exact density over the stand-in's (Liu 2001). A poor
stand-in therefore costs speed and never correctness.
"""

import math
from typing import Self

import numpy as np

from pyglmm.compiled import Call
from pyglmm.errors import warn
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.start import Start
from pyglmm.latent.state import State
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.scheme import Scheme, Unsuitable
from pyglmm.sampling.samplers.strata.moves import StandInMoves, StandInProposer, advance, propose_from_stand_in
from pyglmm.sampling.samplers.strata.pilot import learn_strata
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.metropolis import Move, Proposal, learn_nothing, metropolis
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.targets.marginal import Pair, factorise, marginal_target, write_state

_BLIND, _BLIND_IF_CHEAP, _CHEAP = 0.03, 0.2, 3e5  # the least share of proposals that ignore the stand-in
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

    def checked(self, named: bool) -> Self:
        """Refuse a model whose stand-in cannot be trusted, or only warn of it if the user has named this sampler."""
        doubt = "no sum over a few strata comes near all of its posterior"
        if not self.pilot.trusted and not named:
            raise Unsuitable(doubt, "Simplify the model.")
        if not self.pilot.trusted:
            warn(f'sampler="strata" may mix slowly or miss a mode of this model, because {doubt}. Use sampler="auto".')
        return self

    @property
    def expected_cost(self) -> float:
        """The cost of the rest of a fit, by what the pilot has measured."""
        pilot, records = self.pilot, len(self.gaussian.layout.records)
        efficiency = min(self.trajectories * pilot.efficiency, 1) * pilot.merit**2
        return costs.total(self.gaussian.cost + self.trajectories * pilot.trajectory_cost + 15 * records, efficiency, 0)

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        pilot, parameters = self.pilot, self.pilot.parameters.copy()
        pair, moves = Pair.of(state, parameters, self.gaussian, []), pilot.moves(state.rng, parameters)
        pair.here.coordinates.phi[:] = parameters.start(start) if start.matrices else pilot.position
        if burnin or not start.matrices:
            self._settle(pair, moves)
        factorise(pair.here)
        state.covariances[:] = pair.here.state.covariances
        move = Move.of(state, target := marginal_target(pair))
        blind = (_BLIND_IF_CHEAP if self.gaussian.cost < _CHEAP else _BLIND) + (1 - pilot.acceptance) ** 2 / 2
        proposer = StandInProposer(move=move, moves=moves, count=self.trajectories, blind=blind)
        memory = *pair.memory, *parameters.memory, *moves.hamiltonian.metric.memory
        proposal = Proposal(move, Call.of(propose_from_stand_in, proposer), Call.of(learn_nothing, move), memory)
        completion = [Step(Call.of(write_state, pair)), *latents.missing(state)]

        def resume() -> None:
            factorise(pair.here)

        return Scheme([metropolis(target, proposal)], completion, resume=resume)

    def _settle(self, pair: Pair, moves: StandInMoves) -> None:
        """Run on the stand-in alone. If that ends far below the pilot's chain, go to where that chain ended."""
        phi = pair.here.coordinates.phi
        moves.position[:], moves.stand_in.point.stale = phi, True
        for _ in range(_FIRST_PROPOSALS * self.trajectories):
            advance(moves)
        phi[:] = moves.position
        if not factorise(pair.here) > self.pilot.log_density - len(phi) - 20:
            phi[:] = self.pilot.position
