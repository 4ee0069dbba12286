"""Marginal means, the draws of predictions and the design matrices, against sums of the draws of Sol."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support.monte_carlo import assert_within
from support.oracles import quick

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning

CHICKS, PEDIGREE = pyglmm.datasets.cross_fostering()
FEW = CHICKS[CHICKS["sex"] != "UNK"][:200].assign(diet=np.resize([10, 10, 20, 30, 10, 20, 10], 200))
BRIEF = {"nitt": 30, "burnin": 10, "chains": 2, "sampler": "gibbs"}


@pytest.fixture(scope="module")
def counts():
    formula = "ticks ~ sex * factor(diet) + hatchdate + I(hatchdate^2) + (1 | fosternest)"
    return quick(formula, FEW, family="poisson", pr=True, **BRIEF)


@pytest.fixture(scope="module")
def two_traits():
    formula = "cbind(tarsus, back) ~ trait - 1 + trait:sex + us(trait):animal + idh(trait):dam"
    return quick(formula, FEW, PEDIGREE, pr=True, **BRIEF)


def cell(fit, sex, diet, x=None):
    """The linear predictor of `counts`, by default at the mean hatch date."""
    x = FEW["hatchdate"].mean() if x is None else x
    names = ["(Intercept)", f"sex{sex}", f"factor(diet){diet}", f"sex{sex}:factor(diet){diet}"]
    return fit.Sol.filter(names).sum(axis=1) + fit.Sol["hatchdate"] * x + fit.Sol["I(hatchdate^2)"] * x**2


def rate(fit, *place):
    return np.exp(cell(fit, *place) + fit.VCV.sum(axis=1) / 2)


def test_means_on_both_scales_with_each_kind_of_weight(counts):
    diets = FEW["diet"].value_counts(normalize=True)
    cells = FEW["diet"][FEW["sex"] == "Male"].value_counts(normalize=True)
    for weights, shares in {"equal": 0 * diets + 1 / 3, "proportional": diets, "cells": cells}.items():
        for scale, value in (("link", cell), ("response", rate)):
            found = counts.marginal_means("sex", type=scale, weights=weights)
            assert list(found.columns) == ["Fem", "Male"]
            assert_allclose(found["Male"], sum(share * value(counts, "Male", diet) for diet, share in shares.items()))


def test_groups_and_chosen_values(counts):
    found = counts.marginal_means("diet", by="sex", at={"hatchdate": [-1, 1], "diet": [30, 10]})
    assert list(found.columns) == [("Fem", 30), ("Fem", 10), ("Male", 30), ("Male", 10)]
    assert_allclose(found["Male", 30], (rate(counts, "Male", 30, -1) + rate(counts, "Male", 30, 1)) / 2)
    along = counts.marginal_means("hatchdate", at={"hatchdate": [0.5], "sex": "Fem", "diet": 20}, type="link")
    assert_allclose(along[0.5], cell(counts, "Fem", 20, 0.5))
    assert_allclose(counts.marginal_means()["ticks"], counts.marginal_means(["sex", "diet"]).mean(axis=1))


def test_contrasts(counts):
    low, middle, high = (rate(counts, "Male", diet) for diet in (10, 20, 30))
    cases = [
        ("pairwise", {"10 - 20": low - middle, "10 - 30": low - high, "20 - 30": middle - high}),
        ("reference", {"20 - 10": middle - low, "30 - 10": high - low}),
        ("consecutive", {"20 - 10": middle - low, "30 - 20": high - middle}),
        ({"bend": [1, -2, 1], "ends": {30: 1, 10: -1}}, {"bend": low - 2 * middle + high, "ends": high - low}),
    ]
    for method, expected in cases:
        found = counts.contrasts("diet", method, by="sex")["Male"]
        pd.testing.assert_frame_equal(found, pd.DataFrame(expected).rename_axis(columns="contrast"))
    ratios = counts.contrasts(["sex", "diet"], "reference", ratio=True)
    assert_allclose(ratios["Male:10 / Fem:10"], np.exp(counts.Sol["sexMale"]))


def test_each_trait_has_its_own_means(two_traits):
    Sol = two_traits.Sol
    assert_allclose(two_traits.marginal_means("sex")["back", "Male"], Sol["traitback"] + Sol["traitback:sexMale"])
    assert_allclose(two_traits.contrasts("sex")["tarsus", "Fem - Male"], -Sol["traittarsus:sexMale"])
    between = two_traits.contrasts("trait", by="sex")
    assert_allclose(between["Fem", "tarsus - back"], Sol["traittarsus"] - Sol["traitback"])


def test_the_mean_of_a_model_without_predictors():
    fit = quick("tarsus ~ 1", FEW, **BRIEF)
    assert_allclose(fit.marginal_means(), fit.Sol)


def test_long_format_and_shares_of_trials():
    data = FEW.melt(["sex", "hatchdate"], ["tarsus", "back"], "trait", "y")
    fit = quick("y ~ trait * sex", data, rcov="idh(trait):units", **BRIEF)
    assert_allclose(fit.marginal_means("sex")["tarsus", "Male"], fit.Sol.sum(axis=1))
    trials = quick("cbind(ticks, diet) ~ sex", FEW, family="binomial", **BRIEF)
    latent = trials.Sol[["(Intercept)"]].to_numpy() + np.sqrt(trials.VCV.to_numpy()) * (z := np.linspace(-8, 8, 401))
    assert_allclose(trials.marginal_means("sex")["Fem"], np.average(1 / (1 + np.exp(-latent)), 1, np.exp(-(z**2) / 2)))


def test_a_mean_over_an_empty_cell_is_unknown():
    data = FEW[(FEW["sex"] == "Fem") | (FEW["diet"] < 30)]
    with pytest.warns(PyglmmWarning, match="cannot be estimated"):
        fit = quick("tarsus ~ sex * factor(diet)", data, **BRIEF)
    with pytest.warns(PyglmmWarning, match="The means of 'Male' are NaN"):
        assert fit.marginal_means("sex").isna().all().tolist() == [False, True]
    males = (data["sex"] == "Male").to_numpy()
    assert_allclose(fit.marginal_means("sex", weights="cells")["Male"], (fit.X[males] @ fit.Sol.T).mean(axis=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": "sx"}, "Did you mean 'sex'"),
        ({"factors": "fosternest"}, "not among the fixed effects"),
        ({"factors": "hatchdate"}, "nothing to compare"),
        ({"factors": "sex", "by": "sex"}, "both factors and by"),
        ({"factors": "sex", "weights": "equl"}, "Did you mean 'equal'"),
        ({"factors": "sex", "method": "pairs"}, "Did you mean 'pairwise'"),
        ({"factors": "sex", "method": {"a": [1, 2, 3]}}, "a number for each of 'Fem', 'Male'"),
        ({"factors": "sex", "method": {"a": {"Mal": 1}}}, "Did you mean 'Male'"),
        ({"factors": "sex", "type": "link", "ratio": True}, "Ratios need"),
        ({"factors": "sex", "at": {"hatchdate": range(20_000)}}, "120,000 rows"),
    ],
)
def test_bad_requests(counts, arguments, message):
    with pytest.raises(PyglmmError, match=message):
        counts.contrasts(**arguments)


def test_the_draws_of_a_prediction(counts):
    new = pd.DataFrame({"sex": ["Fem", "Male"], "diet": 20, "hatchdate": 1.0}, ["a", "b"])
    draws = counts.predict(new, draws=True)
    pd.testing.assert_series_equal(draws["b"], rate(counts, "Male", 20, 1), check_names=False)
    assert_allclose(draws.mean(), counts.predict(new)["fit"])
    responses, means = counts.predict(draws=True, interval="prediction"), counts.predict(draws=True)
    assert not (responses % 1).any(axis=None)
    assert_within(responses.mean(axis=None) / means.mean(axis=None), 1, 0.1, "the mean response")


def test_the_designs_multiply_the_draws(two_traits):
    fit, male = two_traits, FEW["sex"] == "Male"
    assert [*fit.X.columns, *fit.Z.columns] == list(fit.Sol.columns)
    assert_allclose(fit.X.to_frame()["traitback:sexMale"], [*0 * male, *male])
    by_name = ["traitback", f"traitback.animal.{FEW['animal'].iloc[1]}", f"traitback.dam.{FEW['dam'].iloc[1]}"]
    predictor = sparse.hstack([fit.X, fit.Z]) @ fit.Sol.T
    assert_allclose(predictor[len(FEW) + 1], fit.Sol[by_name].sum(axis=1))
    assert_allclose(predictor.T, fit.predict(marginal=None, draws=True))
    assert not np.shares_memory(fit.X.data, fit._model.fixed.design.data)


def test_the_design_of_markers_and_of_no_random_term():
    data, genotypes = pyglmm.datasets.orchard()
    fit = quick("height ~ site", data[:60], markers=pyglmm.Ridge(genotypes), pr=True, nitt=12, burnin=10)
    predictor = fit.X @ fit.Sol[fit.X.columns].T + fit.Z @ fit.Sol[fit.Z.columns].T
    assert_allclose(predictor.T, fit.predict(draws=True), rtol=1e-6)
    assert quick("tarsus ~ 1", FEW, **BRIEF).Z.shape == (len(FEW), 0)
