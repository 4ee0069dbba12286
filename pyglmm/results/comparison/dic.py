"""MCMCglmm's DIC: twice the mean deviance, less the deviance at the posterior means.

A Gaussian deviance has the term n log|R|, for the residual covariance matrix R. Where the data leave R uncertain, that
term is nearly all of the deviance's variance, and its tail is longer than a chain of the usual length explores. Its
mean is then found by integrating over the covariance matrices, and only the rest is averaged over the draws.
"""

import math
from contextlib import suppress

import numpy as np

from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.progress import stage
from pyglmm.results.comparison.blocks import residual_blocks
from pyglmm.results.comparison.marginal.averaging import (
    WeightedSample,
    can_integrate,
    exact_values_needed,
    log_determinants,
)
from pyglmm.results.comparison.marginal.effects import IntegratedEffects
from pyglmm.results.comparison.marginal.likelihood import (
    Intractable,
    MarginalLikelihood,
    check_integrable,
    quick_to_set_up,
    thinned,
)
from pyglmm.results.estimate import DIC, Estimate, error_of_mean, plug_in, remembered
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.steps.reported.deviance import deviance
from pyglmm.sampling.targets.coordinates import Parameterisation

NOISY = 2.5  # a Monte Carlo error that can hide a difference of 10
_MOST_COORDINATES = 14
_LEAST_DRAWS = 400
_MOST_SAMPLES = 600  # for the regression of the effects on the matrices
_BUDGET = 1e9  # for the exact likelihoods, in about nanoseconds, unless the chains have made far more of them
_DIFFERENCE_STEP = 1e-4


@remembered
def conditional_dic(posterior: Posterior) -> DIC:
    """Give the DIC whose deviance is conditional on the effects.

    The error of a plain average is taken as twice that of the mean deviance, since the other term varies less.
    """
    layout, mean = posterior.layout, posterior.means[0]
    at_means = deviance_at(layout, plug_in(layout, posterior.means, posterior.draws))
    error = 2 * error_of_mean(posterior.draws[:, :, 0])
    allowed = posterior.may_integrate and posterior.count >= _LEAST_DRAWS
    if error > NOISY and allowed and can_integrate(layout, _MOST_COORDINATES):
        with suppress(Intractable, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (integrated := _by_integration(posterior, at_means))[2] < error:
                mean, at_means, error = integrated
    return DIC(Estimate(2 * mean - at_means, error), float(mean - at_means))


def deviance_at(layout: Layout, values: np.ndarray) -> float:
    state = new_state(layout, Random.seeded(0))
    state.values[:] = values
    for step in deviance(state, layout):
        step.call()
    return state.deviance[0]


@stage("Averaging the deviance")
def _by_integration(posterior: Posterior, at_means: float) -> tuple[float, float, float]:
    """Give the mean deviance, the deviance at the means, and the error of the DIC."""
    layout, draws = posterior.layout, posterior.draws[:, :, : posterior.job.parameters]
    check_integrable(posterior.model)
    rest = draws[:, :, 0] - log_determinants(layout, np.concatenate(draws)).reshape(draws.shape[:2])
    factored = posterior.run.chains[0].factors_equations  # then each iteration did as much as a likelihood
    if not rest.std() < draws[:, :, 0].std() / 1.5 or not (factored or quick_to_set_up(layout)):
        raise Intractable("Integration would gain too little for its cost.")
    likelihood = MarginalLikelihood(IntegratedEffects.all(layout), residual_blocks(layout))
    if not factored and likelihood.cost * exact_values_needed(Parameterisation.of(layout).dimension) > _BUDGET:
        raise Intractable("Integration would gain too little for its cost.")
    sample, (cells, slopes) = WeightedSample(likelihood, posterior), _slopes_at_means(posterior, at_means)
    changes = (sample.values[:, cells] - posterior.means[cells]) @ slopes  # of the deviance at the means
    (whole, change), error = sample.mean(
        np.column_stack([2 * log_determinants(layout, sample.values) - changes, changes])
    )
    return rest.mean() + (whole + change) / 2, at_means + change, math.hypot(error, 2 * error_of_mean(rest))


def _slopes_at_means(posterior: Posterior, at_means: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the places of the matrices' free elements, and the slope of the deviance at the means by the mean of each.

    The means of the effects move with those elements, as their regression on them has it.
    """
    layout, samples = posterior.layout, np.concatenate(thinned(posterior.samples, _MOST_SAMPLES))
    places = np.arange(layout.size)[layout.covariances]
    cells = np.concatenate([places[place] for place in layout.model.matrix_slices.values()])
    cells = cells[samples[:, cells].std(axis=0) > 1e-9 * np.abs(samples[:, cells]).max(axis=0)]
    centred, spread = samples - samples.mean(axis=0), samples[:, cells].std(axis=0)
    scores, lengths, axes = np.linalg.svd(centred[:, cells] / spread, full_matrices=False)
    kept, imputed = lengths > 1e-6 * lengths[0], layout.arrange(layout.model.responses.seen) == 0
    slopes = []
    for change in _DIFFERENCE_STEP * scores[:, kept].T @ centred:
        values, moved = posterior.means.copy(), layout.design @ change[layout.effects]
        values[: len(change)] += change
        values[layout.predictor] += moved
        values[layout.latent] += moved * imputed
        slopes.append((deviance_at(layout, values) - at_means) / _DIFFERENCE_STEP)
    return cells, (slopes / lengths[kept]) @ axes[kept] / spread
