"""The evidence, or marginal likelihood: the density of the responses with every unknown integrated over its prior.

The effects are integrated out through their equations, and the covariance matrices by bridge sampling (Meng and Wong
1996) between their posterior and a distribution that is fitted to it.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from pyglmm.errors import PyglmmError
from pyglmm.latent.layout import Layout
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.model import Model
from pyglmm.progress import stage
from pyglmm.results.comparison.blocks import residual_blocks
from pyglmm.results.comparison.marginal.constants import log_integral
from pyglmm.results.comparison.marginal.correction import correction, described
from pyglmm.results.comparison.marginal.effects import IntegratedEffects
from pyglmm.results.comparison.marginal.likelihood import MarginalLikelihood, by_tree, check_integrable, thinned
from pyglmm.results.comparison.marginal.reference import Reference
from pyglmm.results.comparison.marginal.space import Space
from pyglmm.results.estimate import Estimate, error_of_mean, remembered
from pyglmm.results.posterior import Posterior
from pyglmm.support import features

Density = Callable[[np.ndarray], np.ndarray]

_BUDGET = 4e9  # in about nanoseconds
_LEAST, _MOST = 100, 2000  # draws on each side of the bridge
_DRAWS_PER_COORDINATE = 10
_DF = 30.0  # of the fitted distribution, whose tails need not cover the posterior's
_WALKERS, _SETTLING_SWEEPS, _KEPT_SWEEPS = 160, 25, 25
_MOST_EXPANDED_ROWS = 5
_VAGUE = 100.0  # a prior sd of a fixed effect, in multiples of its trait's sd


@remembered
@stage("Evidence")
def log_evidence(posterior: Posterior) -> Estimate:
    """Give the log evidence of a fit. With several trees, each is as likely as any other beforehand."""
    check_integrable(posterior.model, features.EVIDENCE)
    _check_proper(posterior.model)
    rng = np.random.default_rng(posterior.job.settings.seed)
    each = [_of_tree(layout, draws, posterior.means, rng) for layout, draws in by_tree(posterior, posterior.draws)]
    values, errors, added = np.array(each).T
    shares = scipy.special.softmax(values)
    method = [described(posterior.layout, shares @ added)]
    if vague_effects(posterior.model):
        method.append("flat prior on fixed effects, so compare it only between fits with the same ones")
    value = scipy.special.logsumexp(values) - math.log(len(values))
    return Estimate(value, float(np.linalg.norm(shares * errors)), "; ".join(filter(None, method)))


def vague_effects(model: Model) -> dict[str, float]:
    """Give the prior sd of each fixed effect for which it is far wider than anything that the data could call for."""
    fixed = model.fixed
    if not fixed.names:
        return {}
    sd = np.asarray(fixed.root.power(2).sum(axis=0)) ** -0.5
    reach = abs(fixed.design.multiply(1 / model.responses.scale[:, None])).max(axis=0).toarray().ravel()
    return {name: value for name, value, wide in zip(fixed.names, sd, sd * reach > _VAGUE, strict=True) if wide}


def _check_proper(model: Model) -> None:
    for term in model.terms:
        for component in term.components:
            prior = component.prior
            if log_integral(prior, component.scale) == math.inf:
                raise PyglmmError(
                    f"This fit has no evidence, because the prior of {term.label} is improper ({prior.describe()}). "
                    "Raise nu above the number of its rows less 1, or leave that prior out to get the default."
                )
            if isinstance(prior, Wishart) and not prior.charted and not prior.free == prior.size <= _MOST_EXPANDED_ROWS:
                raise PyglmmError(
                    f"The evidence cannot be computed under the expanded prior of {term.label}. It needs a prior "
                    f"without fix, and past {_MOST_EXPANDED_ROWS} rows a half-t, such as the default. "
                    "Use marginal_DIC or loo()."
                )


def _of_tree(layout: Layout, draws: np.ndarray, means: np.ndarray, rng: np.random.Generator) -> tuple[float, ...]:
    """Give the log evidence, its error, and the correction that is part of it."""
    likelihood, space = MarginalLikelihood(IntegratedEffects.all(layout), residual_blocks(layout)), Space(layout, means)
    value, error = likelihood.centre_on(means), 0.0
    if space.parameters.dimension:
        value, error = _integrate(likelihood, space, draws, rng)
    added, added_error = correction(likelihood, np.concatenate(draws), rng)
    return value + likelihood.constant + added, math.hypot(error, added_error), added


def _integrate(
    likelihood: MarginalLikelihood, space: Space, draws: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """Give the log evidence of the matrices, and its error.

    Half of the draws fit a distribution, and the other half are one side of the bridge to it.
    """

    def log_posterior(points: np.ndarray) -> np.ndarray:
        values, density = space.at(points)
        with stage("Integrating out the effects", len(points)) as progress:
            for j in np.flatnonzero(density > -np.inf):
                density[j] += likelihood(values[j])
                progress.update()
        return np.fmax(density, -np.inf)

    size, half = space.parameters.dimension, draws.shape[1] // 2
    if (found := draws[:, :, 0].size) < (least := max(_LEAST, _DRAWS_PER_COORDINATE * size)) or half < 4:
        raise PyglmmError(
            f"The evidence of this model needs at least {max(least, 8 * len(draws))} draws, and there are {found}. "
            "extend() the fit."
        )
    count = int(np.clip(_BUDGET / (2 * likelihood.cost * space.layout.model.variants), least, max(least, _MOST)))
    later = thinned(draws[:, half:], count)
    points, exact = space.locate(np.concatenate(later))
    if exact:
        fitted = space.locate(np.concatenate(thinned(draws[:, :half], max(least, _MOST))))[0]
        density = log_posterior(points).reshape(later.shape[:2])
        likelihood.check(np.isfinite(density).ravel())
    else:
        walked, densities = _walk(log_posterior, points, rng)
        fitted, points, density = np.concatenate(walked[::2]), np.concatenate(walked[1::2]), densities[1::2]
    reference = Reference(fitted, _DF)
    drawn = reference.draw(count, rng)
    at_posterior = density - reference.log_density(points).reshape(density.shape)
    value, error = _bridge(at_posterior, log_posterior(drawn) - reference.log_density(drawn))
    return value - space.log_integral, error


def _walk(log_posterior: Density, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Run short Metropolis chains from points near the posterior. Give chains × draws of φ, and of its log density."""
    recent, size, kept = [points], 0.5, []
    points = points[rng.integers(len(points), size=_WALKERS)]
    density = log_posterior(points)
    with stage("Sampling the coordinates", _SETTLING_SWEEPS + _KEPT_SWEEPS) as progress:
        for sweep in range(_SETTLING_SWEEPS + _KEPT_SWEEPS):
            if settling := sweep < _SETTLING_SWEEPS:
                reference = Reference(np.vstack(recent[len(recent) // 2 :]), _DF)
            trial = reference.step(points, size, rng)
            reached = log_posterior(trial)
            with np.errstate(invalid="ignore"):
                gain = reached - density + reference.log_density(points) - reference.log_density(trial)
            accepted = gain > np.log(rng.random(len(points)))
            points, density = np.where(accepted[:, None], trial, points), np.where(accepted, reached, density)
            if settling:
                recent.append(points)
                size = min(size * math.exp(2 * (accepted.mean() - 0.3)), 1)
            else:
                kept.append(np.column_stack([points, density]))
            progress.update()
    chains = np.stack(kept, axis=1)
    return chains[:, :, :-1], chains[:, :, -1]


def _bridge(at_posterior: np.ndarray, at_reference: np.ndarray) -> tuple[float, float]:
    """Give the log of the posterior's normalising constant, and its error (Frühwirth-Schnatter 2004).

    Both arguments are logs of the posterior's density over the reference's: the first at chains × draws of the
    posterior, and the second at draws of the reference.
    """
    value = float(np.median(at_posterior))
    for _ in range(200):
        ours, theirs = scipy.special.expit(value - at_posterior), scipy.special.expit(at_reference - value)
        value += (change := math.log(max(theirs.mean(), 1e-300) / ours.mean()))
        if abs(change) < 1e-8:
            break
    return value, math.hypot(error_of_mean(ours), theirs.std() / math.sqrt(len(theirs))) / ours.mean()
