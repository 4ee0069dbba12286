"""The target of one term's whitened effects γ = (L⁻¹ ⊗ B) u, where Σ = L Lᵀ and A⁻¹ = Bᵀ B, with all else held.

For a pedigree, B is D^-½ T⁻¹ in A = T D Tᵀ. The fixed effects have a flat prior, so their information stands in for it.
The position is the change in γ since the step began.
"""

import numpy as np
from scipy import sparse

from pyglmm.compiled import Matrix, Struct, Vector, kernel, view
from pyglmm.latent.layout import Layout
from pyglmm.linalg.dense import add_scaled, cholesky, copy, dot, invert_lower, multiply
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product
from pyglmm.linalg.triangular import Triangular, solve, solve_transposed
from pyglmm.model.model import Component
from pyglmm.sampling.targets.base import Point, Target
from pyglmm.sampling.targets.likelihood import Score, remember, rescore, restore


class _WhitenedEffects(Struct):
    """Some effects u, as rows × levels, whose log prior is `prior_shift` · u - |(L⁻¹ ⊗ prior_root) u|² / 2."""

    point: Point
    score: Score
    design: Sparse
    first: int  # of the effects in θ
    covariance: Matrix
    root: Matrix  # L
    inverse_root: Matrix
    whitener: Triangular  # B
    prior_root: Sparse
    prior_shift: Vector
    standard: Matrix  # (L⁻¹ ⊗ prior_root) u
    work: Matrix


def random_effects_target(score: Score, layout: Layout, component: Component) -> Target:
    root, place = component.root(layout.variant), layout.model.effect_slices[component]
    return _target(score, layout, place, layout.matrix_of(component, score.state.covariances), root, root, np.zeros(0))


def fixed_effects_target(score: Score, layout: Layout) -> Target:
    place = slice(0, len(layout.centre))
    return _target(
        score, layout, place, np.ones((1, 1)), layout.information_root, layout.fixed_root, layout.prior_shift
    )


def _target(
    score: Score,
    layout: Layout,
    place: slice,
    covariance: Matrix,
    whitener: sparse.csr_array,
    prior_root: sparse.csr_array,
    prior_shift: Vector,
) -> Target:
    target = _WhitenedEffects(
        point=Point.of(place.stop - place.start),
        score=score,
        design=Sparse.of(layout.design[:, place]),
        first=place.start,
        covariance=covariance,
        whitener=Triangular.of(whitener),
        prior_root=Sparse.of(prior_root),
        prior_shift=prior_shift,
        **{name: np.zeros_like(covariance) for name in ("root", "inverse_root")},
        **{name: np.zeros((len(covariance), whitener.shape[0])) for name in ("standard", "work")},
    )
    return Target.of(target, begin=_begin, evaluate=_evaluate, differentiate=_differentiate, end=_end)


@kernel
def _begin(target: _WhitenedEffects) -> None:
    cholesky(target.covariance, target.root)
    invert_lower(target.root, target.inverse_root)
    remember(target.score)
    target.point.position[:] = 0.0
    target.point.log_density = target.score.value + _log_prior(target)


@kernel
def _evaluate(target: _WhitenedEffects) -> None:
    shape = target.work.shape
    change, effects = view(target.point.position, 0, shape), view(target.score.state.effects, target.first, shape)
    for i in range(len(change)):
        solve(target.whitener, change[i], target.work[i])
    multiply(target.root, target.work, effects)
    add_scaled(1.0, target.score.remembered[target.first :], view(effects, 0, (effects.size,)))
    target.point.log_density = rescore(target.score) + _log_prior(target)


@kernel
def _log_prior(target: _WhitenedEffects) -> float:
    effects = view(target.score.state.effects, target.first, target.work.shape)
    target.work[:] = 0.0
    for i in range(len(effects)):
        add_product(target.prior_root, effects[i], target.work[i])
    multiply(target.inverse_root, target.work, target.standard)
    standard = view(target.standard, 0, (effects.size,))
    return dot(target.prior_shift, effects[0]) - 0.5 * dot(standard, standard)


@kernel
def _differentiate(target: _WhitenedEffects) -> None:
    work, gradient = target.work, target.point.gradient
    by_effect = view(gradient, 0, work.shape)
    gradient[:] = 0.0
    copy(target.prior_shift, gradient[: len(target.prior_shift)])
    add_transposed_product(target.design, target.score.slope, gradient)
    multiply(target.inverse_root.T, target.standard, work)
    for i in range(len(work)):
        for j in range(work.shape[1]):
            work[i, j] = -work[i, j]
        add_transposed_product(target.prior_root, work[i], by_effect[i])
        solve_transposed(target.whitener, by_effect[i], work[i])
    multiply(target.root.T, work, by_effect)


@kernel
def _end(target: _WhitenedEffects) -> None:
    if not target.point.accepted:
        restore(target.score)
