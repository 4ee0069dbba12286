"""The posterior of a small Gaussian model, by weighting draws from its prior with the dense likelihood.

Quadrature cannot reach the six or more (co)variances of two traits. Weighting can, for any prior that can be drawn
from, and it knows its own error. The fixed and random effects are integrated out in closed form.
"""

import numpy as np
import pandas as pd

from pyglmm.model.covariances.factors import Factored
from pyglmm.model.families.base import Kind
from support.oracles import assert_mean, prior_draws
from support.seeds import monte_carlo_rng

_FLAT = 1e4  # stands for the variance of a flat prior, since a larger one would be lost to rounding


def draws_of(prior, count, rng):
    """Covariance matrices from a component's prior. The specific variances of `fa` must have V = 0.5 and nu = 8."""
    if isinstance(prior, Factored):
        loadings = prior.loading_sd[:, None] * rng.normal(size=(count, prior.size, prior.factors))
        return loadings @ loadings.mT + 4 / rng.chisquare(8, (count, prior.size, 1)) * np.eye(prior.size)
    if not prior.free:
        return np.tile(prior.V, (count, 1, 1))
    entry = {"V": prior.V, "nu": prior.nu, "fix": prior.free + 1}
    expansion = {"alpha.mu": prior.alpha_mu, "alpha.V": prior.alpha_V} if prior.expanded else {}
    return prior_draws(entry | expansion, count, rng)


def assert_weighted(draws, values, log_weights, what):
    """Hold the mean of a chain's draws against that of weighted draws from the prior."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    mean = values @ weights
    assert_mean(draws, mean, what, np.linalg.norm(weights * (values - mean)), size=1 / (weights @ weights))


def assert_gaussian_posterior(fit, kinship, groups=None, count=12_000):
    """Check every (co)variance, and the first two moments of β and of each term's first, middle and last levels.

    `kinship` is the relationship matrix of any term that has one, and `groups` each id's shares of the genetic groups.
    """
    posterior, rng = fit._posterior, monte_carlo_rng()
    model, responses = posterior.model, posterior.model.responses
    covariances = np.zeros((count, model.zero_cell + 1))
    for component in model.components:
        covariances[:, model.matrix_slices[component]] = draws_of(component.prior, count, rng).reshape(count, -1)

    # The covariance matrix of the watched effects and the records is linear in the (co)variances.
    seen, (watched, names) = responses.kind != Kind.MISSING, _watched(fit)
    size, fixed = len(names), len(model.fixed.names)
    loads = np.vstack([np.eye(size, fixed), model.fixed.design.toarray()[seen]])
    information = (model.fixed.root.T @ model.fixed.root).toarray() + np.eye(fixed) / _FLAT
    constant = loads @ np.linalg.inv(information) @ loads.T
    slopes, centre = np.zeros((covariances.shape[1], *constant.shape)), loads @ model.fixed.mean
    for term in model.terms:
        levels = pd.Index(term.levels)
        loads = np.vstack([np.zeros((size, term.design.shape[1])), term.design.toarray()[seen]])
        for row, effect in watched.get(term, []):
            loads[row, effect] = 1
        parts, related = np.split(loads, len(term.columns), axis=1), np.eye(len(levels))
        if term.relationship:
            related = kinship.reindex(index=levels, columns=levels, fill_value=0).to_numpy()
            shares = np.zeros((len(levels), 0)) if groups is None else groups.loc[levels].to_numpy()
            constant += _FLAT * sum(part @ shares @ shares.T @ part.T for part in parts)
        for (i, j), cell in np.ndenumerate(model.cells(term)):
            slopes[cell] += parts[i] @ related @ parts[j].T

    def block(rows, columns):
        return constant[rows, columns] + np.tensordot(covariances, slopes[:, rows, columns], 1)

    effects, records = np.arange(size), slice(size, None)
    residual = (responses.start - model.offset)[seen] - centre[records]
    whole, across = block(records, records), block(slice(size), records)
    precision = np.linalg.inv(whole)
    log_weights = -(np.linalg.slogdet(whole)[1] + precision @ residual @ residual) / 2
    gain = across @ precision
    means, variances = centre[:size] + gain @ residual, block(effects, effects) - (gain * across).sum(axis=2)

    found = posterior.stored(posterior.layout.covariances)
    for cell in np.unique(covariances[0], return_index=True)[1]:
        if np.ptp(covariances[:, cell]):
            for power in (1, 2):
                ours, theirs = (np.tanh(values[:, cell]) ** power for values in (found, covariances))
                assert_weighted(ours, theirs, log_weights, f"power {power} of (co)variance {cell}")
    for name, mean, variance in zip(names, means.T, variances.T, strict=True):
        draws = fit.Sol[name]
        assert_weighted(draws, mean, log_weights, f"mean of {name}")
        expected = variance + (mean - draws.mean()) ** 2
        assert_weighted((draws - draws.mean()) ** 2, expected, log_weights, f"variance of {name}")


def _watched(fit):
    """Choose the effects to check, which are β and a few levels of each term.

    Returns, for each term, pairs of a place among the chosen effects and a place among the term's effects. The labels
    of the chosen effects come second.
    """
    model, watched = fit._posterior.model, {}
    names = list(model.fixed.names)
    for term in (term for term in model.random if not term.known):
        count = len(term.levels)
        for column, level in np.ndindex(len(term.columns), count):
            name = f"{term.columns[column]}.{term.group}.{term.levels[level]}".removeprefix("(Intercept).")
            if level in (0, count // 2, count - 1) and name in fit.Sol:
                watched.setdefault(term, []).append((len(names), column * count + level))
                names.append(name)
        assert term in watched
    return watched, names
