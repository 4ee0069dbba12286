"""Slow and obvious versions of what the package computes, and comparisons that allow for Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import ndtr

import pyglmm
from pyglmm.sampling.diagnostics import effective_size
from support.monte_carlo import MOST_Z as MOST_Z
from support.monte_carlo import assert_estimate

both_samplers = pytest.mark.parametrize("sampler", ["gibbs", "auto"])


def tabular_a(dams, sires):
    """The relationship matrix of a sorted pedigree, with -1 for an unknown parent."""
    size = len(dams)
    a = np.zeros((size + 1, size + 1))
    for i, (dam, sire) in enumerate(zip(dams, sires, strict=True)):
        a[i, :i] = a[:i, i] = (a[dam, :i] + a[sire, :i]) / 2
        a[i, i] = 1 + a[dam, sire] / 2
    return a[:size, :size]


def random_pedigree(rng, size, founders=4, unknown=0.15):
    """Return an inbred pedigree, with selfing and single unknown parents, and its relationship matrix."""
    dams, sires = (
        np.array([-1 if i < founders or rng.random() < unknown else rng.integers(i) for i in range(size)])
        for _ in range(2)
    )
    ids = np.array([*(f"a{i}" for i in range(size)), None])
    return pd.DataFrame({"id": ids[:-1], "dam": ids[dams], "sire": ids[sires]}), tabular_a(dams, sires)


def grid(log_density, start, points=25, reach=7.0):
    """Quadrature nodes (dimensions × nodes) and normalised weights, on a grid laid along the axes of the density."""
    found = optimize.minimize(lambda x: -log_density(x[:, None])[0], np.array(start, float))
    centre, covariance = found.x, found.hess_inv
    axes = np.array(np.meshgrid(*[np.linspace(-reach, reach, points)] * len(centre))).reshape(len(centre), -1)
    for _ in range(2):  # the second grid follows the moments from the first
        nodes = centre[:, None] + np.linalg.cholesky(covariance) @ axes
        with np.errstate(all="ignore"):
            values = np.concatenate(
                [log_density(part) for part in np.array_split(nodes, 1 + axes.size // 4000, axis=1)]
            )
        weights = np.exp(np.nan_to_num(values - np.nanmax(values), nan=-np.inf))
        weights /= weights.sum()
        centre, covariance = nodes @ weights, np.atleast_2d(np.cov(nodes, aweights=weights, ddof=0))
    return nodes, weights


def normal_nodes(count=40):
    """Gauss-Hermite nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def category_chances(mean, cutpoints, sd=1.0):
    """The chance of each ordered category, given the mean of a normal liability. The first cutpoint is 0."""
    below = [0 * mean, *(ndtr((cut - mean) / sd) for cut in [0, *cutpoints]), 0 * mean + 1]
    return np.diff(below, axis=0)


def mean_and_error(draws):
    """The mean of one chain's draws, its standard error, and the effective sample size, which is 0 for a constant."""
    draws = np.asarray(draws, float)
    size = np.nan_to_num(effective_size(draws[None, :, None], ranked=False)[0])
    return draws.mean(), draws.std() / np.sqrt(size or 1), size


def assert_mean(draws, expected, what, error=0.0, size=np.inf):
    """Hold the mean of one chain's draws against its expected value, by the rule of `support.monte_carlo`.

    If that value is itself an estimate, `error` is its standard error and `size` its effective sample size.
    """
    mean, chain_error, chain_size = mean_and_error(draws)
    assert_estimate(mean, expected, chain_error, what, expected_error=error, size=min(size, chain_size))


def assert_same_mean(draws, reference, what):
    """Hold the mean of one chain's draws against the mean of another's."""
    expected, error, size = mean_and_error(reference)
    assert_mean(draws, expected, what, error, size)


def assert_posterior(draws, nodes, weights):
    """Hold the mean and variance of each parameter's draws against quadrature."""
    for j, (found, exact) in enumerate(zip(draws, nodes, strict=True)):
        mean = exact @ weights
        assert_mean(found, mean, f"mean of parameter {j}")
        assert_mean((np.asarray(found) - mean) ** 2, (exact - mean) ** 2 @ weights, f"variance of parameter {j}")


def log_inverse_gamma(log_variance, V, nu):
    """MCMCglmm's scalar prior, as a density of the log variance."""
    return -nu / 2 * log_variance - nu * V / 2 * np.exp(-log_variance)


def prior_draws(entry, count, rng):
    """Covariance matrices straight from the definition of MCMCglmm's prior."""
    V, nu = np.atleast_2d(entry["V"]).astype(float), entry["nu"]
    size = len(V)
    free, scale = entry.get("fix", size + 1) - 1, nu * V
    loose, rest = slice(0, free), slice(free, size)
    regression = np.linalg.solve(scale[rest, rest], scale[rest, loose])
    conditional = stats.invwishart(nu, scale[loose, loose] - scale[loose, rest] @ regression)
    left = conditional.rvs(count, rng).reshape(count, free, free)
    noise = np.linalg.cholesky(np.linalg.inv(scale[rest, rest])) @ rng.normal(size=(count, size - free, free))
    slopes = regression + noise @ np.linalg.cholesky(left).mT
    draws = np.tile(V, (count, 1, 1))
    draws[:, rest, loose] = V[rest, rest] @ slopes
    draws[:, loose, rest] = draws[:, rest, loose].mT
    draws[:, loose, loose] = left + slopes.mT @ V[rest, rest] @ slopes
    if "alpha.V" in entry:
        alpha = rng.multivariate_normal(
            np.zeros(size) + entry.get("alpha.mu", 0), np.atleast_2d(entry["alpha.V"]), count
        )
        draws *= alpha[:, :, None] * alpha[:, None, :]
    return draws


def summaries(matrices):
    """Bounded functions of each element, so that their means have standard errors."""
    rows, columns = np.tril_indices(matrices.shape[1])
    values = np.tanh(matrices[:, rows, columns])
    return np.hstack([values, values**2]).T


def sample(formula, data, sampler, nitt=None, **options):
    """Fit one chain that is long enough to be held against an oracle."""
    nitt = nitt or {"gibbs": 120_000, "auto": 30_000}[sampler]
    return pyglmm.fit(formula, data, sampler=sampler, nitt=nitt, thin=2, chains=1, seed=1, verbose=False, **options)


def normal_prior(size, variance=2.0):
    return {"mu": np.zeros(size), "V": variance * np.eye(size)}


def quick(formula, data, pedigree=None, **options):
    """Fit one chain, which is short unless the options say otherwise."""
    defaults = {"nitt": 300, "burnin": 100, "thin": 1, "chains": 1, "seed": 1, "verbose": False}
    return pyglmm.fit(formula, data, pedigree, **defaults | options)


def pinned(mean):
    """A prior that holds the fixed effects at these values."""
    return {"mu": mean, "V": 1e-14 * np.eye(len(mean))}


def assert_gradient(target, position, rng):
    """Hold a gradient against central differences, in the first coordinates and in some chosen at random."""
    gradient, h = target.gradient_at(position), 1e-5
    for j in [*range(min(len(position), 45)), *rng.integers(len(position), size=30)]:
        step = h * (np.arange(len(position)) == j)
        expected = (target.log_density_at(position + step) - target.log_density_at(position - step)) / (2 * h)
        assert gradient[j] == pytest.approx(expected, rel=1e-4, abs=1e-4), f"coordinate {j}"
