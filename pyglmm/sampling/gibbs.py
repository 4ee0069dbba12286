"""The sampler of Hadfield (2010)."""

import numpy as np

from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Component
from pyglmm.sampling.layout import Layout
from pyglmm.sampling.scheme import Scheme, Step
from pyglmm.sampling.start import Start
from pyglmm.sampling.state import State, set_bounds
from pyglmm.sampling.steps import latents
from pyglmm.sampling.steps.covariances import covariance, sums_of_squares
from pyglmm.sampling.steps.cutpoints import cutpoints
from pyglmm.sampling.steps.location import analyse, location
from pyglmm.sampling.steps.scaling import scaling, scaling_workspace


class Gibbs:
    burnin = 3000

    def __init__(self, layout: Layout, solver: str, slice_binary: bool = False, interweave: bool = False) -> None:
        self.layout, self.slice_binary, self.interweave = layout, slice_binary, interweave
        self.analysis = analyse(layout, solver) if layout.design.shape[1] else None
        self.description = "Gibbs" + " with interweaving" * interweave
        self.description += f", {self.analysis.method.name} solver" if self.analysis else ""

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout = self.layout
        if start.latent is not None:
            state.latent[:] = layout.arrange(start.latent)
        steps = [location(state, layout, self.analysis)] if self.analysis else []
        impute = latents.missing(state)
        steps += impute + self._covariance_steps(state, start) + impute
        steps += [step for response in range(len(layout.cutpoint_slices)) for step in cutpoints(state, response)]
        steps += self._latent_steps(state) + latents.intervals(state)

        def resume() -> None:
            for outcome in (outcome for group in state.groups for outcome in group.outcomes):
                set_bounds(outcome)

        return Scheme(steps, resume=resume)

    def _covariance_steps(self, state: State, start: Start) -> list[Step]:
        model, squares = self.layout.model, np.zeros_like(state.covariances)
        stretched = [component for component in model.random_components if self._stretches(component)]
        work = scaling_workspace(state, stretched)
        draws, stretches = [], []
        for component in model.components:
            own, shape = model.matrix_slices[component], (component.size,) * 2
            matrix, alpha = state.covariances[own].reshape(shape), np.ones(component.size)
            matrix[:] = component.prior.nearest(start.matrix(component, model, state.rng), component.scale)
            if component.prior.dimension:
                levels = self.layout.informative_levels(component)
                draws.append(covariance(state.rng, component, levels, squares[own].reshape(shape), matrix, alpha))
            if component in stretched:
                stretches.append(scaling(state, self.layout, component, matrix, alpha, work))
        return [sums_of_squares(state, self.layout, squares)] * bool(draws) + draws + stretches

    def _stretches(self, component: Component) -> bool:
        prior = component.prior
        return isinstance(prior, Wishart) and (prior.expanded or (self.interweave and prior.free == prior.size))

    def _latent_steps(self, state: State) -> list[Step]:
        steps = []
        for group, shape in zip(state.groups, self.layout.shapes, strict=True):
            walks = False
            for outcome, source in list(zip(group.outcomes, shape.sources, strict=True))[group.intervals :]:
                data = self.layout.model.responses.each[source.response].data
                if self.slice_binary and data.binary:
                    steps.append(latents.binary_slice(state, group, outcome, data.pull[0, source.rows]))
                else:
                    walks = True
            if walks:
                steps.append(latents.metropolis(state, group))
        return steps
