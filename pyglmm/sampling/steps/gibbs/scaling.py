"""Rescaling a component's effects and its covariance matrix together: u → c u and Σ → diag(c) Σ diag(c).

The records regress on each row's share of the predictor, with coefficients c. Under parameter expansion that is the
update of the working parameters α (Hadfield 2010, A.5). For any other inverse-Wishart prior it is a proposal, and
interweaves a non-centred update with the centred one (Yu and Meng 2011).
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, scratch
from pyglmm.compiled.random import accepts, normal
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.dense import add_scaled, copy, dot, whitener
from pyglmm.linalg.sparse import Sparse, add_product
from pyglmm.model.covariances.wishart import Parameters, Wishart, log_density
from pyglmm.model.model import Component, slices
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.gibbs.regression import Regression, cross_products


class _Scaling(Struct):
    state: State
    designs: list[Sparse]  # for each row of Σ
    effects: Matrix
    matrix: Matrix
    prior: Parameters
    alpha: Vector
    alpha_precision: Matrix  # empty without expansion
    alpha_shift: Vector  # the precision times the mean
    regression: Regression  # on each row's part of the predictor


def scaling(
    state: State, layout: Layout, component: Component, matrix: Matrix, alpha: Vector, work: Regression
) -> Step:
    prior, place = component.prior, layout.model.effect_slices[component]
    assert isinstance(prior, Wishart)
    precision = np.zeros((0, 0)) if prior.alpha_V is None else np.linalg.inv(prior.alpha_V)
    step = _Scaling(
        state=state,
        designs=[Sparse.of(layout.design[:, at]) for at in slices([component.levels] * component.size, place.start)],
        effects=state.effects[place].reshape(component.size, -1),
        matrix=matrix,
        prior=prior.parameters(),
        alpha=alpha,
        alpha_precision=precision,
        alpha_shift=np.zeros(0) if prior.alpha_mu is None else precision @ prior.alpha_mu,
        regression=work.first(component.size),
    )
    return Step(Call.of(_rescale, step), (alpha,))


@kernel
def _rescale(step: _Scaling) -> None:
    state, alpha, size = step.state, step.alpha, len(step.matrix)
    products, root, rescaled = scratch((size + 1, size + 1)), scratch((size, size)), scratch((size, size))
    rhs, factors = scratch((size,)), scratch((size,))
    shares = step.regression.shares
    for i in range(size):
        shares[i][:] = 0.0
        add_product(step.designs[i], step.effects[i], shares[i])
    cross_products(state, step.regression, products)
    # The regression is for c - 1, whose response is the residual.
    expanded = len(step.alpha_shift) > 0
    for i in range(size):
        rhs[i] = products[size, i]
        if expanded:
            rhs[i] += alpha[i] * (step.alpha_shift[i] - dot(step.alpha_precision[i], alpha))
            for j in range(size):
                products[i, j] += alpha[i] * step.alpha_precision[i, j] * alpha[j]
    if not finite(whitener(products, root)):
        return
    factors[:] = 1.0
    for i in range(size):
        add_scaled(dot(root[i], rhs) + normal(state.rng), root[i], factors)
    log_jacobian = 0.0
    for i in range(size):
        log_jacobian += size * math.log(abs(factors[i]))
        for j in range(size):
            rescaled[i, j] = factors[i] * factors[j] * step.matrix[i, j]
    if not expanded:
        log_ratio = log_density(step.prior, rescaled) - log_density(step.prior, step.matrix) + log_jacobian
        if not accepts(state.rng, log_ratio):
            return
    for i in range(size):
        alpha[i] *= factors[i] if expanded else 1.0
        copy(rescaled[i], step.matrix[i])
        add_scaled(factors[i] - 1, shares[i], state.predictor)
        for level in range(step.effects.shape[1]):
            step.effects[i, level] *= factors[i]
