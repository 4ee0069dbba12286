"""Offsets, paths, `theta_scale` and `me`, against quadrature and enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from support.oracles import assert_mean, assert_posterior, grid, normal_nodes, normal_prior, sample

import pyglmm
from pyglmm import PyglmmError
from pyglmm.model.build import build_model

R = np.array([[1, 0.3], [0.3, 0.6]])
HELD = {"V": R, "fix": 1}


def test_an_offset_is_a_known_part_of_the_predictor(rng):
    data = pd.DataFrame({"y": rng.poisson(3, 15), "time": rng.uniform(1, 9, 15)})

    def log_density(x):
        return stats.poisson.logpmf(data.y, np.exp(x[0])[:, None] * data.time.to_numpy()).sum(axis=1)

    prior = {"B": {"V": 1e10}, "R": pyglmm.Fixed(1e-8)}
    fit = sample("y ~ offset(log(time))", data, "auto", family="poisson", prior=prior)
    assert_posterior(fit.Sol.to_numpy().T, *grid(log_density, [0]))


@pytest.mark.parametrize("missing", [False, True])
def test_paths_in_both_directions(missing, rng):
    """With no fixed effect but one common intercept, there are three unknowns."""
    values = rng.multivariate_normal([1, 1], R, 25)
    if missing:
        values[:3, 0] = values[2:6, 1] = np.nan

    def log_density(x):
        one = np.ones_like(x[0])
        inverse = np.linalg.inv(np.array([[one, -x[2]], [-x[1], one]]).transpose(2, 0, 1))
        means, covariances = inverse.sum(axis=2) * x[0][:, None], inverse @ R @ inverse.mT
        value = np.where(x[1] * x[2] < 1, -(x[0] ** 2) / 4 - (x[1] - 0.2) ** 2 / 0.2 - x[2] ** 2 / 0.2, -np.inf)
        for row in values:
            seen = np.flatnonzero(~np.isnan(row))
            gap, own = (row - means)[:, seen, None], covariances[:, seen][:, :, seen]
            value = value - (np.linalg.slogdet(own)[1] + (gap.mT @ np.linalg.solve(own, gap))[:, 0, 0]) / 2
        return value

    prior = {"B": normal_prior(1), "R": HELD, "Lambda": {"mu": [0.2, 0], "V": [0.1, 0.1]}}
    formula = "cbind(a, b) ~ path(1, 2, 2) + path('b', 'a')"
    fit = sample(formula, pd.DataFrame(values, columns=["a", "b"]), "auto", 23_000, prior=prior)
    assert fit.Lambda.columns.tolist() == ["path(1, 2, 2)", 'path("b", "a")']
    assert_posterior([fit.Sol.iloc[:, 0], *fit.Lambda.to_numpy().T], *grid(log_density, [1, 0, 0], points=19, reach=6))
    if not missing:
        beta, (forward, back) = fit.Sol.iloc[-1, 0], fit.Lambda.iloc[-1]
        residuals = values @ np.array([[1, -forward], [-back, 1]]) - beta
        exact = stats.multivariate_normal(cov=R).logpdf(residuals).sum() + 25 * np.log(1 - forward * back)
        assert fit.Deviance.iloc[-1] == pytest.approx(-2 * exact)


def test_a_path_from_a_latent_cause(rng):
    latent = rng.normal(0.8, 0.7, 20)
    data = pd.DataFrame({"n": rng.poisson(np.exp(latent)), "g": latent + rng.normal(0, 0.6, 20)})
    nodes, weights = normal_nodes(60)

    def log_density(x):
        cause = x[0][:, None, None] + 0.5**0.5 * nodes
        rows = stats.poisson.logpmf(data.n.to_numpy()[:, None], np.exp(cause))
        rows += stats.norm.logpdf(
            data.g.to_numpy()[:, None], x[1][:, None, None] + x[2][:, None, None] * cause, 0.4**0.5
        )
        return logsumexp(rows, b=weights, axis=2).sum(axis=1) - (x[0] ** 2 + x[1] ** 2) / 4

    prior = {"B": normal_prior(2), "R": pyglmm.Fixed(np.diag([0.5, 0.4]))}
    fit = sample(
        "cbind(n, g) ~ trait - 1 + path(1, 2)",
        data,
        "gibbs",
        family=["poisson", "gaussian"],
        rcov="idh(trait):units",
        prior=prior,
    )
    assert_posterior([*fit.Sol.to_numpy().T, fit.Lambda.iloc[:, 0]], *grid(log_density, [1, 0, 1], points=15, reach=6))


def test_sir_among_the_members_of_a_group(rng):
    group = np.repeat(np.arange(8), [2, 3, 3, 4, 2, 3, 1, 2])
    data = pd.DataFrame({"y": rng.normal(size=8)[group] + rng.normal(1, 1, 20), "pen": group.astype(str)}).astype(
        {"pen": "category"}
    )
    mates = (group[:, None] == group) - np.eye(20)

    def log_density(x):
        residuals = data.y.to_numpy() - x[1][:, None] * (mates @ data.y) - x[0][:, None]
        return np.log(1 - x[1][:, None] * np.linalg.eigvalsh(mates)).sum(axis=1) - (residuals**2).sum(axis=1) / 2

    fit = sample("y ~ sir(~ pen, ~ pen, diag0 = TRUE)", data, "auto", 23_000, prior={"R": pyglmm.Fixed(1)})
    nodes = np.array(np.meshgrid(np.linspace(-2, 4, 200), np.linspace(-0.999, 0.333, 400))).reshape(2, -1)
    assert_posterior([fit.Sol.iloc[:, 0], fit.Lambda.iloc[:, 0]], nodes, softmax(log_density(nodes)))


def test_theta_scale(rng):
    """The residuals are correlated and of unequal variance, which MCMCglmm's update ignores."""
    group, x = np.arange(16) % 4, rng.normal(size=16)
    shared = x + rng.normal(size=4)[group]
    values = np.outer(shared, [1, 0.6]) + rng.multivariate_normal([0, 0], R, 16)
    data = pd.DataFrame({"a": values[:, 0], "b": values[:, 1], "x": x, "g": group})
    of_shared = 2 * np.outer(x, x) + 0.8 * (group[:, None] == group)

    def log_density(thetas):
        covariances = [np.kron(np.outer([1, t], [1, t]), of_shared) + np.kron(R, np.eye(16)) + 2 for t in thetas[0]]
        likelihood = [stats.multivariate_normal(cov=own).logpdf(values.T.ravel()) for own in covariances]
        return likelihood - (thetas[0] - 0.3) ** 2 / 0.5

    prior = {"B": normal_prior(2), "G": pyglmm.Fixed(0.8), "R": HELD, "S": {"mu": 0.3, "V": 0.25}}
    scaled = {"factor": "trait", "level": "b", "fixed": "x", "random": 1}
    fit = sample("cbind(a, b) ~ x", data, "auto", random="g", prior=prior, theta_scale=scaled)
    assert_posterior([fit.ThetaS["theta_scale"]], *grid(log_density, [0.5], points=41))
    assert "theta_scale" in fit.summary().fixed.index


def test_me_against_every_assignment_of_categories(rng):
    chances = rng.dirichlet([2, 2, 2], 5)
    group, x = np.repeat(np.arange(5), 3), rng.normal(size=15)
    y = np.array([0, 2, -1, 2, 0])[group] + rng.normal(0, 0.7, 15)
    data = pd.DataFrame({"y": y, "x": x, "g": group, "p": chances[group, 1], "q": chances[group, 2]})
    log_weights, means, squares = [], [], []
    for categories in itertools.product(range(3), repeat=5):
        own = np.eye(3)[np.array(categories)[group], 1:]
        design = np.column_stack([np.ones(15), own, own * x[:, None]])
        covariance = np.linalg.inv(design.T @ design / 0.5 + np.eye(5) / 2)
        means.append(covariance @ design.T @ y / 0.5)
        squares.append(means[-1] ** 2 + np.diag(covariance))
        marginal = stats.multivariate_normal(cov=2 * design @ design.T + 0.5 * np.eye(15)).logpdf(y)
        log_weights.append(marginal + np.log(chances[np.arange(5), categories]).sum())
    term = "me(~ p + q, type = 'dberkson', group = g)"
    fit = sample(f"y ~ {term} + {term}:x", data, "gibbs", prior={"B": normal_prior(5), "R": pyglmm.Fixed(0.5)})
    for j, name in enumerate(fit.Sol):
        assert_mean(fit.Sol[name], softmax(log_weights) @ np.array(means)[:, j], name)
        assert_mean(fit.Sol[name] ** 2, softmax(log_weights) @ np.array(squares)[:, j], name)


DATA = pd.DataFrame(
    {"a": [1, 0, 2, 5], "b": [0, 1, 1, 0], "c": [1, np.nan, 3, 1], "g": list("ppqq"), "p": [0.2, 0.2, 0.5, 0.6]}
)
SCALED = {"factor": "g", "level": "p", "fixed": 1}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a ~ offset(c)", {}, "offset is missing or infinite in row 2"),
        ("cbind(a, b) ~ path(2, 1)", {"family": ["gaussian", "threshold"]}, "censored Gaussian cause, as in rows"),
        ("cbind(a, b) ~ path(1, 3)", {}, "Give positions"),
        ("cbind(a, b) ~ path(1, 2, 3)", {}, "which is 2"),
        ("cbind(a, b) ~ path(1, 1)", {}, "other than itself"),
        ("c ~ sir(~ g, ~ g)", {}, "missing or not Gaussian, as in row 2"),
        ("cbind(a, b) ~ path(1, 2)", {"theta_scale": SCALED}, "path.* with theta_scale"),
        ("a ~ 1", {"theta_scale": SCALED | {"level": "r"}}, "level 'r'"),
        ("a ~ 1", {"theta_scale": SCALED | {"fixed": 2}}, "fixed = 2"),
        ("a ~ 1", {"prior": {"S": {"V": 1}}}, "was not given"),
        ("a ~ me(~ p, type = 'classical')", {}, "dberkson"),
        ("a ~ me(~ p, type = 'dberkson', group = g)", {}, "differ within a group, in row 4"),
        ("a ~ me(~ p + b, type = 'dberkson')", {}, "more than 1, in rows 2, 3"),
        ("a ~ 1", {"prior": {"R": {"covu": True}}}, "no random term"),
        ("a ~ 1", {"random": "g", "prior": {"R": {"covu": True}}}, "same levels"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, options, message):
    with pytest.raises(PyglmmError, match=message):
        build_model(formula, DATA, **options)
