"""Langevin-Hastings on whitened effects γ = (L⁻¹ ⊗ B) u, where Σ = L Lᵀ and A⁻¹ = Bᵀ B.

For a pedigree, B is D^-½ T⁻¹ in A = T D Tᵀ. The fixed effects have a flat prior, so their information stands in for it.
"""

import math

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, scratch, view
from pyglmm.compiled.random import accepts, fill_normal
from pyglmm.linalg.dense import add_scaled, cholesky, copy, dot, invert_lower, multiply
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product
from pyglmm.linalg.triangular import Triangular, solve, solve_transposed
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.sweep import matrix_of
from pyglmm.sampling.targets.likelihood import Score, growth, keep, rescore, take_back

_ACCEPTANCE = 0.6


class _Block(Struct):
    """Rows × levels of θ. Their log prior is `pull` · u - |(L⁻¹ ⊗ prior_root) u|² / 2."""

    score: Score
    design: Sparse
    effects: Vector
    covariance: Matrix
    whitener: Triangular  # B
    prior_root: Sparse
    pull: Vector
    variance: Vector  # one number: that of the proposal
    gradient: Matrix  # of the log posterior by γ
    jump: Matrix
    work: Matrix
    spare: Matrix


def random_effects(score: Score, layout: Layout, component: Component) -> Step:
    root, own = component.root(layout.variant), layout.model.effect_slices[component]
    return _step(score, layout, own, matrix_of(component, layout, score.state.covariances), root, root, np.zeros(0))


def fixed_effects(score: Score, layout: Layout) -> Step:
    responses, own = layout.model.responses, slice(len(layout.centre))
    weights = sparse.diags_array(layout.arrange((responses.kind != Kind.MISSING) / responses.scale**2))
    information = layout.design[:, own].T @ weights @ layout.design[:, own] + layout.fixed_root.T @ layout.fixed_root
    whitener = sparse.csr_array(np.linalg.cholesky(information.toarray()).T)
    return _step(score, layout, own, np.ones((1, 1)), whitener, layout.fixed_root, layout.prior_shift)


def _step(
    score: Score,
    layout: Layout,
    own: slice,
    covariance: Matrix,
    whitener: sparse.csr_array,
    prior_root: sparse.csr_array,
    pull: Vector,
) -> Step:
    block = _Block(
        score=score,
        design=Sparse.of(layout.design[:, own]),
        effects=score.state.effects[own],
        covariance=covariance,
        whitener=Triangular.of(whitener),
        prior_root=Sparse.of(prior_root),
        pull=pull,
        variance=np.full(1, 0.01),
        **{name: np.zeros((len(covariance), whitener.shape[0])) for name in ("gradient", "jump", "work", "spare")},
    )
    return Step(Call.of(_move, block), (block.variance,))


@kernel
def _move(block: _Block) -> None:
    score, state, h = block.score, block.score.state, block.variance[0]
    root, inverse = scratch(block.covariance.shape), scratch(block.covariance.shape)
    cholesky(block.covariance, root)
    invert_lower(root, inverse)
    keep(score)
    log_ratio, levels = -score.value - _climb(block, root, inverse), block.jump.shape[1]
    for i in range(len(root)):
        fill_normal(state.rng, block.work[i])
        log_ratio += 0.5 * dot(block.work[i], block.work[i])
        for j in range(levels):
            block.jump[i, j] = h / 2 * block.gradient[i, j] + math.sqrt(h) * block.work[i, j]
        solve(block.whitener, block.jump[i], block.work[i])
    multiply(root, block.work, block.spare)
    for i in range(len(root)):
        add_scaled(1.0, block.spare[i], block.effects[i * levels : (i + 1) * levels])
    log_ratio += rescore(score)
    log_ratio += _climb(block, root, inverse)
    for i in range(len(root)):  # the noise that would lead back
        add_scaled(h / 2, block.gradient[i], block.jump[i])
        log_ratio -= 0.5 * dot(block.jump[i], block.jump[i]) / h
    if not accepts(state.rng, log_ratio):
        take_back(score)
    block.variance[0] *= growth(state, log_ratio, _ACCEPTANCE)


@kernel
def _climb(block: _Block, root: Matrix, inverse: Matrix) -> float:
    """Set the gradient, and return the log prior."""
    size, levels = block.work.shape
    by_effect, innovations = block.gradient, block.work
    innovations[:] = 0.0
    for i in range(size):
        add_product(block.prior_root, block.effects[i * levels :], innovations[i])
    multiply(inverse, innovations, block.spare)
    log_prior = dot(block.pull, block.effects)
    for i in range(size):
        log_prior -= 0.5 * dot(block.spare[i], block.spare[i])
        for j in range(levels):
            block.spare[i, j] = -block.spare[i, j]
    multiply(inverse.T, block.spare, innovations)
    by_effect[:] = 0.0
    copy(block.pull, by_effect[0, : len(block.pull)])
    add_transposed_product(block.design, block.score.slope, view(by_effect, 0, (size * levels,)))
    for i in range(size):
        add_transposed_product(block.prior_root, innovations[i], by_effect[i])
        solve_transposed(block.whitener, by_effect[i], block.spare[i])
    multiply(root.T, block.spare, block.gradient)
    return log_prior
