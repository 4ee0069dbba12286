"""The steps that update covariance matrices given the effects, in their order."""

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Component
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs.covariances import covariance, sums_of_squares
from pyglmm.sampling.steps.gibbs.regression import Regression
from pyglmm.sampling.steps.gibbs.scaling import scaling


def covariance_steps(state: State, layout: Layout, components: list[Component], interweave: bool) -> list[Step]:
    """Make the steps for these components. Missing records must be imputed before the steps, and again after them."""
    squares = np.zeros_like(state.covariances)
    rescaled = [component for component in components if _is_rescaled(component, layout, interweave)]
    work = Regression.of(state, max((component.size for component in rescaled), default=0))
    draws, rescalings = [], []
    for component in components:
        matrix, alpha = layout.matrix_of(component, state.covariances), np.ones(component.size)
        if component.prior.dimension:
            levels = layout.informative_levels(component)
            draws.append(covariance(state.rng, component, levels, layout.matrix_of(component, squares), matrix, alpha))
        if component in rescaled:
            rescalings.append(scaling(state, layout, component, matrix, alpha, work))
    return [sums_of_squares(state, layout, components, squares)] * bool(draws) + draws + rescalings


def _is_rescaled(component: Component, layout: Layout, interweave: bool) -> bool:
    prior, model = component.prior, layout.model
    if component not in model.random_components or not isinstance(prior, Wishart):
        return False
    if model.variation or model.in_residual_field.any() or component.rank < component.levels:
        return False  # the regression does not hold there. Any expansion is then half-t, which needs no rescaling
    return prior.expanded or (interweave and prior.free == prior.size)
