"""Weights for families with a spread of their own, against SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp
from support.monte_carlo import assert_estimate
from support.oracles import assert_mean, assert_posterior, grid, normal_nodes, normal_prior, quick, sample

import pyglmm
from pyglmm import PyglmmError
from pyglmm.model.build import build_model
from pyglmm.model.families.base import Likelihood

RNG, N = np.random.default_rng(6), 24
DATA = pd.DataFrame({"w": RNG.uniform(0.3, 6, N), "g": np.arange(N) % 4, "n": RNG.poisson(2, N)})
DATA["y"], DATA["z"] = RNG.beta(3 * DATA.w, 4 * DATA.w), RNG.normal(size=N)
Y, W = DATA.y.to_numpy(), DATA.w.to_numpy()

# Each takes the weights, and then the columns of Sol and of Dispersion.
DISTRIBUTIONS = {
    "gamma": lambda w, mean, shape: stats.gamma(shape * w, scale=np.exp(mean) / (shape * w)),
    "beta": lambda w, mean, precision: stats.beta(precision * w * expit(mean), precision * w * expit(-mean)),
    "student": lambda w, mean, scale, df: stats.t(df, mean, scale / np.sqrt(w)),
    "hetgaussian": lambda w, mean, log_variance: stats.norm(mean, np.sqrt(np.exp(log_variance) / w)),
}
each_family = pytest.mark.parametrize("family", DISTRIBUTIONS)


def formula(family):
    return "y ~ trait - 1" if family == "hetgaussian" else "y ~ 1"


@each_family
def test_the_density_and_its_slope(family):
    (response,) = build_model(formula(family), DATA, family=family, weights="w").responses.each
    declared, latent = response.family.dispersions, np.array([0.3, -0.8][: len(response.records)])
    values = [1.7, 5.0][: len(declared)]
    data = Likelihood.of(response.data.y, len(latent), [v**p.power for v, p in zip(values, declared, strict=True)])
    data.latent[:] = latent[:, None]
    response.family.density(response.data)(data)

    def exact(at):
        return DISTRIBUTIONS[family](W, *at, *values).logpdf(Y)

    np.testing.assert_allclose(data.log_density, exact(latent), atol=1e-9)
    for slope, step in zip(data.slope, 1e-5 * np.eye(len(latent)), strict=True):
        np.testing.assert_allclose(slope, (exact(latent + step) - exact(latent - step)) / 2e-5, atol=1e-6)


@pytest.fixture(scope="module", params=DISTRIBUTIONS)
def fitted(request, tmp_path_factory):
    """Give a fit that has been saved and loaded, and a function from weights to its draws × rows of distributions."""
    family, path = request.param, tmp_path_factory.mktemp("weights") / "fit.nc"
    prior = {"D": {"df": 9}} if family == "student" else None
    quick(formula(family), DATA, family=family, weights="w", prior=prior, nitt=200).save(path)
    fit = pyglmm.load(path)
    draws = pd.concat([fit.Sol, fit.Dispersion], axis=1).to_numpy().T[:, :, None]
    return fit, lambda weights: DISTRIBUTIONS[family](weights, *draws)


def test_likelihoods_and_residuals_use_each_weight(fitted):
    fit, distribution = fitted
    rows = distribution(W)
    np.testing.assert_allclose(fit.log_likelihood(), rows.logpdf(Y), atol=1e-8)
    np.testing.assert_allclose(fit.Deviance, -2 * rows.logpdf(Y).sum(axis=1))
    pearson = (Y - rows.mean().mean(axis=0)) / np.sqrt(rows.var().mean(axis=0) + rows.mean().var(axis=0))
    np.testing.assert_allclose(fit.residuals("pearson").squeeze(), pearson)
    assert "Weights are precisions, and not multipliers of the log likelihood (y: " in str(fit.summary())


def test_new_rows_are_simulated_at_their_weights(fitted):
    fit, distribution = fitted
    simulated = fit.simulate(2000, {"w": [0.2, 30, np.nan]}, seed=1).to_numpy()
    for values, weight in zip(simulated, [0.2, 30, W.mean()], strict=True):
        quantiles = distribution(weight).cdf(values).mean(axis=0)  # which are uniform
        assert_mean(quantiles, 1 / 2, "the centre")
        assert_mean(np.abs(quantiles - 1 / 2), 1 / 4, "the spread")


@pytest.mark.parametrize(("scheme", "rcov"), [("marginal", None), ("non-centred", None), ("interweaving", "units")])
def test_the_posterior_of_a_weighted_gamma(scheme, rcov, force):
    """Groups have effects of a known variance. So have the records under `rcov`, and the weights leave those alone."""
    force(scheme)
    nodes, chances = normal_nodes(20)
    sd, groups = 0.1, np.equal.outer(*[np.arange(N) if rcov else DATA.g.to_numpy()] * 2)[:, : N if rcov else 4]

    def log_density(x):
        mean, shape = x[0][:, None, None] + sd * nodes[:, None], np.exp(x[1])[:, None, None]
        by_group = DISTRIBUTIONS["gamma"](W, mean, shape).logpdf(Y) @ groups
        prior = stats.norm.logpdf(x[0], 0, np.sqrt(2)) + stats.gamma.logpdf(np.exp(x[1]), 4, scale=2) + x[1]
        return logsumexp(by_group, b=chances[:, None], axis=1).sum(axis=1) + prior

    prior = {"B": normal_prior(1), "D": {"shape": {"shape": 4, "rate": 0.5}}, "R" if rcov else "G": pyglmm.Fixed(sd**2)}
    options = {"family": "gamma", "weights": "w", "prior": prior, "rcov": rcov, "random": None if rcov else "g"}
    fit = sample("y ~ 1", DATA, "auto", 12_000, **options)
    assert_posterior([fit.Sol.iloc[:, 0], np.log(fit.Dispersion.iloc[:, 0])], *grid(log_density, [-1, 2]))


def test_the_evidence_integrates_the_weighted_density():
    fit = quick("y ~ 1", DATA, family="gamma", weights="w", prior={"B": normal_prior(1), "D": {"shape": 6}})
    means, evidence = np.arange(-2, 0, 0.01), fit.log_evidence()
    joint = DISTRIBUTIONS["gamma"](W, means[:, None], 6).logpdf(Y).sum(axis=1) + stats.norm.logpdf(means, 0, np.sqrt(2))
    assert_estimate(evidence, logsumexp(joint, b=0.01), evidence.mcse, "the evidence", tolerance=0.01)


@pytest.mark.parametrize("family", ["gamma", "beta", "student"])
def test_the_default_prior_follows_the_unit_of_the_weights(family):
    first, second = (build_model("y ~ 1", DATA, family=family, weights=unit * W).dispersions for unit in (1, 100))
    for a, b, factor in zip(first, second, [100, 1], strict=False):
        np.testing.assert_allclose([b.start, b.scale.item() ** 2], [factor * a.start, factor * a.scale.item() ** 2])
    np.testing.assert_allclose(second[0].prior.alpha_V, 100 * first[0].prior.alpha_V)


def test_one_column_of_weights_acts_on_each_family_in_its_way():
    fit = quick("cbind(y, z) ~ trait - 1", DATA, family=["gamma", "gaussian"], weights="w", nitt=120)
    mean_y, mean_z, shape, variance = np.hstack([fit.Sol, fit.Dispersion, fit.VCV]).T[:, :, None]
    rows = DISTRIBUTIONS["gamma"](W, mean_y, shape).logpdf(Y) + stats.norm.logpdf(DATA.z, mean_z, np.sqrt(variance / W))
    np.testing.assert_allclose(fit.log_likelihood(), rows)
    assert "(y: shape × w; z: residual variance / w)" in str(fit.summary())


@pytest.mark.parametrize(
    ("left", "family", "remedy"),
    [
        ("n", "negbinomial", r"offset\(log"),
        ("n", "hupoisson", r"offset\(log"),
        ("n > 1", "bernoulli", r"cbind\(successes, failures\)"),
        ("n > 1", "threshold", "repeat it"),
        ("y", "weibull", "repeat it"),
        ("y", "exponential", "the family gamma"),
        ("cbind(y, n)", ["gamma", "poisson"], "a list with None for 'n'"),
    ],
)
def test_a_family_without_weights_gives_its_remedy(left, family, remedy):
    with pytest.raises(PyglmmError, match=f"cannot have weights.*not a multiplier.*{remedy}"):
        build_model(f"{left} ~ 1", DATA, family=family, weights="w")
