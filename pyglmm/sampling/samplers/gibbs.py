"""The sampler of Hadfield (2010), and its hybrid with single-site updates (Mathew et al. 2012)."""

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import State
from pyglmm.linalg.equations import Analysis
from pyglmm.linalg.sweeps import SingleSite
from pyglmm.sampling.samplers.costs import gibbs_burnin
from pyglmm.sampling.samplers.scheme import Scheme
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.schedule import in_turn
from pyglmm.sampling.steps.gibbs import latents
from pyglmm.sampling.steps.gibbs.augmentation import augmentation_steps, restore_bounds
from pyglmm.sampling.steps.gibbs.location import analyse, location
from pyglmm.sampling.steps.gibbs.sweep import covariance_steps
from pyglmm.sampling.steps.markers import design as genomic
from pyglmm.sampling.steps.markers.scheme import marker_steps
from pyglmm.sampling.steps.structural import paths
from pyglmm.sampling.steps.structural.multipliers import multipliers
from pyglmm.sampling.steps.structural.varying_design import VaryingDesign

_BLOCK_EVERY = 50


class Gibbs:
    burnin = 3000

    @staticmethod
    def obstacle(layout: Layout, solver: str) -> str | None:
        return "a trait that has no residual" if layout.model.residual_free.any() else None

    def __init__(self, layout: Layout, solver: str, slice_binary: bool = False, interweave: bool = False) -> None:
        self.layout, self.slice_binary, self.interweave = layout, slice_binary, interweave
        self.varying = VaryingDesign(layout, layout.model.variation) if layout.model.variation else None
        self.analysis = analyse(layout, solver, self.varying) if layout.design.shape[1] else None
        self.markers = [genomic.MarkerDesign(term, layout) for term in layout.model.markers]
        self.burnin = gibbs_burnin(layout) if interweave else self.burnin
        self.factors_equations = self.analysis is not None and self.analysis.method.factors
        self.name = "interweaving" if interweave else "gibbs"
        self.description = "Gibbs" + " with interweaving" * interweave
        self.description += f", {self.analysis.method.name} solver" if self.analysis else ""

    def bind(self, state: State, start: Start, burnin: int) -> Scheme:
        layout = self.layout
        if start.latent is not None:
            state.latent[:] = layout.weigh(start.latent)
        for component in layout.model.components:
            first = start.matrix(component, layout.model, state.rng)
            layout.matrix_of(component, state.covariances)[:] = component.prior.nearest(first, component.scale)
        values = np.zeros(self.varying.count if self.varying else 0)
        structural, refresh = self._structural_steps(state, values)
        impute = latents.missing(state)
        steps = [self._location(state, self.analysis, values)] if self.analysis else []
        covariances = covariance_steps(state, layout, layout.model.components, self.interweave)
        steps += structural + impute + covariances + impute
        steps += augmentation_steps(state, layout, self.slice_binary, refresh if layout.paths else [])

        def resume() -> None:
            restore_bounds(state)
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
            updates = [step for design in self.markers for step in marker_steps(state, design)]
            return [step for update in updates for step in (update, *refresh)], refresh
        if self.varying and model.variation:
            refresh = [self.varying.refresh(state, values)]
            return [multipliers(state, self.varying, model.variation, values), *refresh], refresh
        refresh = paths.refresh(state, self.layout)
        return (paths.coefficients(state, self.layout, model.paths) if model.paths else []) + refresh, refresh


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
