"""Hamiltonian Monte Carlo on all unknowns at once, in the coordinates of the non-centred target."""

from functools import cached_property

from pyglmm.compiled import Call, kernel
from pyglmm.compiled.random import fill_normal
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.sampling.samplers.costs import noncentred_gradient, predictors_alone
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.noncentred.exchange import Exchange, exchange_steps, find_exchanges
from pyglmm.sampling.samplers.noncentred.interweaving import centred_draws
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.gibbs.latents import draw_between
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.noncentred import NonCentredDesign, noncentred_target

_GRADIENTS_PER_ITERATION = 30
# The first windows of a pilot, in which the chain is still arriving, ask for very long trajectories. It arrives as soon
# with this many steps, or with twice as many if it has residuals to move too.
_PILOT_STEPS = 40


class NonCentredSampler(GradientSampler):
    name = "non-centred"
    description = "non-centred Hamiltonian"
    climbs = False
    acceptance = 0.75
    steady_tuning = True  # a restart leaves some chain with steps a quarter too long, and that chain sets the pace
    pilot_iterations = 150

    def __init__(self, layout: Layout) -> None:
        super().__init__(
            layout, [Parameterisation.of(layout)], _GRADIENTS_PER_ITERATION * noncentred_gradient(layout), False
        )
        self.pilot_steps = _PILOT_STEPS * (1 if predictors_alone(layout) else 2)

    @cached_property
    def design(self) -> NonCentredDesign:
        return NonCentredDesign(self.layout, offset_moves=bool(self.layout.model.contributions))

    @cached_property
    def exchanges(self) -> list[Exchange]:
        return find_exchanges(self.layout)

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        liabilities = [Step(Call.of(_draw_first_liabilities, state))] * any(group.intervals for group in state.groups)
        contributions = self.contributions.bind(state, effects_held=True)
        stored, relocate = noncentred_target(state, parameters[0], self.design)
        steps = mover(0, stored) + exchange_steps(state, self.layout, self.exchanges, stored, parameters[0].dimension)
        steps += centred_draws(state, parameters[0], stored)
        if contributions.steps and not (whitened := stored.position[parameters[0].dimension :]).any():
            fill_normal(state.rng, whitened)  # given effects of 0, their multiplier would be drawn from its vague prior
            stored.move_to(stored.position)
        if contributions.steps:
            steps += [*liabilities, *contributions.steps, Step(relocate()), Step(stored.target.begin)]
        return Scheme(steps, liabilities + latents.missing(state), resume=contributions.resume)


@kernel
def _draw_first_liabilities(state: State) -> None:
    """Draw the liability of each block that the target integrates out, from the mean and sd left in its outcome."""
    for group in state.groups:
        if group.intervals:
            draw_between(state, group.outcomes[0], group.latent[0])
