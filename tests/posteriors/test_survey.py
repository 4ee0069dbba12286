"""The marginal sampler with proposals from a surveyed stand-in, which models with sites and many (co)variances get."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from support.monte_carlo import require_of_draws
from support.oracles import (
    assert_gradient,
    assert_posterior,
    category_chances,
    grid,
    log_inverse_gamma,
    normal_nodes,
    normal_prior,
    quick,
)

from pyglmm.latent.layout import Layout
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.choice import choose
from pyglmm.sampling.samplers.marginal import sampler
from pyglmm.sampling.samplers.strata.stand_in import StandIn

RNG = np.random.default_rng(5)
GROUP = np.repeat(np.arange(12), 5)
ORDERED = pd.DataFrame({"g": GROUP, "y": np.digitize(RNG.normal(size=12)[GROUP] + RNG.normal(size=60), [-0.3, 0.8])})
OPTIONS = {"family": "threshold", "sampler": "marginal", "prior": {"B": normal_prior(1), "G": [{"V": 1, "nu": 6}]}}


@pytest.fixture
def surveys(monkeypatch):
    """Survey even the smallest model, and give the list to which each chain adds the survey that it takes."""
    taken, adopt = [], sampler._MarginalChain.adopt
    monkeypatch.setattr(sampler, "_FEWEST_SURVEYED", 1)
    monkeypatch.setattr(sampler, "_WORTH_SURVEYING", 0)
    monkeypatch.setattr(
        sampler._MarginalChain, "adopt", lambda chain, found: taken.append(found) or adopt(chain, found)
    )
    return taken


def test_a_variance_and_a_cutpoint_match_quadrature(surveys):
    nodes, weights = normal_nodes(30)
    counts = pd.crosstab(ORDERED["g"], ORDERED["y"]).to_numpy()

    def log_density(x):
        mean = x[0][:, None] + np.exp(x[1] / 2)[:, None] * nodes
        chances = np.log(category_chances(mean, [np.exp(x[2])[:, None]]).clip(1e-300))
        likelihood = logsumexp(np.tensordot(counts, chances, 1), b=weights, axis=2).sum(axis=0)
        return likelihood - x[0] ** 2 / 4 + log_inverse_gamma(x[1], 1, 6) + x[2]

    fit = quick("y ~ (1 | g)", ORDERED, nitt=10_000, burnin=200, **OPTIONS)
    require_of_draws(surveys, "a survey that succeeds")
    draws = [fit.Sol.iloc[:, 0], np.log(fit.VCV["g"]), np.log(fit.CP.iloc[:, 0])]
    assert_posterior(draws, *grid(log_density, [0, 0, 0], 15, 5.5))


def test_a_chain_with_a_stand_in_is_resumed_exactly(surveys):
    whole, half = (quick("y ~ (1 | g)", ORDERED, nitt=nitt, **OPTIONS) for nitt in (300, 200))
    require_of_draws(surveys, "a survey that succeeds")
    pd.testing.assert_frame_equal(half.extend(100, verbose=False).VCV, whole.VCV)


def test_the_stand_in_is_close_with_a_gaussian_trait_cutpoints_and_a_dispersion(surveys, rng):
    group = np.arange(600) // 4
    predictors = rng.multivariate_normal(np.zeros(3), 0.3 * np.eye(3) + 0.1, 150)[group].T
    data = pd.DataFrame(
        {
            "g": group,
            "size": 1000 * (predictors[0] + rng.normal(size=600)),
            "grade": np.digitize(predictors[1] + rng.normal(size=600), [-0.5, 0.3, 1]),
            "eggs": rng.negative_binomial(4, 4 / (4 + np.exp(1.5 + predictors[2]))),
        }
    )
    families = ["gaussian", "threshold", "negbinomial"]
    model = build_model("cbind(size, grade, eggs) ~ trait - 1", data, random="us(trait):g", family=families)
    survey = choose("marginal", Layout(model), "auto", False).survey
    require_of_draws(survey and survey.stand_in.acceptance > 0.6, "a stand-in whose proposals are mostly accepted")
    pilot = survey.stand_in
    assert_gradient(StandIn.of(pilot.strata, pilot.parameters).target().target, pilot.position, rng)
