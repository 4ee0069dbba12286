"""The target of one covariance matrix Σ = L Lᵀ when its effects are carried along: u → (L' L⁻¹ ⊗ I) u.

This holds the whitened effects fixed, so the density has only the likelihood and Σ's prior.
"""

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, run, scratch
from pyglmm.latent.layout import Layout
from pyglmm.linalg.dense import cholesky, copy, multiply, whitener
from pyglmm.model.covariances.base import Chart
from pyglmm.model.model import Component
from pyglmm.sampling.targets.base import Point, Target
from pyglmm.sampling.targets.likelihood import Score, remember, rescore, restore


class _Carried(Struct):
    point: Point
    score: Score
    position: Vector  # where the chain is
    chart: Chart
    transform: Call
    effects: Matrix
    white: Matrix


def carried_target(score: Score, layout: Layout, component: Component, position: Vector) -> Target:
    """Make the target, and set the matrix from `position`, which holds its coordinates between iterations."""
    state, point = score.state, Point.of(len(position))
    point.position[:] = position
    chart = Chart.over(point.position, layout.matrix_of(component, state.covariances))
    transform = component.prior.bind(chart, component.scale)
    transform()
    effects = state.effects[layout.model.effect_slices[component]].reshape(component.size, -1)
    target = _Carried(
        point=point,
        score=score,
        position=position,
        chart=chart,
        transform=transform,
        effects=effects,
        white=np.zeros_like(effects),
    )
    return Target.of(target, begin=_begin, evaluate=_evaluate, end=_end)


@kernel
def _begin(target: _Carried) -> None:
    root = scratch(target.chart.matrix.shape)
    copy(target.position, target.point.position)
    run(target.transform)
    whitener(target.chart.matrix, root)
    multiply(root, target.effects, target.white)
    remember(target.score)
    target.point.log_density = target.score.value + target.chart.log_density


@kernel
def _evaluate(target: _Carried) -> None:
    root = scratch(target.chart.matrix.shape)
    run(target.transform)
    cholesky(target.chart.matrix, root)
    multiply(root, target.white, target.effects)
    target.point.log_density = rescore(target.score) + target.chart.log_density


@kernel
def _end(target: _Carried) -> None:
    if target.point.accepted:
        copy(target.point.position, target.position)
    else:
        copy(target.position, target.point.position)
        run(target.transform)
        restore(target.score)
