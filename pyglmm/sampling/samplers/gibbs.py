"""The sampler of Hadfield (2010), and its hybrid with single-site updates (Mathew et al. 2012)."""

import numpy as np

from pyglmm.linalg.equations import Analysis
from pyglmm.linalg.sweeps import SingleSite
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.problem.state import State, set_bounds
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps import latents, markers, paths
from pyglmm.sampling.steps import marker_design as genomic
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.cutpoints import cutpoints
from pyglmm.sampling.steps.location import analyse, location
from pyglmm.sampling.steps.multipliers import multipliers
from pyglmm.sampling.steps.schedule import in_turn
from pyglmm.sampling.steps.sweep import covariance_steps
from pyglmm.sampling.steps.varying_design import VaryingDesign

_BLOCK_EVERY = 50


class Gibbs:
    burnin = 3000

    @staticmethod
    def obstacle(layout: Layout, solver: str) -> str | None:
        return "the family hetgaussian" if layout.model.responses.heteroscedastic else None

    def __init__(self, layout: Layout, solver: str, slice_binary: bool = False, interweave: bool = False) -> None:
        self.layout, self.slice_binary, self.interweave = layout, slice_binary, interweave
        self.varying = VaryingDesign(layout, layout.model.variation) if layout.model.variation else None
        self.analysis = analyse(layout, solver, self.varying) if layout.design.shape[1] else None
        self.markers = [genomic.MarkerDesign(term, layout) for term in layout.model.markers]
        self.name = "interweaving" if interweave else "gibbs"
        self.description = "Gibbs" + " with interweaving" * interweave
        self.description += f", {self.analysis.method.name} solver" if self.analysis else ""

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout = self.layout
        if start.latent is not None:
            state.latent[:] = layout.arrange(start.latent)
        for component in layout.model.components:
            first = start.matrix(component, layout.model, state.rng)
            layout.matrix_of(component, state.covariances)[:] = component.prior.nearest(first, component.scale)
        values = np.zeros(self.varying.count if self.varying else 0)
        structural, refresh = self._structural_steps(state, values)
        impute = latents.missing(state)
        steps = [self._location(state, self.analysis, values)] if self.analysis else []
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

    def _location(self, state: State, analysis: Analysis, values: np.ndarray) -> Step:
        return location(state, self.layout, analysis, self.varying, values)

    def _structural_steps(self, state: State, values: np.ndarray) -> tuple[list[Step], list[Step]]:
        """The steps for markers, `path`, `theta_scale` or `me`, and the one that brings the predictor up to date."""
        model = self.layout.model
        if self.markers:
            refresh = [genomic.refresh(state, self.layout, self.markers)]
            return [step for design in self.markers for step in (markers.sweep(state, design), *refresh)], refresh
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
                    steps.append(latents.binary_slice(state, group, outcome, data.trend[0, source.rows]))
                else:
                    walks = True
            if walks:
                steps.append(latents.block_walks(state, group))
        return steps


class Hybrid(Gibbs):
    """One location effect at a time, and all in a block in every 50th iteration."""

    def __init__(self, layout: Layout, solver: str, slice_binary: bool = False) -> None:
        super().__init__(layout, solver, slice_binary)
        self.sweeps = analyse(layout, SingleSite.name, self.varying) if self.analysis else None
        self.name, self.description = "hybrid", f"hybrid {self.description}"

    def _location(self, state: State, analysis: Analysis, values: np.ndarray) -> Step:
        assert self.sweeps is not None
        block, single_site = (Gibbs._location(self, state, own, values) for own in (analysis, self.sweeps))
        return in_turn(state, [block], [single_site], period=_BLOCK_EVERY)
