"""For each covariance structure, its term, a prior, and a function that draws from the definition of that prior."""

import numpy as np
import pandas as pd
from scipy import stats

from support.oracles import prior_draws

COUNT = 200_000
V3 = np.array([[1, 0.05, 0], [0.05, 0.5, 0], [0, 0, 2]])
TIMES = np.array([0, 1, 3])


def correlations(size, nu, rng):
    draws = prior_draws({"V": np.eye(size), "nu": nu}, COUNT, rng)
    sd = np.sqrt(np.diagonal(draws, axis1=1, axis2=2))
    return draws / sd[:, :, None] / sd[:, None]


def scaled(matrices, sd):
    return matrices * sd[..., :, None] * sd[..., None, :]


def inverse_gamma(V, nu, rng):
    return nu * np.asarray(V) / rng.chisquare(nu, (COUNT, np.size(V)))


def cors(V, nu, free, rng):
    """Draw matrices whose rows after the first `free` form a correlation matrix."""
    size, across = len(V), nu * V[free:, :free]
    left = stats.invwishart(nu, nu * V[:free, :free] - across.T @ across).rvs(COUNT, rng).reshape(COUNT, free, free)
    slopes = across + rng.normal(size=(COUNT, size - free, free)) @ np.linalg.cholesky(left).mT
    C = correlations(size - free, nu, rng)
    return np.block([[left + slopes.mT @ C @ slopes, slopes.mT @ C], [C @ slopes, C]])


def antedependent(coefficients, innovations):
    """Make antedependence matrices. The coefficients belong to the cells (2, 1), (3, 2) and (3, 1)."""
    B = np.zeros((COUNT, 3, 3))
    B[:, [1, 2, 2], [0, 1, 0]] = coefficients
    root = np.linalg.inv(np.eye(3) - B) * np.sqrt(innovations)[:, None]
    return root @ root.mT


def factored(factors, rng):
    loadings = rng.normal(size=(COUNT, 3, factors)) * np.sqrt([[0.5], [1], [0.2]])
    return loadings @ loadings.mT + inverse_gamma([1, 0.5, 2], 6, rng)[:, None] * np.eye(3)


def autoregressive(times, least, rng):
    rho = rng.uniform(least, 1, (COUNT, 1, 1))
    return inverse_gamma(1, 6, rng)[:, None] * rho ** np.abs(times[:, None] - times)


def submatrix(rng):
    draws = np.tile(np.eye(3), (COUNT, 1, 1))
    draws[:, :2, :2] = prior_draws({"V": V3[:2, :2], "nu": 5}, COUNT, rng)
    return draws


FA = {"V": V3, "nu": 6, "loading.V": [0.5, 1, 0.2]}
STRUCTURES = {
    "corg": ("corg(t)", {"V": np.eye(3), "nu": 4}, lambda rng: correlations(3, 4, rng)),
    "expanded corg": (
        "corg(t)",
        {"nu": 5, "alpha.V": [1, 2, 1]},
        lambda rng: scaled(correlations(3, 5, rng), rng.normal(size=(COUNT, 3)) * np.sqrt([1, 2, 1])),
    ),
    "corgh": ("corgh(t)", {"V": V3, "nu": 5}, lambda rng: scaled(correlations(3, 5, rng), np.sqrt(np.diag(V3)))),
    "cors": ("cors(t)", {"V": V3, "nu": 5, "fix": 2}, lambda rng: cors(V3, 5, 1, rng)),
    "cors with two free rows": ("cors(t)", {"V": V3, "nu": 5, "fix": 3}, lambda rng: cors(V3, 5, 2, rng)),
    "sub": ("sub(t)", {"V": V3, "nu": 5, "fix": 3}, submatrix),
    "ante2": (
        "ante2(t)",
        {"V": V3, "nu": 6, "beta.mu": [0.5, 0, -0.3], "beta.V": [0.2, 0.3, 0.1]},
        lambda rng: antedependent(
            rng.normal([0.5, 0, -0.3], np.sqrt([0.2, 0.3, 0.1]), (COUNT, 3)), inverse_gamma(np.diag(V3), 6, rng)
        ),
    ),
    "antec1v": (
        "antec1v(t)",
        {"V": 1, "nu": 6, "beta.V": 0.25},
        lambda rng: antedependent(rng.normal(0, 0.5, (COUNT, 1)) * [1, 1, 0], inverse_gamma(1, 6, rng)),
    ),
    "fa1": ("fa(t, 1)", FA, lambda rng: factored(1, rng)),
    "fa2": ("fa(t, k = 2)", FA, lambda rng: factored(2, rng)),
    "ar1": ("ar1(time)", {"V": 1, "nu": 6}, lambda rng: autoregressive(TIMES, -1, rng)),
    "ar1 at uneven times": (
        "ar1(sqrt(time))",
        {"V": 1, "nu": 6},
        lambda rng: autoregressive(TIMES**0.5 / (3**0.5 - 1), 0, rng),
    ),
}
STRUCTURES |= {
    name: ("us(t)", entry, lambda rng, entry=entry: prior_draws(entry, COUNT, rng))
    for name, entry in {
        "us": {"V": V3, "nu": 5},
        "us with fix": {"V": V3, "nu": 4, "fix": 2},
        "half-t us": {"V": np.eye(3), "nu": 5, "alpha.V": np.diag([1, 2, 0.5])},
    }.items()
}


def repeated(values):
    """Put rows of three values into long format, with an id for each row."""
    count = len(values)
    return pd.DataFrame(
        {
            "y": values.ravel(),
            "id": np.repeat(np.arange(count), 3),
            "t": list("abc") * count,
            "time": np.tile(TIMES, count),
        }
    )


def log_likelihood(values, covariances, prior_variance):
    """The log likelihood of independent rows under each covariance matrix, about means that have a normal prior."""
    count, mean = len(values), values.mean(axis=0)
    of_mean = covariances / count + prior_variance * np.eye(len(mean))
    squares = (np.linalg.inv(covariances) * (count * np.cov(values.T, ddof=0))).sum(axis=(1, 2)) + np.linalg.inv(
        of_mean
    ) @ mean @ mean
    return -((count - 1) * np.linalg.slogdet(covariances)[1] + np.linalg.slogdet(of_mean)[1] + squares) / 2
