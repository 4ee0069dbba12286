"""Markers under likelihoods that are not independent normal residuals, against importance sampling from the prior.

The data are few and the effects large, so that a Gaussian stand-in for the likelihood is a poor one.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.oracles import assert_mean, normal_prior, quick, sample
from support.same_fits import assert_same
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm.model.build import build_model
from pyglmm.sampling.steps.markers.scheme import MarkerMoves

FIELD = "ar1(col):ar1(row)"
RNG = np.random.default_rng(3)
CALLS = RNG.binomial(2, 0.4, (12, 3)).astype(float)
CALLS[:, 1] = np.where(RNG.random(12) < 0.6, CALLS[:, 0], CALLS[:, 1])
GENOTYPES = pyglmm.read_genotypes(CALLS, [f"a{i}" for i in range(12)])
PLOT = np.arange(16)
INDIVIDUAL = 1 + PLOT % 11  # so some ids have two records, and the first has none
X = (CALLS - CALLS.mean(axis=0))[INDIVIDUAL]
DATA = pd.DataFrame({"id": GENOTYPES.ids[INDIVIDUAL], "col": PLOT % 4, "row": PLOT // 4, "time": PLOT // 11}).assign(
    a=X[:, 0] + np.sin(PLOT // 4 * 1.3) + RNG.normal(0, 0.4, 16),
    n=RNG.poisson(np.exp(1.2 * X[:, 0])),
    yes=(RNG.logistic(size=16) < 2 * X[:, 0]).astype(int),
)
GAPS = DATA.assign(a=DATA["a"].mask(PLOT == 6)).drop(9)


def draw_prior(term, formula, options, count, rng):
    """Draw the variances of a term on one trait, as count × markers, and its parameters."""
    pi = rng.beta(9, 1, count) if term.pi is None and term.selects else np.full(count, term.pi or 0.0)
    typical = build_model(formula, markers=term, **options).markers[0].typical_scale
    scale = np.full(count, term.scale) if term.scale else typical * rng.chisquare(1, count)
    variances = term.nu * scale[:, None] / rng.chisquare(term.nu, (count, 1 if term.common else 3))
    free = {"pi": pi} if np.ptp(pi) else {}
    return variances * (rng.random((count, 3)) >= pi[:, None]), free | ({} if term.scale else {"scale": scale})


def assert_weighted(draws, values, log_weights, what):
    weights = special.softmax(log_weights)
    expected = weights @ values
    assert_mean(draws, expected, what, np.linalg.norm(weights * (values - expected)), 1 / (weights @ weights))


def assert_markers(fit, effects, parameters, log_weights):
    """Compare bounded functions of the effects, since their priors have heavy tails, and the term's parameters."""
    found, exact = np.tanh(fit.Sol.to_numpy()[:, -effects.shape[1] :].T), np.tanh(effects.T)
    for i in range(len(exact)):
        assert_weighted(found[i], exact[i], log_weights, f"effect {i}")
        for j in range(i + 1):
            assert_weighted(found[i] * found[j], exact[i] * exact[j], log_weights, f"product {i}, {j}")
    for name, values in parameters.items():
        assert_weighted(np.log(fit.Markers[f"markers.{name}"]), np.log(values), log_weights, name)


def negative_binomial(predictor, size):
    """Give the log likelihood of the counts, for a row of predictors and a size in each draw."""
    counts, size = DATA["n"].to_numpy(), np.reshape(size, (-1, 1))
    constant = special.gammaln(counts + size) - special.gammaln(size) + size * np.log(size)
    return (constant + counts * predictor - (counts + size) * np.logaddexp(predictor, np.log(size))).sum(axis=1)


def logistic(predictor):
    """Give the log likelihood of the binary trait, for a row of predictors in each draw."""
    return special.log_expit(predictor * (2 * DATA["yes"].to_numpy() - 1)).sum(axis=1)


@pytest.mark.parametrize("term", [pyglmm.BayesB(GENOTYPES), pyglmm.BayesC(GENOTYPES, scale=1.0)], ids=["B", "C"])
def test_a_negative_binomial_trait(term):
    rng, count = monte_carlo_rng(), 200_000
    prior = {"B": normal_prior(1, 1.0), "D": {"size": {"shape": 4, "rate": 0.5}}}
    options = {"data": DATA, "family": "negbinomial", "prior": prior}
    fit = sample("n ~ 1", sampler="auto", nitt=30_000, markers=term, pr=True, **options)
    variances, parameters = draw_prior(term, "n ~ 1", options, count, rng)
    effects, size = np.sqrt(variances) * rng.normal(size=(count, 3)), rng.gamma(4, 2, count)
    log_weights = negative_binomial(rng.normal(size=(count, 1)) + effects @ X.T, size)
    assert_markers(fit, effects, parameters, log_weights)
    assert_weighted(np.log(fit.Dispersion.iloc[:, 0]), np.log(size), log_weights, "size")


@pytest.mark.parametrize("term", [pyglmm.Ridge(GENOTYPES), pyglmm.BayesA(GENOTYPES, scale=2.0)], ids=["Ridge", "A"])
def test_a_plain_logistic_trait(term):
    rng, count = monte_carlo_rng(), 200_000
    options = {"data": DATA, "family": "binomial", "rcov": "0", "prior": {"B": normal_prior(1, 1.0)}}
    fit = sample("yes ~ 1", sampler="auto", nitt=20_000, markers=term, pr=True, **options)
    variances, parameters = draw_prior(term, "yes ~ 1", options, count, rng)
    effects = np.sqrt(variances) * rng.normal(size=(count, 3))
    assert_markers(fit, effects, parameters, logistic(rng.normal(size=(count, 1)) + effects @ X.T))


def test_the_move_of_the_shares_on_its_own(monkeypatch):
    """The move draws every marker, so it is a sampler with no sweep to hide its faults."""
    rng, count, steps, term = monte_carlo_rng(), 200_000, MarkerMoves.steps, pyglmm.BayesC(GENOTYPES, nu=1e6, scale=4.0)
    monkeypatch.setattr(MarkerMoves, "steps", lambda *arguments: steps(*arguments)[:1])
    options = {"data": DATA, "family": "binomial", "rcov": "0", "prior": {"B": normal_prior(1, 1.0)}}
    fit = sample("yes ~ 1", sampler="auto", nitt=40_000, markers=term, pr=True, **options)
    variances, parameters = draw_prior(term, "yes ~ 1", options, count, rng)
    effects = np.sqrt(variances) * rng.normal(size=(count, 3))
    assert_markers(fit, effects, parameters, logistic(rng.normal(size=(count, 1)) + effects @ X.T))


def test_the_stretch_of_one_marker_under_a_skewed_likelihood():
    """The stretch ends each iteration, and redraws the whole effect of a single marker. Most counts are 0."""
    rng, count, term = monte_carlo_rng(), 200_000, pyglmm.Ridge(pyglmm.read_genotypes(CALLS[:, :1], GENOTYPES.ids))
    counts = 3 * (X[:, 0] == X[:, 0].max())
    options = {"data": DATA.assign(n=counts), "family": "poisson", "rcov": "0", "prior": {"B": normal_prior(1, 1.0)}}
    fit = sample("n ~ 1", sampler="auto", nitt=40_000, markers=term, pr=True, **options)
    variances, parameters = draw_prior(term, "n ~ 1", options, count, rng)
    effects = np.sqrt(variances[:, :1]) * rng.normal(size=(count, 1))
    predictor = rng.normal(size=(count, 1)) + effects * X[:, 0]
    assert_markers(fit, effects, parameters, (counts * predictor - np.exp(predictor)).sum(axis=1))


def test_two_traits_of_which_one_has_no_residual():
    rng, count, scale = monte_carlo_rng(), 250_000, np.array([[0.6, 0.3], [0.3, 0.6]])
    term = pyglmm.BayesC(GENOTYPES, trait=["a", "n"], pi=0.5, scale=scale)
    prior = {"B": normal_prior(2, 0.2), "R": pyglmm.Fixed(2.0), "D": {"size": 5}}
    options = {"family": ["gaussian", "negbinomial"], "prior": prior, "markers": term, "pr": True}
    fit = sample("cbind(a, n) ~ trait - 1", DATA, "auto", 20_000, **options)
    roots = np.linalg.cholesky(stats.invwishart(term.nu + 1, term.nu * scale).rvs(count, rng))
    effects = roots @ rng.normal(size=(count, 2, 3)) * (rng.random((count, 1, 3)) < 0.5)
    predictor = rng.normal(0, 0.2**0.5, (count, 2, 1)) + effects @ X.T
    log_weights = negative_binomial(predictor[:, 1], 5) - ((predictor[:, 0] - DATA["a"].to_numpy()) ** 2).sum(1) / 4
    assert_markers(fit, effects.reshape(count, 6), {}, log_weights)


def autoregressive(positions, rng, count):
    """Draw correlation matrices of these positions, with a uniform ρ."""
    return rng.uniform(-1, 1, (count, 1, 1)) ** abs(np.subtract.outer(*[positions.to_numpy()] * 2))


GAUSSIAN = {  # each has the term, the options of the fit, the axes that correlate, and the column within which they do
    "a field with a nugget": (pyglmm.BayesC(GENOTYPES, pi=0.5), {"random": FIELD}, ["col", "row"], None),
    "a residual field with missing plots": (pyglmm.BayesA(GENOTYPES), {"rcov": FIELD}, ["col", "row"], None),
    "residuals that join ids": (pyglmm.Ridge(GENOTYPES), {"rcov": "ar1(col):row"}, ["col"], "row"),
    "repeated records": (pyglmm.BayesB(GENOTYPES, pi=0.5), {"rcov": "ar1(time):id"}, ["time"], "id"),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_correlated_gaussian_records(name):
    """The effects are drawn from their conditional normal, so only the variances and correlations are weighted."""
    (term, options, axes, within), rng, count = GAUSSIAN[name], monte_carlo_rng(), 30_000
    nugget, spread = 0.2 * ("random" in options), pyglmm.IW(0.5, 6)
    prior = {"G": spread, "R": pyglmm.Fixed(nugget)} if nugget else {"R": spread}
    options = options | {"data": GAPS, "prior": prior | {"B": normal_prior(1, 1.0)}}
    fit = sample("a ~ 1", sampler="auto", nitt=16_000, markers=term, pr=True, **options)

    seen = GAPS.dropna()
    x, y = X[seen.index], seen["a"].to_numpy()
    variances, parameters = draw_prior(term, "a ~ 1", options, count, rng)
    noise = np.prod([autoregressive(seen[axis], rng, count) for axis in axes], axis=0)
    noise *= np.equal.outer(*[seen[within].to_numpy()] * 2) if within else 1
    noise = 1 + noise * 3 / rng.chisquare(6, (count, 1, 1)) + (nugget + 1e-9) * np.eye(len(y))
    with_effects = variances[:, :, None] * x.T
    total = noise + x @ with_effects
    effects = np.sqrt(variances) * rng.normal(size=(count, 3))
    simulated = effects @ x.T + (np.linalg.cholesky(noise) @ rng.normal(size=(count, len(y), 1)))[..., 0]
    solved = np.linalg.solve(total, np.stack([y - simulated, y + 0 * simulated], axis=-1))
    effects += (with_effects @ solved)[..., 0]
    assert_markers(fit, effects, parameters, -(np.linalg.slogdet(total)[1] + solved[..., 1] @ y) / 2)


@pytest.mark.parametrize(
    ("formula", "term", "options"),
    [
        ("n ~ 1", pyglmm.BayesB(GENOTYPES), {"family": "negbinomial"}),
        ("row ~ 1", pyglmm.Ridge(GENOTYPES), {"family": "ordinal", "rcov": "0"}),
        ("a ~ 1", pyglmm.BayesR(GENOTYPES), {"rcov": FIELD}),
    ],
)
def test_a_saved_fit_goes_on_as_if_it_had_never_stopped(formula, term, options, tmp_path):
    """The chain differs if a step forgets what burn-in taught it, or keeps the bounds of an earlier cutpoint."""
    quick(formula, GAPS, markers=term, nitt=200, **options).save(tmp_path / "fit.nc")
    extended = pyglmm.load(tmp_path / "fit.nc").extend(100, verbose=False)
    assert_same(extended, quick(formula, GAPS, markers=term, **options))
