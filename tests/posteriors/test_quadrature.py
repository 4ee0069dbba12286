"""Samplers against quadrature, on models small enough for it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp
from support.family_cases import CASES, INF
from support.oracles import (
    assert_mean,
    assert_posterior,
    both_samplers,
    category_chances,
    grid,
    log_inverse_gamma,
    normal_nodes,
    normal_prior,
    quick,
    random_pedigree,
    sample,
)
from support.solvers import SOLVERS

import pyglmm

UNIDENTIFIED = "ignore:The data cannot identify"


def one_latent(case):
    """The posterior of the intercept and the log residual variance."""
    nodes, weights = normal_nodes(60)
    axis = np.linspace(-25, 25, 2001)
    rows = [CubicSpline(axis, row) for row in np.clip(case.each_row(axis), -700, None)]

    def log_density(x):
        latent = np.clip(x[0][:, None] + np.exp(x[1] / 2)[:, None] * nodes, -25, 25)
        likelihood = sum(logsumexp(row(latent), b=weights, axis=1) for row in rows)
        return likelihood - x[0] ** 2 / 4 + log_inverse_gamma(x[1], 0.4, 8)

    return grid(log_density, [0, -1])


ONE_LATENT = [name for name, case in CASES.items() if case.latents == 1]


@pytest.mark.filterwarnings(UNIDENTIFIED)
@pytest.mark.parametrize(
    ("name", "sampler", "sliced"),
    [(name, sampler, False) for name in ONE_LATENT for sampler in ("gibbs", "auto")]
    + [(name, "gibbs", True) for name in ("categorical", "ordinal", "nzbinom")],
)
def test_families_with_one_latent_variable(name, sampler, sliced):
    case, prior = CASES[name], {"B": normal_prior(1), "R": {"V": 0.4, "nu": 8}}
    fit = sample(f"{case.left} ~ 1", case.data, sampler, family=name, prior=prior, slice=sliced)
    assert_posterior([fit.Sol.iloc[:, 0], np.log(fit.VCV["units"])], *one_latent(case))


@both_samplers
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.latents == 2])
def test_families_with_two_latent_variables(name, sampler):
    case, R = CASES[name], np.array([[0.5, 0.3], [0.3, 1.0]])
    nodes, weights = normal_nodes(14)
    residuals = np.linalg.cholesky(R) @ np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)

    def log_density(x):
        rows = case.each_row(*(x[:, :, None] + residuals[:, None]))
        return logsumexp(rows, b=np.outer(weights, weights).ravel(), axis=2).sum(axis=0) - (x**2).sum(axis=0) / 4

    prior = {"B": normal_prior(2), "R": {"V": R, "fix": 1}}
    fit = sample(
        f"{case.left} ~ trait - 1", case.data, sampler, family=name.split()[0], rcov="us(trait):units", prior=prior
    )
    assert_posterior(fit.Sol.to_numpy().T, *grid(log_density, [0, 0], points=19, reach=6))


@both_samplers
@pytest.mark.parametrize("rcov", ["idh(trait):units", "idv(trait):units"])
def test_a_residual_variance_beside_a_second_latent_variable(rcov, sampler):
    """MCMCglmm adds 2 to nu under idh, and ignores the data under idv."""
    case, pooled = CASES["hupoisson"], rcov.startswith("idv")
    nodes, weights = normal_nodes(14)
    first, second = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)

    def log_density(x):
        sd = np.exp(x[1] / 2)[:, None]
        rows = case.each_row(x[0][:, None] + sd * first, x[0][:, None] + (sd if pooled else 0 * sd + 0.4**0.5) * second)
        likelihood = logsumexp(rows, b=np.outer(weights, weights).ravel(), axis=2).sum(axis=0)
        return likelihood - x[0] ** 2 / 4 + log_inverse_gamma(x[1], 0.4, 8)

    R = {"V": 0.4, "nu": 8} if pooled else {"V": 0.4 * np.eye(2), "nu": 8, "fix": 2}
    fit = sample("y0 ~ 1", case.data, sampler, family="hupoisson", rcov=rcov, prior={"B": normal_prior(1), "R": R})
    assert_posterior([fit.Sol.iloc[:, 0], np.log(fit.VCV.iloc[:, 0])], *grid(log_density, [0, -1]))


@both_samplers
@pytest.mark.parametrize(("family", "sd"), [("threshold", 1.0), ("ordinal", 2**0.5)])
def test_a_narrow_ordered_category(family, sd, sampler):
    """A cutpoint move must be reversible, and rows under two residual variances must share their cutpoints."""
    counts = np.array([8, 6, 1, 8])

    def log_density(x):
        return counts @ np.log(category_chances(x[0], np.cumsum(np.exp(x[1:]), axis=0), sd)) + x[1] + x[2]

    data = pd.DataFrame({"y": np.repeat([1, 2, 3, 4], counts), "sex": np.arange(23) % 2})
    fit = sample(
        "y ~ 1", data, sampler, family=family, rcov="idh(factor(sex)):units", prior={"B": normal_prior(1, 1e10)}
    )
    assert fit.CP.columns.tolist() == ["cutpoint.traity.1", "cutpoint.traity.2"]
    nodes, weights = grid(log_density, [0, 0, -1], points=41)
    assert_posterior(
        [fit.Sol.iloc[:, 0], *fit.CP.to_numpy().T], [nodes[0], *np.cumsum(np.exp(nodes[1:]), axis=0)], weights
    )


@both_samplers
def test_a_threshold_trait_correlated_with_a_gaussian_one(sampler):
    """The cutpoint must be conditioned on the other trait. Some of each trait is missing."""
    R = np.array([[1, 0.9], [0.9, 1]])
    latent = np.random.default_rng(1).multivariate_normal([0, 0.5], R, 40)
    data = pd.DataFrame({"g": latent[:, 0], "t": np.searchsorted([0, 1], latent[:, 1]).astype(float)})
    data.loc[:3, "g"] = data.loc[4:7, "t"] = np.nan

    def log_density(x):
        value = x[2] - (x[0] ** 2 + x[1] ** 2) / 4
        for g, t in data.itertuples(index=False):
            mean, sd = (x[1], 1) if np.isnan(g) else (x[1] + 0.9 * (g - x[0]), 0.19**0.5)
            value = value + (0 if np.isnan(g) else -((g - x[0]) ** 2) / 2)
            value = value + (0 if np.isnan(t) else np.log(category_chances(mean, [np.exp(x[2])], sd)[int(t)]))
        return value

    prior = {"B": normal_prior(2), "R": {"V": R, "fix": 1}}
    fit = sample("cbind(g, t) ~ trait - 1", data, sampler, family=["gaussian", "threshold"], prior=prior)
    assert_posterior([*fit.Sol.to_numpy().T, np.log(fit.CP.iloc[:, 0])], *grid(log_density, [0, 0.5, 0], points=21))


def table_chances(means, cutpoints, r):
    """Of each pair of categories of two liabilities with correlation r, through a factor that they share."""
    nodes, weights = normal_nodes(24)
    loading, sd = np.sqrt(np.abs(r)), np.sqrt(1 - np.abs(r))
    first = category_chances(means[0] + loading * nodes[:, None], cutpoints[0], sd)
    second = category_chances(means[1] + np.sign(r) * loading * nodes[:, None], cutpoints[1], sd)
    return np.einsum("anx,bnx,n->abx", first, second, weights)


def from_table(counts):
    a, b = np.indices(counts.shape).reshape(2, -1)
    return pd.DataFrame({"a": np.repeat(a, counts.ravel()), "b": np.repeat(b, counts.ravel())})


@both_samplers
def test_two_ordered_traits(sampler):
    """A binary trait, and then one of four categories, whose cutpoints do not move in MCMCglmm."""
    counts = np.array([[9, 5, 3, 2], [3, 4, 6, 8]])

    def log_density(x):
        chances = table_chances(x[:2], [[], np.cumsum(np.exp(x[2:]), axis=0)], 0.5)
        return np.tensordot(counts, np.log(chances), 2) + x[2] + x[3]

    prior = {"B": normal_prior(2, 1e10), "R": {"V": [[1, 0.5], [0.5, 1]], "fix": 1}}
    fit = sample("cbind(a, b) ~ trait - 1", from_table(counts), sampler, family="threshold", prior=prior)
    gaps = np.diff(fit.CP.to_numpy().T, axis=0, prepend=0)
    assert_posterior(
        [*fit.Sol.to_numpy().T, *np.log(gaps)], *grid(log_density, [0, 0.5, -0.5, -0.5], points=11, reach=5.5)
    )


@both_samplers
def test_the_correlation_of_two_binary_traits(sampler):
    """The default prior holds both variances, and gives the correlation the density √(1 - r²)."""
    counts = np.array([[14, 6], [7, 13]])

    def log_density(x):
        r = np.tanh(x[2])
        return np.tensordot(counts, np.log(table_chances(x[:2], [[], []], r)), 2) + 1.5 * np.log(1 - r**2)

    fit = sample(
        "cbind(a, b) ~ trait - 1", from_table(counts), sampler, family="threshold", prior={"B": normal_prior(2, 1e10)}
    )
    assert (fit.VCV.iloc[:, [0, 3]] == 1).all(axis=None)
    assert_posterior(
        [*fit.Sol.to_numpy().T, np.arctanh(fit.VCV.iloc[:, 1])], *grid(log_density, [0, 0, 0.3], points=21)
    )


@both_samplers
def test_one_ordered_trait_twice_in_a_block(sampler):
    counts = np.array([[4, 2, 1], [1, 3, 2], [0, 2, 4]])

    def log_density(x):
        return np.tensordot(counts, np.log(table_chances([x[0]] * 2, [[np.exp(x[1])]] * 2, 0.5)), 2) + x[1]

    data = from_table(counts).reset_index().melt("index", value_name="y", var_name="time")
    prior = {"B": normal_prior(1, 1e10), "R": {"V": [[1, 0.5], [0.5, 1]], "fix": 1}}
    fit = sample("y ~ 1", data, sampler, family="threshold", rcov="us(time):index", prior=prior)
    assert_posterior([fit.Sol.iloc[:, 0], np.log(fit.CP.iloc[:, 0])], *grid(log_density, [0.5, 0]))


@both_samplers
def test_interval_censored_gaussian_data(sampler):
    """Censored records also count in the deviance."""
    rows = [(0, 4), (0, 4), (-1, 1), (1.2, 1.2), (2, INF), (-INF, 0.5), (0.3, 0.3), (1, 1.1), (-2, 0), (0.5, 3)]

    def log_likelihood(x):
        normal = stats.norm(x[0], np.exp(x[1] / 2))
        return sum(normal.logpdf(lo) if lo == hi else np.log(normal.cdf(hi) - normal.cdf(lo)) for lo, hi in rows)

    prior = {"B": normal_prior(1), "R": {"V": 1, "nu": 4}}
    fit = sample(
        "cbind(lo, hi) ~ 1",
        pd.DataFrame(rows, columns=["lo", "hi"]),
        sampler,
        family="cengaussian",
        prior=prior,
        pl=True,
    )
    draws = np.array([fit.Sol.iloc[:, 0], np.log(fit.VCV["units"])])
    nodes, weights = grid(lambda x: log_likelihood(x) - x[0] ** 2 / 4 + log_inverse_gamma(x[1], 1, 4), [1, 0])
    assert_posterior(draws, nodes, weights)
    np.testing.assert_allclose(fit.Deviance, -2 * log_likelihood(draws))
    mean, sd = nodes[0], np.exp(nodes[1] / 2)
    assert_mean(
        fit.Liab[0], np.nan_to_num(stats.truncnorm.mean(-mean / sd, (4 - mean) / sd, mean, sd)) @ weights, "a liability"
    )


@pytest.mark.parametrize("solver", SOLVERS)
@both_samplers
@pytest.mark.parametrize("expanded", [False, True])
def test_an_animal_model_with_sampling_errors(expanded, sampler, solver, rng):
    pedigree, a = random_pedigree(rng, 30)
    ids, mev = np.append(np.arange(8, 30), np.arange(18, 30)), rng.uniform(0.05, 0.4, 34)
    y = 1 + rng.multivariate_normal(np.zeros(30), 0.5 * a)[ids] + rng.normal(size=34) * np.sqrt(0.5 + mev)

    def covariance(x):
        return (
            2
            + np.exp(x[0])[:, None, None] * a[np.ix_(ids, ids)]
            + np.exp(x[1])[:, None, None] * np.eye(34)
            + np.diag(mev)
        )

    def log_density(x):
        likelihood = -(np.linalg.slogdet(covariance(x))[1] + np.linalg.inv(covariance(x)) @ y @ y) / 2
        genetic = stats.t.logpdf(np.exp(x[0] / 2), 2) + x[0] / 2 if expanded else log_inverse_gamma(x[0], 0.5, 3)
        return likelihood + genetic + log_inverse_gamma(x[1], 0.5, 3)

    G = pyglmm.HalfT(scale=1, df=2) if expanded else {"V": 0.5, "nu": 3}
    prior = {"B": normal_prior(1), "G": [G], "R": {"V": 0.5, "nu": 3}}
    data = pd.DataFrame({"y": y, "animal": pedigree["id"].to_numpy()[ids]})
    fit = sample(
        "y ~ 1 + (1 | animal)", data, sampler, 30_000, pedigree=pedigree, mev=mev, prior=prior, solver=solver, pr=True
    )
    nodes, weights = grid(log_density, [0, 0], points=45, reach=9)
    assert_posterior(np.sqrt(fit.VCV[["animal", "units"]].to_numpy().T), np.exp(nodes / 2), weights)
    ancestor = np.exp(nodes[0]) * (np.linalg.solve(covariance(nodes), y) @ a[ids, 0])
    assert_mean(fit.Sol["animal.a0"], ancestor @ weights, "the breeding value of an ancestor")


@pytest.mark.filterwarnings(UNIDENTIFIED)
@pytest.mark.parametrize(
    ("test", "arguments"),
    [
        (test_families_with_one_latent_variable, {"name": "poisson", "sliced": False}),
        (test_families_with_two_latent_variables, {"name": "zipoisson"}),
        (test_a_narrow_ordered_category, {"family": "ordinal", "sd": 2**0.5}),
        (test_a_narrow_ordered_category, {"family": "threshold", "sd": 1.0}),
        (test_a_threshold_trait_correlated_with_a_gaussian_one, {}),
        (test_the_correlation_of_two_binary_traits, {}),
        (test_one_ordered_trait_twice_in_a_block, {}),
        (test_interval_censored_gaussian_data, {}),
    ],
    ids=["poisson", "zipoisson", "ordinal", "threshold", "mixed", "correlation", "shared cutpoints", "censored"],
)
def test_the_non_centred_scheme_against_quadrature(test, arguments, force, monkeypatch):
    force("non-centred")
    monkeypatch.setitem(
        globals(), "sample", lambda formula, data, _, **rest: quick(formula, data, nitt=8000, burnin=400, **rest)
    )
    test(sampler="auto", **arguments)
