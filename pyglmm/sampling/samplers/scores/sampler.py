"""Hamiltonian Monte Carlo on φ and the factor scores together. No cell is imputed, and nothing large is factored."""

from functools import cached_property

from pyglmm.compiled import Call
from pyglmm.latent.state import State
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.samplers.scores.effects import draw_effects
from pyglmm.sampling.samplers.scores.residuals import residual_steps
from pyglmm.sampling.samplers.scores.sites import RotatedTrials, Trials
from pyglmm.sampling.samplers.scores.target import Scores
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.targets.coordinates import Parameterisation


class ScoresSampler(GradientSampler):
    name = "factor-scores"
    description = "Hamiltonian on factor scores"
    climbs = False
    acceptance = 0.8
    steady_tuning = True
    pilot_iterations = 120
    pilot_steps = 40

    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        super().__init__(
            trials.layout, [Parameterisation.of(trials.layout)], costs.scores_iteration(trials), coupled=False
        )

    @cached_property
    def rotated(self) -> RotatedTrials:
        return RotatedTrials(self.trials)

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        scores = Scores.of(state, parameters[0], self.trials, self.rotated)
        stored = scores.target()
        steps = mover(0, stored) + residual_steps(scores, stored, parameters[0], self.trials)
        return Scheme(steps, [Step(Call.of(draw_effects, scores)), *latents.missing(state)])
