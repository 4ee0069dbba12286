"""The sampler of Hadfield (2010)."""

import numpy as np

from pyglmm.sampling.layout import Layout
from pyglmm.sampling.scheme import Scheme, Step
from pyglmm.sampling.start import Start
from pyglmm.sampling.state import State, set_bounds
from pyglmm.sampling.steps import latents, paths
from pyglmm.sampling.steps.cutpoints import cutpoints
from pyglmm.sampling.steps.location import analyse, location
from pyglmm.sampling.steps.multipliers import multipliers
from pyglmm.sampling.steps.sweep import covariance_steps, matrix_of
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
        for component in layout.model.components:
            first = start.matrix(component, layout.model, state.rng)
            matrix_of(component, layout, state.covariances)[:] = component.prior.nearest(first, component.scale)
        values = np.zeros(self.varying.count if self.varying else 0)
        structural, refresh = self._structural_steps(state, values)
        impute = latents.missing(state)
        steps = [location(state, layout, self.analysis, self.varying, values)] if self.analysis else []
        covariances = covariance_steps(state, layout, layout.model.components, self.interweave)
        steps += structural + impute + covariances + impute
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
