"""The spectral sampler, for traits with one term whose relationship matrix is decomposed once.

An iteration imputes the empty cells of the grid given the effects and rotates it, moves G and R with that term's
effects integrated out, and draws β and those effects. Other terms, as blocks of `Blocks`, and any latent variables are
then updated given them.
"""

import math
from functools import cached_property

import numpy as np

from pyglmm.compiled import Call
from pyglmm.linalg.equations import AUTO_WITHOUT_CHOLMOD
from pyglmm.sampling.problem.grid import Grid
from pyglmm.sampling.problem.spectrum import Spectrum
from pyglmm.sampling.problem.state import State, predict
from pyglmm.sampling.samplers import costs
from pyglmm.sampling.samplers.collapsed import Blocks, remaining_steps
from pyglmm.sampling.samplers.gradient import GradientSampler, Mover
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps import latents
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.rotated_location import Covariates, RotatedLocation, draw_fixed_effects
from pyglmm.sampling.steps.rotation import rotate_back, rotate_forward
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.spectral import Spectral

_BATCH_ROWS = 64  # iterations × traits whose effects are rotated back together
_FEW_GAPS = 0.9  # the share of observed cells above which imputation hardly slows the chain


class SpectralSampler(GradientSampler):
    """Making one costs little, as the decomposition waits until it is needed."""

    name = "spectral"

    def __init__(self, grid: Grid) -> None:
        layout, model = grid.layout, grid.layout.model
        self.grid, self.covariates = grid, Covariates.of(grid)
        self.others = Blocks.by_term(
            layout, [term for term in model.random if term is not grid.term], AUTO_WITHOUT_CHOLMOD
        )
        own = [*grid.term.components, *model.residual_components]
        parameters = [*self.others.parameters(layout), Parameterisation.of(layout, (c for c in own if c.prior.charted))]
        coupled = bool(self.others.each) or not grid.observed.all() or not all(c.prior.charted for c in own)
        coupled |= not layout.gaussian
        self.description = f"spectral in {grid.term.label}" + ", imputing gaps" * (not grid.observed.all())
        own_cost = costs.spectral_iteration(
            grid, coupled, self.covariates.distinct.shape[0], len(self.covariates.effect)
        )
        self.description += "" if layout.gaussian else ", drawing latent variables"
        super().__init__(layout, parameters, own_cost + self.others.iteration_cost, coupled)
        self.held_back = bool(self.others.each) or grid.observed.mean() < _FEW_GAPS or not layout.gaussian

    @property
    def expected_cost(self) -> float:
        return costs.spectral(self.grid, self.iteration_cost) if self.others.factored else math.inf

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.grid, self.layout.variant)

    @cached_property
    def rotated_covariates(self) -> np.ndarray:
        return self.spectrum.rotate(self.covariates.distinct.toarray())

    def assemble(self, state: State, parameters: list[Parameterisation], mover: Mover, burnin: int) -> Scheme:
        grid, spectrum, traits = self.grid, self.spectrum, len(self.grid.records)
        others = self.others.steps(state, parameters, mover)
        spectral = Spectral.of(state, parameters[-1], grid, spectrum)
        location = RotatedLocation.of(state.rng, spectral, grid, self.covariates, self.rotated_covariates)
        forward = rotate_forward(state, location, grid, spectrum)
        inner = [*mover(len(parameters) - 1, spectral.target()), Step(Call.of(draw_fixed_effects, location))]
        batch = 0 if self.coupled else max(_BATCH_ROWS // traits, 1)
        backward = rotate_back(state, location, grid, spectrum, inner, burnin, batch)
        if not self.coupled:
            forward.call()
            return Scheme([backward], latents.missing(state), resume=location.refresh())
        steps = [forward, backward, *others] + [Step(Call.of(predict, state))] * bool(others)
        return Scheme(steps + remaining_steps(state, self.layout, parameters), latents.missing(state))
