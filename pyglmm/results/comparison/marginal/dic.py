"""The marginal DIC, whose deviance has the random effects and the latent variables integrated out."""

import math
from collections.abc import Iterator

import numpy as np

from pyglmm.progress import stage
from pyglmm.results.comparison.blocks import residual_blocks
from pyglmm.results.comparison.marginal.correction import correction, described
from pyglmm.results.comparison.marginal.effects import IntegratedEffects, with_groups
from pyglmm.results.comparison.marginal.likelihood import (
    Intractable,
    MarginalLikelihood,
    by_tree,
    check_integrable,
    quick_to_set_up,
    thinned,
)
from pyglmm.results.estimate import DIC, Estimate, error_of_mean, plug_in, remembered
from pyglmm.results.posterior import Posterior

# Budgets are in about nanoseconds. The least and the most are numbers of draws.
_BUDGET, _LEAST, _MOST = 3e9, 200, 8000
_ROUGH_BUDGET, _ROUGH_LEAST, _ROUGH_MOST = 1e8, 40, 200
_ROUGH_LIMIT = 1e9  # for the least number of draws


@remembered
@stage("Marginal DIC")
def marginal_dic(posterior: Posterior) -> DIC:
    """Give the marginal DIC of a fit. With several trees, it is the mean of the trees' DICs."""
    rng, each = np.random.default_rng(posterior.job.settings.seed), []
    for likelihood, draws, means in _trees(posterior):
        at_means = likelihood.centre_on(means)
        count = np.clip(_BUDGET / likelihood.cost, _LEAST, _MOST) / posterior.model.variants
        value, pD = _of_tree(likelihood, thinned(draws, count), at_means)
        added, error = -2 * np.array(correction(likelihood, np.concatenate(draws), rng))
        each.append((value + added, pD, added, value.mcse**2 + error**2))
    mean, pD, added, variance = np.mean(each, axis=0)
    return DIC(Estimate(mean, math.sqrt(variance / len(each)), described(posterior.layout, added)), float(pD))


@remembered
def rough_marginal_dic(posterior: Posterior) -> Estimate:
    """Give a quick marginal DIC, from few draws and with no correction. Refuse a model for which even that is slow."""
    if posterior.model.variants == 1 and quick_to_set_up(posterior.layout):
        likelihood, draws, means = next(_trees(posterior))
        if _ROUGH_LEAST * likelihood.cost < _ROUGH_LIMIT:
            at_means = likelihood.centre_on(means)
            count = np.clip(_ROUGH_BUDGET / likelihood.cost, _ROUGH_LEAST, _ROUGH_MOST)
            return _of_tree(likelihood, thinned(draws, count), at_means).value
    raise Intractable("The marginal DIC of this model would be slow.")


def _trees(posterior: Posterior) -> Iterator[tuple[MarginalLikelihood, np.ndarray, np.ndarray]]:
    """Give each tree's likelihood, with its chains' draws and their means."""
    model = posterior.model
    check_integrable(model)
    for layout, draws in by_tree(posterior, posterior.samples if with_groups(model) else posterior.draws):
        means = posterior.means if model.variants == 1 else draws.mean(axis=(0, 1))
        likelihood = MarginalLikelihood(IntegratedEffects.random(layout), residual_blocks(layout))
        yield likelihood, draws, plug_in(layout, means, draws)


def _of_tree(likelihood: MarginalLikelihood, draws: np.ndarray, at_means: float) -> DIC:
    """Give one tree's marginal DIC. `at_means` is the log likelihood at the posterior means."""
    deviance = -2 * likelihood.at_each(draws)
    pD = float(deviance.mean() + 2 * at_means)
    return DIC(Estimate(2 * (pD - at_means - likelihood.constant), 2 * error_of_mean(deviance)), pD)
