"""Slice sampling of each residual variance, given the scores and the other effects.

Where a site's residual variance nears zero, its records pin the scores down and trajectories are rejected. These steps
cost little, since the site's records are independent, and they lead a chain out of such a place.
"""

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, run, scratch
from pyglmm.linalg.dense import add_scaled, total, total_log
from pyglmm.model.covariances.base import Chart
from pyglmm.sampling.samplers.scores.effects import draw_other_effects
from pyglmm.sampling.samplers.scores.sites import Trials
from pyglmm.sampling.samplers.scores.target import Scores, SiteWork
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.slicing import slicing
from pyglmm.sampling.targets.base import Point, Stored, Target
from pyglmm.sampling.targets.coordinates import Parameterisation


class _SiteVariance(Struct):
    point: Point
    chart: Chart
    transform: Call
    site: SiteWork
    specific: Vector  # one number: the site's ψ


def residual_steps(scores: Scores, stored: Stored, parameters: Parameterisation, trials: Trials) -> list[Step]:
    """Make the steps for the variances that one site has to itself. They leave the target evaluated."""
    model, cells, steps = trials.layout.model, trials.residual_cells, []
    for component in model.residual_components:
        prior, cell = parameters.priors[component], model.matrix_slices[component].start
        if prior.size == prior.dimension == cells.count(cell) == 1:
            position, number = stored.position[parameters.places[component]], cells.index(cell)
            chart = Chart.over(position, np.zeros((1, 1)))
            variance = _SiteVariance(
                point=Point(position=position, gradient=chart.gradient),
                chart=chart,
                transform=prior.bind(chart, component.scale),
                site=scores.sites[number],
                specific=scores.loadings.specific.values[number : number + 1],
            )
            steps.append(slicing(scores.state.rng, Target.of(variance, begin=_evaluate, evaluate=_evaluate)))
    return [Step(Call.of(_hold_other_effects, scores)), *steps, Step(stored.target.begin)] if steps else []


@kernel
def _hold_other_effects(scores: Scores) -> None:
    """Draw the other effects, and take them from each site's residuals. The target must then be evaluated again."""
    others = scratch(scores.mean.shape)
    draw_other_effects(scores, others)
    for work in scores.sites:
        for j in range(len(work.site.effects)):
            add_scaled(-others[work.site.effects[j]], work.site.design[j], work.residuals)
    scores.point.stale = True


@kernel
def _evaluate(variance: _SiteVariance) -> None:
    run(variance.transform)
    weights, residuals, eigenvalues = variance.site.weights, variance.site.residuals, variance.site.site.eigenvalues
    specific, residual, squares = variance.specific[0], variance.chart.matrix[0, 0], scratch(weights.shape)
    for i in range(len(weights)):
        weights[i] = 1 / (specific * eigenvalues[i] + residual)
        squares[i] = weights[i] * residuals[i] * residuals[i]
    variance.point.log_density = variance.chart.log_density + 0.5 * (total_log(weights) - total(squares))
