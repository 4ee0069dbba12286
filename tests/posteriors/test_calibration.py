"""Samplers against their own priors: Geweke's joint test, and simulation-based calibration."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.monte_carlo import assert_estimate
from support.oracles import (
    assert_mean,
    prior_draws,
    random_pedigree,
    summaries,
)
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.model.build import build_model
from pyglmm.sampling.run.chain import Chain
from pyglmm.sampling.samplers.gibbs import Gibbs

REPLICATES = int(os.environ.get("CALIBRATION_REPLICATES", "80"))


LOPSIDED = np.array([[1, 0.3, 0.2, 0], [0.3, 6, 0, 0.5], [0.2, 0, 1, 0.4], [0, 0.5, 0.4, 1]])
TWO = np.array([[0.6, 0.2], [0.2, 1.0]])
PLAIN = {"V": TWO, "nu": 5}
JOINT = {
    "inverse-Wishart": (PLAIN, PLAIN, False),
    "interweaving": (PLAIN, PLAIN, True),
    "half-t": (
        {"V": np.eye(2), "nu": 5, "alpha.V": np.diag([0.5, 1])},
        {"V": np.eye(2), "nu": 6, "alpha.V": np.eye(2)},
        False,
    ),
    "any expansion": ({**PLAIN, "alpha.mu": [1, -0.5], "alpha.V": TWO / 2}, PLAIN, False),
    "expansion with fix": ({**PLAIN, "fix": 2, "alpha.V": TWO}, {**PLAIN, "fix": 2}, False),
    "two free rows and two fixed": ({"V": LOPSIDED, "nu": 8, "fix": 3}, {"V": LOPSIDED, "nu": 6, "fix": 2}, False),
}


@pytest.mark.filterwarnings("ignore:.*both fix and alpha.V")
@pytest.mark.parametrize("name", JOINT)
def test_gibbs_steps_keep_the_joint_distribution(name, rng):
    """Drawing new data after each iteration must leave the parameters with their prior."""
    G, R, interweave = JOINT[name]
    size, (pedigree, a) = len(G["V"]), random_pedigree(rng, 6, founders=2)
    data = pd.DataFrame(rng.normal(size=(5, size))).add_prefix("y").assign(animal=["a2", "a4", "a5", "a5", "a3"])
    data.iloc[0, 0] = data.iloc[4, :size] = np.nan
    formula = f"cbind({', '.join(data.columns[:-1])}) ~ trait - 1 + us(trait):animal"
    prior = {"B": {"mu": np.arange(size), "V": (np.eye(size) + 0.5) / 4}, "G": [G], "R": R}
    layout = Layout(build_model(formula, data, pedigree, prior=prior))
    sampler, iterations = Gibbs(layout, "builtin", interweave=interweave), 40_000
    kept = np.arange(layout.effects.stop, dtype=np.uint32)
    chain = Chain(layout, sampler, Start(), np.random.SeedSequence(1), 0, kept, samples=0)
    rng = monte_carlo_rng()
    state, draws = chain.loop.state, np.empty((iterations, len(kept)))
    for i in range(iterations):
        for group, shape in zip(state.groups, layout.shapes, strict=True):
            residuals = np.linalg.cholesky(state.covariances[shape.cells]) @ rng.normal(size=group.latent.shape)
            group.latent[:] = group.predictor + residuals
        for step in chain.scheme.steps:
            step.call()
        draws[i] = state.values[kept]

    matrices = draws[:, layout.covariances][:, :-1].reshape(iterations, 2, size, size)
    for label, entry, found in (("G", G, matrices[:, 0]), ("R", R, matrices[:, 1])):
        expected = prior_draws(entry, 200_000, rng)
        for j, (ours, theirs) in enumerate(zip(summaries(found), summaries(expected), strict=True)):
            if np.ptp(theirs) == 0:
                np.testing.assert_allclose(ours, theirs[0])
            else:
                assert_mean(ours, theirs.mean(), f"{label} summary {j}", theirs.std() / np.sqrt(len(theirs)))
    effects = draws[:, layout.effects]
    beta = layout.fixed_effects(effects)
    assert_mean(beta[:, 1], 1, "β")
    assert_mean(beta[:, 0] * (beta[:, 1] - 1), 0.125, "covariance of β")
    assert_mean(effects[:, size + 4] * effects[:, size + 5] / matrices[:, 0, 0, 0], a[4, 5], "relationship")


PRIORS = {
    "inverse-Wishart": {"V": 0.3, "nu": 3},
    "inverse-Wishart near zero": {"V": 0.004, "nu": 1.5},
    "expanded": {"V": 1, "nu": 8, "alpha.V": 0.4},  # a quarter of its variances are below 0.04
}


@pytest.mark.filterwarnings("ignore::pyglmm.PyglmmWarning")  # the prior gives odd data now and then
@pytest.mark.parametrize("kind", PRIORS)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "threshold"])
def test_auto_is_calibrated_on_animal_models(family, kind, rng):
    """The true value's rank among the draws must be uniform."""
    pedigree, a = random_pedigree(rng, 60, founders=8)
    relationship, root, ids = pyglmm.inverse_a(pedigree), np.linalg.cholesky(a), np.arange(10, 60)
    R = {"V": 1, "fix": 1} if family == "threshold" else {"V": 0.3, "nu": 6}
    prior = {"B": {"mu": 0.3, "V": 0.2}, "G": [PRIORS[kind]], "R": R}
    ranks, rng = [], monte_carlo_rng()
    while len(ranks) < REPLICATES:
        genetic = prior_draws(PRIORS[kind], 1, rng).item()
        residual = 1.0 if family == "threshold" else prior_draws(R, 1, rng).item()
        beta, u = rng.normal(0.3, 0.2**0.5), genetic**0.5 * root @ rng.normal(size=60)
        latent = beta + u[ids] + residual**0.5 * rng.normal(size=50)
        y = {"gaussian": latent, "poisson": rng.poisson(np.exp(np.minimum(latent, 30))), "threshold": 1 * (latent > 0)}[
            family
        ]
        if np.ptp(y) == 0 or np.abs(y).max() > 1e6:
            continue  # choosing by the data alone leaves the ranks uniform
        data = pd.DataFrame({"y": y, "animal": pedigree["id"].to_numpy()[ids]})
        options = {
            "nitt": 1400,
            "burnin": 400,
            "thin": 10,
            "chains": 1,
            "seed": len(ranks),
            "pr": True,
            "verbose": False,
        }
        fit = pyglmm.fit("y ~ 1 + (1 | animal)", data, relationship, family=family, prior=prior, **options)
        draws = pd.concat([fit.Sol, fit.VCV], axis=1)
        truth = {"(Intercept)": beta, "animal.a3": u[3], "animal": genetic} | (
            {} if "fix" in R else {"units": residual}
        )
        ranks.append([(draws[name] < value).sum() for name, value in truth.items()])
    assert fit._run.sampler.startswith("marginal")
    scores = stats.norm.ppf((np.array(ranks) + rng.random(np.shape(ranks))) / 101)
    assert_estimate(scores.mean(axis=0), 0, REPLICATES**-0.5, "mean of the ranks' normal scores")
    # If the sampler is right then each of these chances is uniform, and so its normal score is standard normal.
    spread = stats.chi2(REPLICATES).cdf((scores**2).sum(axis=0))
    shape = [stats.kstest(column, "norm").pvalue for column in scores.T]
    for what, chances in ("spread of the ranks", spread), ("Kolmogorov-Smirnov test of the ranks", shape):
        assert_estimate(stats.norm.ppf(np.clip(chances, 1e-15, 1 - 1e-15)), 0, 1, what)
