"""The steps that update covariance matrices given the effects, in their order."""

import numpy as np

from pyglmm.compiled import Matrix, Vector
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Component
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.state import State
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.covariances import covariance, sums_of_squares
from pyglmm.sampling.steps.regression import Regression
from pyglmm.sampling.steps.scaling import scaling


def matrix_of(component: Component, layout: Layout, values: Vector) -> Matrix:
    """A component's part of a vector that is laid out as the covariance matrices are."""
    return values[layout.model.matrix_slices[component]].reshape(component.size, component.size)


def covariance_steps(state: State, layout: Layout, components: list[Component], interweave: bool) -> list[Step]:
    """Missing records must be imputed before these steps, and again after them."""
    squares = np.zeros_like(state.covariances)
    stretched = [component for component in components if _stretches(component, layout, interweave)]
    work = Regression.of(state, max((component.size for component in stretched), default=0))
    draws, stretches = [], []
    for component in components:
        matrix, alpha = matrix_of(component, layout, state.covariances), np.ones(component.size)
        if component.prior.dimension:
            levels = layout.informative_levels(component)
            draws.append(covariance(state.rng, component, levels, matrix_of(component, layout, squares), matrix, alpha))
        if component in stretched:
            stretches.append(scaling(state, layout, component, matrix, alpha, work))
    return [sums_of_squares(state, layout, squares)] * bool(draws) + draws + stretches


def _stretches(component: Component, layout: Layout, interweave: bool) -> bool:
    prior, model = component.prior, layout.model
    if component not in model.random_components or not isinstance(prior, Wishart):
        return False
    if model.variation or component.rank < component.levels:  # any expansion is then half-t, which needs no stretch
        return False
    return prior.expanded or (interweave and prior.free == prior.size)
