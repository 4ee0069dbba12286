"""The marginal sampler: φ moves with the effects and latent variables whitened, so that it is not tied to them."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyglmm.compiled import Call, kernel
from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.start import Start
from pyglmm.latent.state import State, new_state
from pyglmm.sampling.contributions import Contributions
from pyglmm.sampling.samplers.costs import gibbs_burnin
from pyglmm.sampling.samplers.marginal import holding, site_fitting
from pyglmm.sampling.samplers.marginal.centred_sweep import centred_sweep
from pyglmm.sampling.samplers.marginal.local_noise import local_noise
from pyglmm.sampling.samplers.marginal.pilot import Pilot
from pyglmm.sampling.samplers.marginal.proposals.blockwise import Blockwise, find_blocks
from pyglmm.sampling.samplers.marginal.proposals.mixture import ProposalMixture, retune
from pyglmm.sampling.samplers.marginal.proposals.skew_t import SkewT
from pyglmm.sampling.samplers.marginal.proposals.surrogate import new_surrogate
from pyglmm.sampling.samplers.marginal.survey import SurveyedPosterior
from pyglmm.sampling.samplers.scheme import DISPERSION, Scheme, Unsuitable, run_pilot_chain
from pyglmm.sampling.samplers.strata.moves import StandInProposer, propose_from_stand_in
from pyglmm.sampling.samplers.strata.pilot import StrataPilot, learn_strata
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.adaptation import window_ends
from pyglmm.sampling.steps.generic.hamiltonian import Hamiltonian
from pyglmm.sampling.steps.generic.metric import Metric
from pyglmm.sampling.steps.generic.metropolis import metropolis
from pyglmm.sampling.steps.generic.schedule import Slot
from pyglmm.sampling.steps.generic.transfer import Transfers
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.gibbs.latents import draw_between
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.marginal import Pair, current, factorise, marginal_target, set_effects, write_state
from pyglmm.sampling.targets.noise import noise_target
from pyglmm.sampling.targets.sites import PseudoData

_FIRST_WINDOW = 40
_SLOW = 2e6  # the cost of an iteration, above which burn-in is cut
_FEWEST_SURVEYED = 6  # coordinates of φ. With fewer, burn-in finds good proposals in spite of the noise from ε
_WORTH_SURVEYING = 2e7  # the cost of an iteration, times the square of the number of coordinates
_SCOUTING = 100  # iterations that find the middle of the posterior, and the sites there, before a survey
_BURNIN_AFTER_SURVEY = 100
_FRESH_DRAWS, _MOST_TRAJECTORIES = 1.5, 20  # of the stand-in, in one proposal
FEW_COORDINATES = 8  # of φ
_MOST_NOISE_STEPS = 32  # of a Hamiltonian trajectory of ε
_NOISE_ACCEPTANCE = 0.88  # it is high, since a rejection also wastes most of that iteration's move of φ
_NOISE_DURATION = 1.95  # it is past a quarter turn, which makes up for the rejections


class _Survey(NamedTuple):
    stand_in: StrataPilot
    pseudo: list[PseudoData]


class MarginalSampler:
    name = "marginal"
    factors_equations = True

    def __init__(self, gaussian: LatentGaussian, pilot: Pilot) -> None:
        layout, analysis = gaussian.layout, gaussian.analysis
        self.layout, self.gaussian, self.pilot, self.contributions = layout, gaussian, pilot, Contributions.of(layout)
        self.description = f"marginal, {analysis.method.name} solver"
        self.in_blocks = bool(layout.model.field_parameters) and len(pilot.mode) > FEW_COORDINATES
        self.iteration_cost = 2 * analysis.cost + (100 if pilot.pseudo else 10) * len(layout.records)

    @cached_property
    def burnin(self) -> int:
        layout = self.layout
        return max(self._burnin(), gibbs_burnin(layout) * bool(layout.model.contributions))

    def _burnin(self) -> int:
        """Choose the burn-in. Most of it refines the proposals, which does not pay if iterations are slow."""
        dimension = len(self.pilot.mode)
        if self.survey:
            return _BURNIN_AFTER_SURVEY
        if self.in_blocks:
            return 400 if self.layout.gaussian else 800
        if self.layout.model.responses.heteroscedastic:
            return min(1500 + 75 * dimension, 3000)
        whole = min(500 + 75 * dimension, 3000)
        return whole if self.iteration_cost < _SLOW else whole // (3 if dimension <= FEW_COORDINATES else 2)

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        windows = window_ends(burnin, _FIRST_WINDOW, settling=max(burnin // 20, 10))
        chain = _MarginalChain(self, state, windows)
        if self.survey:
            chain.adopt(self.survey)
        return chain.scheme(start)

    @cached_property
    def survey(self) -> _Survey | None:
        """Fit a stand-in to φ's posterior for all the chains, if there are sites and it is worth the work."""
        model = self.layout.model
        size = len(self.pilot.mode)
        worthwhile = size >= _FEWEST_SURVEYED and size**2 * self.iteration_cost > _WORTH_SURVEYING
        unlike_strata = model.contributions or model.field_parameters or model.responses.heteroscedastic
        if not (self.pilot.pseudo and worthwhile) or unlike_strata or any(c.prior.recentres for c in model.components):
            return None
        state = new_state(self.layout, Random.seeded(0))
        scout = _MarginalChain(self, state, [_SCOUTING // 2, _SCOUTING])
        run_pilot_chain(state, scout.scheme(Start()), _SCOUTING)
        scout.pair.here.coordinates.phi[:] = scout.mixture.visited(_SCOUTING).mean(axis=0)
        scout.recover()
        try:
            posterior = SurveyedPosterior(self.layout, scout.pair.here, scout.hamiltonian.step().call)
            strata = posterior.strata(np.random.default_rng(0))
            stand_in = learn_strata(self.gaussian, posterior, strata)
            return _Survey(stand_in, scout.pseudo) if stand_in.trusted else None
        except Unsuitable:  # the chains then learn their own proposals
            return None


class _MarginalChain:
    """One chain's parts, and the tuning that ties them together."""

    def __init__(self, sampler: MarginalSampler, state: State, windows: list[int]) -> None:
        layout, self.contributions = sampler.layout, sampler.contributions.bind(state, effects_held=True)
        self.layout, self.pilot, self.state, self.windows = layout, sampler.pilot, state, windows
        self.parameters, self.pseudo = Parameterisation.of(layout), self.pilot.pseudo_data()
        self.pair = Pair.of(state, self.parameters, sampler.gaussian, self.pseudo)
        self.target = marginal_target(self.pair)
        reference = SkewT.of(self.pilot.mode, self.pilot.covariance)
        surrogate = new_surrogate(self.parameters, sampler.iteration_cost)
        self.mixture = ProposalMixture.of(
            state, self.target, reference, surrogate, Transfers.of(layout.model), max(windows, default=0)
        )
        self.sums = site_fitting.new_site_sums(layout, self.pseudo)
        self.helper, self.centre = Slot(calls=[]), self.pilot.mode
        self.in_blocks = sampler.in_blocks
        self.blockwise = self.new_blockwise() if layout.model.field_parameters else None

    def adopt(self, survey: _Survey) -> None:
        """Take the survey's sites, and propose by Hamiltonian trajectories on its stand-in."""
        pilot = survey.stand_in
        for data, fitted in zip(self.pseudo, survey.pseudo, strict=True):
            for array, values in zip(data.memory, fitted.memory, strict=True):
                array[...] = values
        count = math.ceil(min(_FRESH_DRAWS / pilot.efficiency, _MOST_TRAJECTORIES))
        moves = pilot.moves(self.state.rng, self.parameters)
        proposer = StandInProposer(move=self.mixture.move, moves=moves, count=count, blind=0.0)
        self.mixture.use_stand_in(Call.of(propose_from_stand_in, proposer), pilot.draws)
        self.centre = self.mixture.reference.pivot.copy()

    def new_blockwise(self) -> Blockwise:
        """Make the proposal that moves φ block by block. If φ has few coordinates, each is a block."""
        parameters, pilot = self.parameters, self.pilot
        alone = list(np.arange(len(pilot.mode))[:, None])
        blocks = find_blocks(parameters, pilot.covariance) if self.in_blocks else alone
        return Blockwise.of(self.state, self.target, blocks, pilot.mode, pilot.covariance)

    def scheme(self, start: Start) -> Scheme:
        pair, state = self.pair, self.state
        self.begin(start)
        steps = self.noise_steps() if self.pseudo else []
        if len(self.pilot.mode):
            helper = Step(self.helper.step().call, self.blockwise.proposal().memory if self.blockwise else ())
            steps += [metropolis(self.target, self.mixture.proposal()), helper]
        pseudo = (array for data in self.pseudo for array in data.memory)
        completion = [Step(Call.of(write_state, pair), (*pair.memory, *pseudo))]
        if any(group.intervals for group in state.groups):
            completion.append(Step(Call.of(_draw_liabilities, pair)))
        if self.contributions.steps:
            fill_state = [Step(step.call) for step in completion]
            steps += [*fill_state, *self.contributions.steps, holding.following(pair, self.responses)]
        tuning = {end: partial(self.tune, end) for end in self.windows}
        return Scheme(steps, completion + latents.missing(state), tuning, self.resume)

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        """The move of all of ε."""
        pair, metric = self.pair, Metric.identity(len(self.pair.here.noise))
        hamiltonian = Hamiltonian.of(self.state, noise_target(pair), metric, 0.5, _MOST_NOISE_STEPS)
        hamiltonian.tuner.goal, hamiltonian.duration[0] = _NOISE_ACCEPTANCE, _NOISE_DURATION
        return hamiltonian

    def noise_steps(self) -> list[Step]:
        pair = self.pair
        local = [local_noise(pair)] if len(pair.here.noise) > len(pair.here.gaussian.mean) else []
        return [*local, self.hamiltonian.step(), site_fitting.observer(pair, self.sums)]

    def begin(self, start: Start) -> None:
        here, jitter = self.pair.here, np.zeros(len(self.pilot.mode))
        fill_normal(self.state.rng, jitter)
        fill_normal(self.state.rng, here.noise)
        dispersed = self.centre + DISPERSION * self.mixture.reference.root @ jitter
        here.coordinates.phi[:] = self.parameters.start(start) if start.matrices else dispersed
        self.recover()

    def tune(self, end: int) -> None:
        if len(self.pilot.mode):
            rough = bool(self.layout.model.responses.heteroscedastic)
            retune(self.mixture, end, last=end == self.windows[-1], rough=rough)
        if self.blockwise:
            self.blockwise.refit(self.mixture.visited(end))
        if self.pseudo:
            site_fitting.refit(self.sums, self.pseudo, keep=0.3)
            self.recover()
        self.choose_helper()

    def choose_helper(self) -> None:
        stalled = self.mixture.stalled[0]
        if self.blockwise:
            moves = metropolis(self.target, self.blockwise.proposal())
            self.helper.calls = [moves.call] if stalled or self.in_blocks else []
        else:
            self.helper.calls = [self.sweep] if stalled and not self.pseudo else []

    @cached_property
    def sweep(self) -> Call:
        """The centred Gibbs sweep, which is compiled only for a chain that turns out to need it."""
        fill_state = [Step(Call.of(write_state, self.pair)), *latents.missing(self.state)]
        return centred_sweep(self.pair, self.layout, fill_state)

    @cached_property
    def responses(self) -> np.ndarray:
        return self.layout.weigh(self.layout.model.responses.start)

    def resume(self) -> None:
        if self.contributions.steps:
            self.contributions.resume()
            holding.rereading(self.pair, self.responses)()
        self.choose_helper()
        factorise(self.pair.here)
        set_effects(self.pair.here)

    def recover(self) -> None:
        """Resume, from the mode if the posterior cannot be computed where the chain is."""
        here = self.pair.here
        self.resume()
        if not np.isfinite(here.log_marginal + here.remainder):
            here.noise[:], here.coordinates.phi[:] = 0, self.pilot.mode
            self.resume()


@kernel
def _draw_liabilities(pair: Pair) -> None:
    """Add back the part of each residual that was integrated out."""
    groups = current(pair).state.groups
    for index in range(len(groups)):
        for outcome in groups[index].outcomes[: groups[index].intervals]:
            draw_between(pair.state, outcome, pair.state.groups[index].latent[outcome.slot])
