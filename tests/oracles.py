"""Slow and obvious versions of what the package computes, and comparisons that allow for Monte Carlo error."""

import numpy as np
import pandas as pd
from scipy import optimize

from pyglmm.sampling.diagnostics import effective_size

MOST_Z = 4.5  # standard errors; a right sampler passes each comparison 99.999 times in 100


def tabular_a(dams, sires):
    """The relationship matrix of a sorted pedigree, with -1 for an unknown parent."""
    size = len(dams)
    a = np.zeros((size + 1, size + 1))
    for i, (dam, sire) in enumerate(zip(dams, sires, strict=True)):
        a[i, :i] = a[:i, i] = (a[dam, :i] + a[sire, :i]) / 2
        a[i, i] = 1 + a[dam, sire] / 2
    return a[:size, :size]


def random_pedigree(rng, size, founders=4, unknown=0.15):
    """Inbred, with selfing and single unknown parents. Returns the frame and its relationship matrix."""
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


def assert_mean(draws, expected, what, error=0.0):
    """`draws` are from one chain. `error` is the standard error of `expected`."""
    draws = np.asarray(draws, float)
    size = effective_size(draws[None, :, None], ranked=False)[0]
    assert size > 150, f"{what}: {size:.0f} effective draws are too few to tell"
    z = (draws.mean() - expected) / np.hypot(draws.std() / np.sqrt(size), error)
    assert abs(z) < MOST_Z, f"{what}: {draws.mean():.4f}, expected {expected:.4f}, z = {z:.1f}"


def assert_posterior(draws, nodes, weights):
    """The mean and variance of each parameter against quadrature."""
    for j, (own, exact) in enumerate(zip(draws, nodes, strict=True)):
        mean = exact @ weights
        assert_mean(own, mean, f"mean of parameter {j}")
        assert_mean((np.asarray(own) - mean) ** 2, (exact - mean) ** 2 @ weights, f"variance of parameter {j}")


def log_inverse_gamma(log_variance, V, nu):
    """MCMCglmm's scalar prior, as a density of the log variance."""
    return -nu / 2 * log_variance - nu * V / 2 * np.exp(-log_variance)
