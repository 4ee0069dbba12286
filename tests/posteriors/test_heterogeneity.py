"""Genetically structured residual variance, and the samplers of Waagepetersen et al. (2008)."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from support.oracles import assert_mean, assert_posterior, grid, log_inverse_gamma, normal_nodes, normal_prior, sample

import pyglmm
from pyglmm import PyglmmError

every_sampler = pytest.mark.parametrize("sampler", ["auto", "lh", "nx", "nxlh"])
PEDIGREE = pd.DataFrame(
    {"id": list("hgfedcba"), "dam": [*"eecaa", None, None, None], "sire": [*"fddbb", None, None, None]}
)


def log_likelihood(y, mean, log_variance):
    return sum(stats.norm.logpdf(value, mean, np.exp(log_variance / 2)) for value in y)


@every_sampler
def test_the_toy_example_of_the_paper(sampler):
    y, G = [-2.62, -2.42], np.array([[1, 0.375], [0.375, 0.25]])
    data = pd.DataFrame({"y": y, "animal": "only"})
    prior = {"B": {"mu": [0, -1], "V": 1e-12 * np.eye(2)}, "G": pyglmm.Fixed(G)}
    fit = sample("y ~ trait - 1 + us(trait):animal", data, sampler, 100_000, family="hetgaussian", prior=prior, pr=True)
    exact = grid(
        lambda a: stats.multivariate_normal(cov=G).logpdf(a.T) + log_likelihood(y, a[0], a[1] - 1), [-1, 0], 101
    )
    assert_posterior(fit.Sol.to_numpy().T[2:], *exact)


@pytest.fixture(scope="module")
def grouped():
    """Its data, and the posterior of both intercepts and of the log variance between groups of each trait."""
    rng = np.random.default_rng(5)
    y = rng.normal(rng.normal(0, 1, (5, 1)), np.exp(rng.normal(0, 0.4, (5, 1))), (5, 4))
    y[0, 0] = np.nan
    z, weights = normal_nodes(20)

    def log_density(x):
        noise, between = np.exp(x[1][:, None] + np.exp(x[3] / 2)[:, None] * z), np.exp(x[2])[:, None]
        value = log_inverse_gamma(x[2:], 0.5, 8).sum(axis=0) - (x[:2] ** 2).sum(axis=0) / 4
        for row in (row[~np.isnan(row)] for row in y):  # the mean's effect is integrated out exactly
            n, total = len(row), noise + len(row) * between
            squares = n * row.var() / noise + n * (row.mean() - x[0][:, None]) ** 2 / total
            value += logsumexp(-((n - 1) * np.log(noise) + np.log(total) + squares) / 2, b=weights, axis=1)
        return value

    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(list("abcde"), 4)})
    return data, grid(log_density, [0, 0, -1, -1], points=15, reach=6)


@every_sampler
def test_free_variances_agree_with_quadrature(grouped, sampler):
    prior = {"B": normal_prior(2), "G": pyglmm.InverseWishart(0.5, 8)}
    fit = sample("y ~ trait - 1 + idh(trait):g", grouped[0], sampler, 100_000, family="hetgaussian", prior=prior)
    assert_posterior([*fit.Sol.to_numpy().T, *np.log(fit.VCV.to_numpy().T)], *grouped[1])


@pytest.fixture(scope="module")
def related():
    """An inbred pedigree, and its posterior by importance sampling from the prior."""
    rng, count = np.random.default_rng(2), 400_000
    data = pd.DataFrame({"animal": list("ddeefgghh"), "y": [0.9, 1.6, 0.2, 1.1, -0.7, 1.9, -0.4, 0.3, 0.5]})
    inverse = pyglmm.inverse_a(PEDIGREE)
    G, beta = stats.invwishart(8, 4 * np.eye(2)).rvs(count, rng), rng.normal(0, 0.5, (count, 2))
    root = np.linalg.cholesky(np.linalg.inv(inverse.inverse.toarray()))
    effects = np.linalg.cholesky(G) @ rng.normal(size=(count, 2, 8)) @ root.T
    own = beta[:, :, None] + effects[:, :, inverse.ids.get_indexer(data["animal"])]
    weights = np.exp(stats.norm.logpdf(data["y"], own[:, 0], np.exp(own[:, 1] / 2)).sum(axis=1))
    return data, np.column_stack([beta, G.reshape(-1, 4), effects[:, :, 0]]), weights / weights.sum()


@every_sampler
def test_a_genetic_correlation_on_a_pedigree(related, sampler):
    data, draws, weights = related
    prior = {"B": normal_prior(2, 0.25), "G": pyglmm.InverseWishart(0.5, 8)}
    options = {"family": "hetgaussian", "prior": prior, "pedigree": PEDIGREE, "pr": True}
    fit = sample("y ~ trait - 1 + us(trait):animal", data, sampler, 60_000, **options)
    ours = pd.concat([fit.Sol.iloc[:, :2], fit.VCV, fit.Sol.filter(like=".h")], axis=1)
    for name, exact in zip(ours, np.tanh(draws.T), strict=True):
        mean = exact @ weights
        assert_mean(np.tanh(ours[name]), mean, name, np.linalg.norm(weights * (exact - mean)))


@every_sampler
def test_a_regression_of_the_variance_without_random_terms(sampler, rng):
    """In this coding the intercept acts on both traits."""
    y = rng.normal(1, 2, 12)
    fit = sample(
        "y ~ trait", pd.DataFrame({"y": y}), sampler, 40_000, family="hetgaussian", prior={"B": normal_prior(2)}
    )
    exact = grid(lambda b: log_likelihood(y, b[0], b[0] + b[1]) - (b**2).sum(axis=0) / 4, [0, 0], 61)
    assert_posterior(fit.Sol.to_numpy().T, *exact)
    assert fit.VCV.shape[1] == 0
    mean, contrast = fit.Sol.iloc[-1]
    assert fit.Deviance.iloc[-1] == pytest.approx(-2 * log_likelihood(y, mean, mean + contrast))
    assert np.isfinite(fit.summary().DIC)


def test_the_rabbits_give_back_their_simulation():
    data, pedigree = pyglmm.datasets.rabbits()
    assert (len(data), len(pedigree)) == (2996, 1161)
    formula = "litter ~ trait - 1 + trait:factor(parity) + us(trait):animal + idh(trait):pe"
    fit = pyglmm.fit(formula, data, pedigree, family="hetgaussian", nitt=2000, thin=1, chains=1, seed=1, verbose=False)
    assert (abs(fit.VCV.mean() - [0.82, -0.268, -0.268, 0.16, 0.45, 0.12]) < 3.5 * fit.VCV.std()).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("tarsus ~ trait", {"rcov": "units"}, "no residual term.*'logvar_tarsus'"),
        ("tarsus ~ trait", {"prior": {"R": pyglmm.Fixed()}}, "no residual term"),
        (
            "cbind(tarsus, back) ~ trait",
            {"family": ["hetgaussian", "gaussian"], "rcov": "us(trait):units"},
            r"no residual term.*idh\(at.level\(trait, 3\)\):units",
        ),
        ("cbind(tarsus, back) ~ trait", {"family": ["hetgaussian", "gaussian"], "sampler": "nx"}, "any family but"),
        ("tarsus ~ sex", {}, "no fixed effect to tell them apart"),
    ],
)
def test_models_that_make_no_sense(formula, options, message):
    with pytest.raises(PyglmmError, match=message):
        pyglmm.fit(formula, pyglmm.datasets.cross_fostering()[0], **{"family": "hetgaussian"} | options)
