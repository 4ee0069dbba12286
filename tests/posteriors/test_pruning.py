"""Animals, tips and clades on which no record depends are left out of the chains, and still get their posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.monte_carlo import assert_estimate
from support.oracles import pinned, quick, random_pedigree

import pyglmm

RNG = np.random.default_rng(3)
PEDIGREE, _ = random_pedigree(RNG, 16)
IDS = PEDIGREE["id"].to_numpy()
# A line of matings between full sibs, whose effects are strongly correlated, has no records.
LINE = pd.DataFrame({"id": list("pqrstu"), "dam": ["a3", "a3", *"pprr"], "sire": ["a4", "a4", *"qqss"]})
PEDIGREE = pd.concat([PEDIGREE, LINE], ignore_index=True)
G, R, DRAWS = np.array([[1.0, 0.6], [0.6, 0.8]]), 0.5, 3000
# Five animals have two records each. The last has a row, but no response.
DATA = pd.DataFrame(
    {"animal": [*np.repeat(IDS[3:8], 2), IDS[-1]], "x": RNG.normal(2, 1, 11), "y": [*RNG.normal(1, 2, 10), np.nan]}
)
TREES = [
    pyglmm.read_tree(text)
    for text in (
        "(((a3:1,a4:1):1,(a5:1,b1:1):1):1,((a6:1,a7:1):1,((b2:.5,b3:.5):.5,a15:1):1):1);",
        "(((a3:1,b3:1):1,(a5:1,b1:1):1):1,((a6:1,b2:1):1,((a7:.5,a15:.5):.5,a4:1):1):1);",
    )
]
GENOTYPES = pd.DataFrame(RNG.permuted(np.tile([[0], [1], [2]], 30), axis=0), IDS[[4, 6, 9]]).add_prefix("m")


def arguments(name):
    """Give a model's random term, its matrix, and its relationship."""
    pedigree = pyglmm.inverse_a(PEDIGREE)
    return {
        "pedigree": lambda: ("us(1 + x):animal", G, pedigree),
        "separate variances": lambda: ("idh(1 + x):animal", np.diag(np.diag(G)), pedigree),
        "one variance": lambda: ("idv(1 + x):animal", np.eye(1), pedigree),
        "tips": lambda: ("us(1 + x):animal", G, pyglmm.inverse_a(TREES[0], nodes="TIPS")),
        "trees": lambda: ("animal", np.eye(1), pyglmm.inverse_a(TREES)),
        "single step": lambda: ("animal", np.eye(1), pyglmm.single_step(PEDIGREE, GENOTYPES, tolerance=1)),
    }[name]()


def known(name, **options):
    random, matrix, related = arguments(name)
    prior = {"B": pinned([0.0]), "G": pyglmm.Fixed(matrix), "R": pyglmm.Fixed(R)}
    options = {"nitt": DRAWS, "burnin": 0, "sampler": "gibbs"} | options
    return quick("y ~ 1", DATA, random=random, ginverse={"animal": related}, prior=prior, **options)


def dense_posterior(name, fit, tree=0):
    """Give the mean and the covariance matrix of every effect, and then of the missing response."""
    (term,), (_, matrix, related) = fit._model.random, arguments(name)
    loadings = sparse.eye_array(len(related.ids), format="csr") if related.loadings is None else related.loadings
    matrix = matrix if len(matrix) == len(term.columns) else matrix * np.eye(len(term.columns))
    prior, design = np.kron(matrix, loadings @ related.covariance(tree, loadings)), term.design.toarray()
    seen, wanted = design[:-1], np.vstack([np.eye(len(prior)), design[-1]])
    gain = np.linalg.solve(seen @ prior @ seen.T + R * np.eye(len(seen)), seen @ prior).T
    covariance = wanted @ (prior - gain @ seen @ prior) @ wanted.T
    covariance[-1, -1] += R
    return wanted @ gain @ DATA["y"][:-1], covariance


@pytest.mark.parametrize("name", ["pedigree", "separate variances", "one variance", "tips", "trees", "single step"])
def test_the_draws_of_every_effect_have_their_joint_posterior(name):
    """With known variances the draws are independent. Random combinations of them stand for all the covariances."""
    fit = known(name, pr=True, pl=True)
    assert fit._posterior.job.pruned.layout.size < fit._posterior.layout.size
    for tree in range(fit._model.variants):
        mean, covariance = dense_posterior(name, fit, tree)
        draws = np.column_stack([fit.Sol.loc[tree].iloc[:, 1:], fit.Liab.loc[tree].iloc[:, -1]])
        white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
        assert_estimate(white.mean(axis=1), 0, DRAWS**-0.5, "means")
        assert_estimate((white**2).mean(axis=1), 1, (2 / DRAWS) ** 0.5, "variances")
        mixed = np.linalg.qr(np.random.default_rng(0).normal(size=covariance.shape))[0][:8] @ white
        assert_estimate((mixed**2).mean(axis=1), 1, (2 / DRAWS) ** 0.5, "variances of combinations")


@pytest.mark.usefixtures("means_of_draws")
@pytest.mark.parametrize("name", ["pedigree", "one variance", "tips", "single step"])
def test_the_sums_of_a_chain_give_the_moments_of_every_effect(name):
    fit = known(name)
    table = fit.breeding_values()
    mean, covariance = dense_posterior(name, fit)
    means, sds = table.to_numpy().reshape(len(table), -1, 3).T[:2].reshape(2, -1)
    variances = covariance.diagonal()
    assert_estimate(means, mean[:-1], np.sqrt(variances[:-1] / DRAWS), "means")
    assert_estimate(sds**2, variances[:-1], variances[:-1] * (2 / 1000) ** 0.5, "variances")
    layout = fit._posterior.layout
    predictor = fit._posterior.means[layout.predictor][layout.record_places[-1]]
    assert_estimate(predictor, mean[-1], np.sqrt(variances[-1] / DRAWS), "the missing record's predictor")


@pytest.mark.parametrize("family", ["gaussian", "threshold"])
def test_unrecorded_descendants_change_neither_the_sampler_nor_its_draws(family):
    young = pd.DataFrame({"id": [f"young{i}" for i in range(3000)], "dam": IDS[4], "sire": IDS[np.arange(3000) % 16]})
    data = DATA.assign(y=DATA["y"] if family == "gaussian" else DATA["y"].gt(1).astype(float).mask(DATA["y"].isna()))
    small, large = (
        quick("y ~ 1", data, pedigree, random="animal", family=family, pr=pr)
        for pedigree, pr in ((PEDIGREE, True), (pd.concat([PEDIGREE, young]), False))
    )
    assert large._run.sampler == small._run.sampler
    pd.testing.assert_frame_equal(large.VCV, small.VCV)
    assert large.breeding_values().notna().all(axis=None)
    assert len(large.breeding_values()) == len(PEDIGREE) + len(young)


def test_centred_slopes_are_reported_as_they_were_written():
    """The default prior centres the covariate. An unrecorded animal's effects must come back on the user's scale."""
    fit = quick("y ~ 1", DATA, PEDIGREE, random="us(1 + x):animal", pr=True, pl=True, nitt=DRAWS, sampler="gibbs")
    posterior, (term,) = fit._posterior, fit._model.random
    assert term.components[0].basis is not None
    predictor = posterior.means[posterior.layout.predictor][posterior.layout.record_places]
    means = posterior.means[posterior.layout.effects.start + posterior.model.reported(term)[1]]
    np.testing.assert_allclose(predictor, fit.Sol.iloc[:, 0].mean() + term.design @ means, atol=1e-9)
    residuals = fit.Liab.iloc[:, -1] - fit.Sol.iloc[:, 0] - fit.Sol.iloc[:, 1:] @ term.design.toarray()[-1]
    count = len(residuals)
    assert_estimate((residuals**2 / fit.VCV["units"]).mean(), 1, (2 / count) ** 0.5, "the missing record's residual")


def test_genetic_groups_reach_unrecorded_animals():
    grouped = PEDIGREE.assign(dam=PEDIGREE["dam"].fillna("imported"))
    related = pyglmm.inverse_a(grouped, groups=["imported"])
    prior = {"B": pinned([0.0]), "G": pyglmm.Fixed(1.0), "R": pyglmm.Fixed(R)}
    options = {"nitt": DRAWS, "burnin": 0, "sampler": "gibbs", "pr": True}
    fit = quick("y ~ 1", DATA, random="animal", ginverse={"animal": related}, prior=prior, **options)
    exact = fit.breeding_values()
    assert exact.attrs["method"] == "exact"
    assert_estimate(fit.Sol.iloc[:, 1:].mean(), exact["mean"], exact["sd"] / DRAWS**0.5, "means")


def test_starting_values_and_theta_scale_follow_the_pruned_effects():
    data = DATA.assign(site=np.array(list("pq"))[np.arange(11) % 2], pen=np.arange(11) % 3)
    scaled = {"factor": "site", "level": "p", "random": 2}
    fit = quick("y ~ 1", data, PEDIGREE, random="animal + pen", theta_scale=scaled, start={"G": [7.0, 2.0]})
    job = fit._posterior.job
    model = job.pruned.model
    assert model.random[0].components[0].levels < len(PEDIGREE)
    pens = model.effect_slices[model.random[1].components[0]]
    np.testing.assert_array_equal(np.flatnonzero(model.variation.columns), np.r_[pens])
    np.testing.assert_allclose(job.chain(0, 0).loop.state.covariances[:2], [7, 2])


def advanced(chain, until):
    list(chain.advance(until, 1))
    return chain.snapshot()


def test_a_resumed_chain_is_an_unbroken_one():
    job = known("pedigree", nitt=10)._posterior.job
    unbroken, resumed = advanced(job.chain(0, 5), 900), advanced(job.chain(0, 5, advanced(job.chain(0, 5), 450)), 900)
    for part in ("samples", "sums", "squares"):
        np.testing.assert_array_equal(getattr(resumed, part), getattr(unbroken, part))


def test_a_chain_that_takes_over_keeps_the_earlier_moments():
    job = known("pedigree", nitt=10, pr=True)._posterior.job
    earlier = advanced(job.chain(0, 0), 50)
    later = job.chain(0, 0, replace(earlier, revision=0)).snapshot()
    np.testing.assert_allclose(later.sums, earlier.sums, atol=1e-9)
    np.testing.assert_allclose(later.squares, earlier.squares, atol=1e-9)
