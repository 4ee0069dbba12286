"""Results at the edges of their definitions: new levels of `units`, and traits that do not vary."""

import numpy as np
import pandas as pd
import pytest
from support.oracles import pinned, quick

import pyglmm
from pyglmm.results.genetics.evolvability import _measures

BRIEF = {"nitt": 100, "burnin": 0, "thin": 1}


@pytest.fixture
def data(rng):
    a, b, x = rng.normal(size=(3, 30))
    return pd.DataFrame({"a": a, "b": a + b, "x": x, "site": ["A", "B"] * 15, "count": rng.poisson(np.exp(1 + a))})


@pytest.mark.parametrize("random", ["units", "units:site", "idh(site):units"])
def test_a_new_row_never_has_the_effect_of_the_fitted_row_with_its_number(data, random):
    prior = {"B": pinned([0.5]), "G": pyglmm.Fixed(0.8)}
    fit = quick("count ~ 1", data, random=random, rcov="0", family="poisson", prior=prior, **BRIEF)
    assert fit.predict(data[:4], marginal=None)["fit"].to_numpy() == pytest.approx(np.exp(0.5 + 0.8 / 2), rel=1e-3)
    assert np.ptp(fit.predict(marginal=None)["fit"]) > 1


def test_sir_between_the_traits_of_a_row_predicts_new_rows(data):
    formula = "cbind(a, b) ~ trait - 1 + trait:x + sir(~ at.level(trait, 2):units, ~ at.level(trait, 1):units)"
    fit, x = quick(formula, data, rcov="idh(trait):units", **BRIEF), np.array([-1.0, 0.5, 2.0])
    a, b = (fit.Sol[[f"trait{name}", f"trait{name}:x"]].to_numpy() @ [x**0, x] for name in "ab")
    expected = np.hstack([a, b + fit.Lambda.to_numpy() * a]).mean(axis=0)
    assert fit.predict({"x": x})["fit"].to_numpy() == pytest.approx(expected)


def test_nothing_explains_a_constant_log_variance(data):
    fit = quick("a ~ trait - 1 + at.level(trait, 1):x", data, family="hetgaussian", **BRIEF)
    assert (fit.r_squared()["logvar_a"] == 0).all(axis=None)
    assert (fit.r_squared()["a"] > 0).all(axis=None)


@pytest.mark.parametrize("variance", [1.0, 1e-12, 1e-33, 0.0])
def test_a_trait_with_no_genetic_variance_blocks_a_gradient_in_any_units(variance):
    (measures,) = _measures(np.diag([variance, 0.0])[None], np.array([0.6, 0.8]))
    assert measures == pytest.approx([0.36 * variance, 0.6 * variance, 0, 0, 1], rel=1e-12, abs=0)


@pytest.mark.parametrize("variance", [1.0, 1e-33, 0.0])
def test_a_lone_trait_is_autonomous(variance):
    assert _measures(np.full((1, 1, 1), variance), np.ones(1))[0, 3] == pytest.approx(1)
