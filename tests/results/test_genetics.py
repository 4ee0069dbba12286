"""Heritabilities and their kin, and the warnings about variances that cannot be told apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.monte_carlo import assert_above, assert_within
from support.oracles import assert_mean, pinned, quick, random_pedigree
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import Fixed, PyglmmError, PyglmmWarning
from pyglmm.results.summary.identifiability import two_modes
from pyglmm.sampling.diagnostics import effective_size

pytestmark = pytest.mark.filterwarnings("ignore:Dominance relationships assume", "ignore:The data cannot identify")
CHICKS, PEDIGREE = pyglmm.datasets.cross_fostering()
BRIEF = {"nitt": 4, "burnin": 0}


def held(formula, family, mean):
    prior = {"B": pinned(mean), "G": [Fixed(0.4), Fixed(0.2)], "R": Fixed(0.3)}
    data = CHICKS.assign(id=CHICKS.animal, wins=CHICKS.ticks.clip(0, 5), losses=5 - CHICKS.ticks.clip(0, 5))
    return quick(formula, data, PEDIGREE, random="animal + id", family=family, prior=prior, **BRIEF)


def test_the_closed_forms_for_counts_and_binary_traits():
    counts, rate = held("ticks ~ 1", "poisson", [0.5]), np.exp(0.5 + 0.9 / 2)
    whole = rate**2 * np.expm1(0.9) + rate
    np.testing.assert_allclose(counts.heritability(scale="observed"), rate**2 * 0.4 / whole, rtol=1e-5)
    np.testing.assert_allclose(counts.repeatability(scale="observed"), rate**2 * np.expm1(0.6) / whole, rtol=1e-5)
    np.testing.assert_allclose(counts.repeatability(), 0.6 / 0.9)
    for family, variance in (("threshold", 0.9), ("ordinal", 1.9)):  # Dempster and Lerner's
        z = 0.5 / variance**0.5
        expected = 0.4 / variance * stats.norm.pdf(z) ** 2 / (stats.norm.cdf(z) * stats.norm.sf(z))
        np.testing.assert_allclose(
            held("fledged ~ 1", family, [0.5]).heritability(scale="observed"), expected, rtol=1e-5
        )


def test_the_observed_scale_is_the_regression_on_breeding_values():
    rng = monte_carlo_rng()
    fit, count = held("cbind(wins, losses) ~ hatchdate", "binomial", [-0.5, 0.8]), 2_000_000
    additive = rng.normal(0, 0.4**0.5, count)
    y = rng.binomial(
        5, special.expit(-0.5 + 0.8 * rng.choice(CHICKS.hatchdate, count) + additive + rng.normal(0, 0.5**0.5, count))
    )
    assert_within(fit.heritability(scale="observed") / np.corrcoef(additive, y)[0, 1] ** 2, 1, 0.02, "heritability")


def test_both_parts_of_a_zero_inflated_trait_count():
    rng = monte_carlo_rng()
    G, count = np.array([[0.3, -0.2], [-0.2, 0.8]]), 2_000_000
    prior = {"B": pinned([1, -0.5]), "G": Fixed(G), "R": Fixed(np.diag([0.1, 1]))}
    fit = quick("ticks ~ trait - 1 + us(trait):animal", CHICKS, PEDIGREE, family="zipoisson", prior=prior, **BRIEF)
    additive = rng.multivariate_normal([0, 0], G, count)
    latent = additive + rng.normal([1, -0.5], [0.1**0.5, 1], (count, 2))
    y = rng.poisson(np.exp(latent[:, 0])) * (rng.random(count) > special.expit(latent[:, 1]))
    explained = additive @ np.linalg.lstsq(additive, y)[0]
    assert_within(fit.heritability(scale="observed")["ticks"] / (explained.var() / y.var()), 1, 0.02, "heritability")


def test_broad_sense_and_entry_mean_heritability_with_both_kinds_of_interaction():
    data = CHICKS[:100].assign(dom=CHICKS.animal)
    trials = pd.concat([data.assign(site=site) for site in "abc" for _ in range(2)])
    random = "animal + dom + idv(site):animal + factor(animal):site"
    prior = {"G": [Fixed(4), Fixed(2), Fixed(0.9), Fixed(0.6)], "R": Fixed(3)}
    fit = quick(
        "tarsus ~ site",
        trials,
        PEDIGREE,
        random=random,
        ginverse={"dom": pyglmm.dominance(PEDIGREE)},
        prior=prior,
        **BRIEF,
    )
    assert [term.relationship is not None for term in fit._model.random] == [True, True, True, False]
    np.testing.assert_allclose(fit.heritability(), 4 / 10.5)
    np.testing.assert_allclose(fit.heritability(broad=True), 6 / 10.5)
    np.testing.assert_allclose(fit.heritability(["animal", "dom"]), 6 / 10.5)
    counts = {"idv(site):animal": 3, "factor(animal):site": 3, "units": 6}
    np.testing.assert_allclose(fit.heritability(averaged_over=counts), 4 / (6 + 0.3 + 0.2 + 0.5))


def test_the_two_scales_agree_for_a_gaussian_trait_whatever_its_terms():
    """Rows without a response count on neither."""
    data = CHICKS[:100].assign(tarsus=CHICKS.tarsus.where(CHICKS.back < 1))
    for random in ("us(back):dam", "us(at.level(sex, 1)):dam"):
        fit = quick("tarsus ~ 1", data, random=random, prior={"G": Fixed(2), "R": Fixed(1)}, **BRIEF)
        np.testing.assert_allclose(fit.heritability("dam", scale="observed"), fit.heritability("dam"), rtol=1e-6)


def test_repeatability_counts_all_of_an_individuals_effects():
    prior = {"B": pinned([0]), "G": [Fixed([[1, -0.5], [-0.5, 1]]), Fixed(1)], "R": Fixed(1)}
    data = pd.concat([CHICKS[:40]] * 2).assign(pe=lambda d: d["animal"])
    linked = quick("tarsus ~ 1", data, PEDIGREE, random="str(animal + dam) + pe", prior=prior, **BRIEF)
    np.testing.assert_allclose(linked.repeatability("pe"), 2.5 / 3.5)
    options = {"random": "animal", "family": "poisson", "prior": prior | {"G": Fixed(1)}, **BRIEF}
    plain, related = (
        quick("ticks ~ 1", data, pedigree, **options).repeatability(scale="observed") for pedigree in (None, PEDIGREE)
    )
    np.testing.assert_allclose(related, plain)


def test_heritability_is_the_same_however_a_tree_is_passed():
    data, tree = pyglmm.datasets.species()
    related, prior = pyglmm.inverse_a(tree), {"G": Fixed(1), "R": Fixed(1)}
    for source in (
        related,
        (related.inverse, related.ids),
        pyglmm.relationship(np.linalg.inv(related.inverse.toarray()), related.ids),
    ):
        fit = quick("log_mass ~ 1", data, random="animal", ginverse={"animal": source}, prior=prior, **BRIEF)
        np.testing.assert_allclose(fit.heritability(), 0.5, rtol=1e-6)


def test_the_default_sampler_crosses_a_bent_ridge():
    """Only the sum of the two variances is known, so under equal priors each is as likely to be the larger."""
    fit = quick("tarsus ~ 1", CHICKS.assign(chick=CHICKS["animal"]), random="chick", nitt=12_000, burnin=1000)
    assert_mean(fit.VCV["chick"] > fit.VCV["units"], 0.5, "the larger")
    assert_above(effective_size(fit.VCV.to_numpy()[None]).min(), 1000, "the effective sample size")


def test_phylogenetic_signal():
    data, tree = pyglmm.datasets.species()
    fit = quick("log_mass ~ 1", data, tree, random="animal")
    np.testing.assert_allclose(fit.phylogenetic_signal()["log_mass"], fit.VCV["animal"] / fit.VCV.sum(axis=1))
    with pytest.raises(PyglmmError, match="No term has a tree"):
        held("ticks ~ 1", "poisson", [0]).phylogenetic_signal()


def test_reliability_is_that_of_blup(rng):
    pedigree, a = random_pedigree(rng, 25)
    data, prior = pd.DataFrame({"animal": pedigree["id"][5:], "y": rng.normal(size=20)}), {"G": Fixed(2), "R": Fixed(1)}
    fit = quick("y ~ 0", data, pedigree, random="animal", prior=prior)
    error = np.linalg.inv(np.linalg.inv(2 * a) + np.diag(np.arange(25) >= 5))
    np.testing.assert_allclose(fit.breeding_values()["reliability"], 1 - np.diag(error) / np.diag(2 * a), atol=1e-9)


def test_summary_warns_of_dominance_without_full_sibs():
    """With one offspring to a pair, D is the identity, and dominance is the residual."""
    data = CHICKS.drop_duplicates("dam").assign(dom=lambda d: d["animal"])
    fit = quick("tarsus ~ sex", data, random="dom", ginverse={"dom": pyglmm.dominance(PEDIGREE)}, nitt=4000)
    with pytest.warns(PyglmmWarning) as caught:
        summary = fit.summary()
    assert "'dom' and 'units' cannot be told apart" in str(caught[0].message)
    assert "plot('pair', ['dom', 'units'])" in str(summary)


def test_summary_warns_of_two_modes():
    """The prior has a spike near zero, and the likelihood a peak well away from it that is about as heavy."""
    means, within = np.linspace(-1.4, 1.4, 8), np.array([-1.3, -0.5, 0, 0.5, 1.3])
    data = pd.DataFrame({"y": (means[:, None] + within).ravel(), "dam": np.repeat(range(8), 5)})
    fit = quick("y ~ 1", data, random="dam", prior={"G": pyglmm.IG(1, 0.001)}, nitt=40_000)
    with pytest.warns(PyglmmWarning, match="'dam' has two modes"):
        fit.summary()


def test_one_mode_is_not_taken_for_two(rng):
    for draws in (
        rng.normal(size=300),
        rng.uniform(size=2000),
        np.log(rng.chisquare(1, 5000)),
        rng.standard_t(2, 4000),
    ):
        assert two_modes(draws[None]) is None
    mixture = rng.permutation(np.append(rng.normal(-6, 1, 200), rng.normal(0, 0.2, 1800)))
    assert two_modes(mixture[None]) == pytest.approx((-6, 0), abs=0.6)
