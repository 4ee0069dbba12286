"""Draws of the covariance matrices from their priors, by the Gibbs steps with no effects to condition on."""

from dataclasses import replace

import numpy as np

from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.sampling.steps.gibbs.covariances import covariance


def covariance_draws(layout: Layout, count: int) -> np.ndarray:
    """Draw rows that are laid out as a chain's covariances are. An improper inverse-Wishart prior gives NaN."""
    draws, stream, rng = np.zeros((count, layout.model.zero_cell + 1)), Random.seeded(0), np.random.default_rng(0)
    for component in layout.model.components:
        prior, matrix = component.prior, layout.matrix_of(component, draws[0].copy())
        matrix[:] = first = prior.nearest(np.diag(component.scale**2), component.scale)
        alphas, columns = np.ones((count, component.size)), draws[:, layout.model.matrix_slices[component]]
        if isinstance(prior, Wishart) and prior.alpha_V is not None and prior.alpha_mu is not None:
            alphas = rng.multivariate_normal(prior.alpha_mu, prior.alpha_V, count, method="cholesky")
            component = replace(component, prior=replace(prior, alpha_mu=None, alpha_V=None))  # α is now given
        alpha = alphas[0].copy()
        step = covariance(stream, component, 0, np.zeros_like(matrix), matrix, alpha)
        for row, drawn in zip(columns, alphas, strict=True):
            alpha[:] = drawn
            step.call()
            row[:] = matrix.ravel()
            if not np.isfinite(row).all():  # a very vague prior overflows
                matrix[:] = first
    for parameter in layout.model.field_parameters:
        draws[:, layout.model.matrix_slices[parameter].start] = parameter.draw_from_prior(rng, count)
    for component, derived in layout.model.derived_matrix_slices.items():
        draws[:, derived] = draws[:, layout.model.matrix_slices[component]] @ component.matrix_loadings().T
    return draws
