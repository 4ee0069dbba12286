"""A random walk on each coordinate of Σ = L Lᵀ, with the effects carried along: u → (L' L⁻¹ ⊗ I) u.

That holds the whitened effects, so the ratio has only the likelihood and Σ's prior.
"""

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, run, scratch
from pyglmm.compiled.random import accepts, normal
from pyglmm.linalg.dense import cholesky, multiply, whitener
from pyglmm.model.covariances.base import Chart
from pyglmm.model.model import Component
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.sweep import matrix_of
from pyglmm.sampling.targets.likelihood import Score, growth, keep, rescore, take_back

_ACCEPTANCE = 0.44  # the best for one coordinate


class _Joint(Struct):
    score: Score
    chart: Chart
    place: Call
    effects: Matrix
    white: Matrix
    strides: Vector


def with_effects(score: Score, layout: Layout, component: Component, first: np.ndarray) -> Step:
    """Start the component's matrix near `first`, and give the step that moves it."""
    prior, state = component.prior, score.state
    chart = Chart(point=prior.locate(first, component.scale), matrix=matrix_of(component, layout, state.covariances))
    place = prior.bind(chart, component.scale)
    place()
    effects = state.effects[layout.model.effect_slices[component]].reshape(component.size, -1)
    joint = _Joint(
        score=score,
        chart=chart,
        place=place,
        effects=effects,
        white=np.zeros_like(effects),
        strides=np.full(prior.dimension, 0.1),
    )
    return Step(Call.of(_move, joint), (chart.point, joint.strides))


@kernel
def _move(joint: _Joint) -> None:
    score, state, chart = joint.score, joint.score.state, joint.chart
    root = scratch(chart.matrix.shape)
    run(joint.place)
    whitener(chart.matrix, root)
    multiply(root, joint.effects, joint.white)
    for j in range(len(chart.point)):
        origin, log_ratio = chart.point[j], -score.value - chart.log_density
        keep(score)
        chart.point[j] += joint.strides[j] * normal(state.rng)
        run(joint.place)
        cholesky(chart.matrix, root)
        multiply(root, joint.white, joint.effects)
        log_ratio += rescore(score) + chart.log_density
        if not accepts(state.rng, log_ratio):
            chart.point[j] = origin
            run(joint.place)
            take_back(score)
        joint.strides[j] *= growth(state, log_ratio, _ACCEPTANCE)
