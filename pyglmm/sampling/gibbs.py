"""The sampler of Hadfield (2010)."""

import numpy as np

from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Component
from pyglmm.sampling.layout import Layout
from pyglmm.sampling.scheme import Scheme, Step
from pyglmm.sampling.start import Start
from pyglmm.sampling.state import State, set_bounds
from pyglmm.sampling.steps import latents, paths
from pyglmm.sampling.steps.covariances import covariance, sums_of_squares
from pyglmm.sampling.steps.cutpoints import cutpoints
from pyglmm.sampling.steps.location import analyse, location
from pyglmm.sampling.steps.multipliers import multipliers
from pyglmm.sampling.steps.regression import Regression
from pyglmm.sampling.steps.scaling import scaling
from pyglmm.sampling.varying import VaryingDesign


class Gibbs:
    burnin = 3000

    def __init__(self, layout: Layout, solver: str, slice_binary: bool = False, interweave: bool = False) -> None:
        self.layout, self.slice_binary, self.interweave = layout, slice_binary, interweave
        self.varying = VaryingDesign(layout, layout.model.variation) if layout.model.variation else None
        self.analysis = analyse(layout, solver, self.varying) if layout.design.shape[1] else None
        self.description = "Gibbs" + " with interweaving" * interweave
        self.description += f", {self.analysis.method.name} solver" if self.analysis else ""

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout = self.layout
        if start.latent is not None:
            state.latent[:] = layout.arrange(start.latent)
        values = np.zeros(self.varying.count if self.varying else 0)
        structural, refresh = self._structural_steps(state, values)
        impute = latents.missing(state)
        steps = [location(state, layout, self.analysis, self.varying, values)] if self.analysis else []
        steps += structural + impute + self._covariance_steps(state, start) + impute
        steps += [step for response in range(len(layout.cutpoint_slices)) for step in cutpoints(state, response)]
        for step in self._latent_steps(state):
            steps += [step, *refresh] if layout.paths else [step]
        steps += latents.intervals(state)

        def resume() -> None:
            for outcome in (outcome for group in state.groups for outcome in group.outcomes):
                set_bounds(outcome)
            for step in refresh:
                step.call()

        if refresh:
            resume()
        return Scheme(steps, resume=resume)

    def _structural_steps(self, state: State, values: np.ndarray) -> tuple[list[Step], list[Step]]:
        """The steps for `path`, `theta_scale` or `me`, and the one of them that brings the predictor up to date."""
        model = self.layout.model
        if self.varying and model.variation:
            refresh = [self.varying.refresh(state, values)]
            return [multipliers(state, self.varying, model.variation, values), *refresh], refresh
        refresh = paths.refresh(state, self.layout)
        return (paths.coefficients(state, self.layout, model.paths) if model.paths else []) + refresh, refresh

    def _covariance_steps(self, state: State, start: Start) -> list[Step]:
        model, squares = self.layout.model, np.zeros_like(state.covariances)
        stretched = [component for component in model.random_components if self._stretches(component)]
        work = Regression.of(state, max((component.size for component in stretched), default=0))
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
        if self.varying or component.rank < component.levels:  # such a prior is half-t, and needs no stretch
            return False
        return isinstance(prior, Wishart) and (prior.expanded or (self.interweave and prior.free == prior.size))

    def _latent_steps(self, state: State) -> list[Step]:
        steps = []
        for group, shape in zip(state.groups, self.layout.shapes, strict=True):
            walks = group.active > sum(len(outcome.data.latent) for outcome in group.outcomes)  # missing causes
            for outcome, source in list(zip(group.outcomes, shape.sources, strict=True))[group.intervals :]:
                data = self.layout.model.responses.each[source.response].data
                if self.slice_binary and data.binary:
                    steps.append(latents.binary_slice(state, group, outcome, data.pull[0, source.rows]))
                else:
                    walks = True
            if walks:
                steps.append(latents.metropolis(state, group))
        return steps
