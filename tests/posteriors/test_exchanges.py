"""The non-centred sampler's exchanges between fixed and random effects, in models that have no residual."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_expit, logsumexp
from support.oracles import assert_posterior, grid, log_inverse_gamma, normal_nodes, quick

from pyglmm.latent.layout import Layout
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.noncentred.exchange import find_exchanges

RNG = np.random.default_rng(8)
GROUPS, EACH = 8, 6
GROUP = np.repeat(np.arange(GROUPS), EACH)
DATA = pd.DataFrame(
    {
        "g": GROUP,
        "h": np.tile(np.arange(EACH), GROUPS),
        "between": RNG.normal(1, size=GROUPS)[GROUP],
        "within": RNG.normal(0.5, size=len(GROUP)),
    }
)
DATA["y"] = 1 * (RNG.logistic(size=len(GROUP)) < 0.5 + 1.5 * RNG.normal(size=GROUPS)[GROUP])
SIGN = (2 * DATA["y"].to_numpy() - 1).reshape(GROUPS, EACH)
PLAIN = {"family": "binomial", "rcov": "0"}

# The prior of β is narrow, correlated and away from the data, so that each of its parts matters to an exchange.
MEAN, COVARIANCE = np.array([-1.0, 0.8]), np.array([[0.6, 0.2], [0.2, 0.4]])


def log_fixed_prior(beta):
    gap = beta - MEAN[:, None]
    return -0.5 * (gap * np.linalg.solve(COVARIANCE, gap)).sum(axis=0)


def log_likelihood(predictor, weights):
    """Integrate each group's effects out. The predictor is points × nodes × groups × records."""
    return logsumexp(log_expit(SIGN * predictor).sum(axis=3), b=weights[:, None], axis=1).sum(axis=1)


def draw(formula, entry):
    prior = {"B": {"mu": MEAN, "V": COVARIANCE}, "G": [entry]}
    return quick(formula, DATA, prior=prior, sampler="non-centred", nitt=12_000, burnin=500, **PLAIN)


def test_a_random_intercept_and_a_covariate_of_the_groups_match_quadrature():
    (nodes, weights), between = normal_nodes(24), DATA["between"].to_numpy().reshape(GROUPS, EACH)

    def log_density(x):
        intercept, slope, log_variance = x[:, :, None, None, None]
        predictor = intercept + slope * between + np.exp(log_variance / 2) * nodes[:, None, None]
        return log_likelihood(predictor, weights) + log_fixed_prior(x[:2]) + log_inverse_gamma(x[2], 1.5, 8)

    fit = draw("y ~ between + (1 | g)", {"V": 1.5, "nu": 8})
    assert_posterior([*fit.Sol.to_numpy().T, np.log(fit.VCV["g"])], *grid(log_density, [0, 0, 0], 15, 5.5))


def test_the_means_of_correlated_intercepts_and_slopes_match_quadrature():
    (nodes, weights), matrix = normal_nodes(16), np.array([[1.5, -0.7], [-0.7, 0.6]])
    within = DATA["within"].to_numpy().reshape(GROUPS, EACH)
    effects = np.linalg.cholesky(matrix) @ np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)

    def log_density(beta):
        intercept, slope = (beta[:, :, None] + effects[:, None])[..., None, None]
        return log_likelihood(intercept + slope * within, np.outer(weights, weights).ravel()) + log_fixed_prior(beta)

    fit = draw("y ~ within + (within | g)", {"V": matrix, "fix": 1})
    assert_posterior(fit.Sol.to_numpy().T, *grid(log_density, [0, 0], 15, 5.5))


def test_a_chain_with_exchanges_is_extended_to_the_same_draws():
    whole, half = (quick("y ~ between + (1 | g)", DATA, sampler="non-centred", nitt=n, **PLAIN) for n in (300, 200))
    pd.testing.assert_frame_equal(half.extend(100, verbose=False).Sol, whole.Sol, check_exact=True)


@pytest.mark.parametrize(
    ("formula", "counts"),
    [
        ("y ~ between + within + (1 | g) + (1 | h)", [2, 1]),
        ("y ~ between * within + (within | g)", [2, 2]),
        ("y ~ factor(h) - 1 + (1 | g)", [1]),
        ("y ~ within - 1 + (1 | g)", []),
        ("y ~ I(between + within / 1e5) + (1 | g)", [1]),
    ],
)
def test_every_direction_that_leaves_the_predictor_alone_is_found_and_no_other(formula, counts):
    layout = Layout(build_model(formula, DATA, **PLAIN))
    exchanges = find_exchanges(layout)
    assert [len(exchange.directions.fixed) for exchange in exchanges] == counts
    for exchange in exchanges:
        component, directions = exchange.component, exchange.directions
        random = layout.design[:, layout.model.effect_slices[component]].toarray()
        row = random.reshape(len(DATA), component.size, -1)[:, exchange.row]
        fixed = layout.design[:, : len(layout.centre)]
        np.testing.assert_allclose(fixed @ directions.fixed.T, row @ directions.levels.T, atol=1e-10)
