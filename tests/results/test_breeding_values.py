"""Exact and averaged breeding values, against dense algebra."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import saved_cases
from support.breeding_cases import (
    CASES,
    DATA,
    GAPS,
    IDS,
    ONE,
    PEDIGREE,
    TWO,
    A,
    G,
    column,
    dense_posterior,
    fitted,
    genomic,
    known,
)
from support.oracles import MOST_Z

import pyglmm
from pyglmm.results.breeding import averaging, conditionals


def assert_moments(table, means, variances, tolerance=1e-7):
    estimated = ~np.isnan(column(table, "mean"))
    np.testing.assert_allclose(column(table, "mean")[estimated], means[estimated], atol=tolerance)
    np.testing.assert_allclose(column(table, "sd")[estimated] ** 2, variances[estimated], atol=tolerance)


def mixture(parts):
    means, variances = np.swapaxes([(mean, covariance.diagonal()) for mean, covariance in parts], 0, 1)
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


@pytest.mark.parametrize("name", CASES)
def test_known_variances_give_exact_values(name):
    fit = fitted(CASES[name])
    table = fit.breeding_values(fit._model.random[0].label)
    assert table.attrs["method"] == "exact"
    assert_moments(table, *mixture([dense_posterior(fit)]), 1e-3 if "groups" in name else 1e-7)
    assert table.isna().any(axis=None) == (name == "unrelated" or "groups" in name)


def test_effects_that_covu_joins_to_residuals():
    """A pen's effect on its records of b covaries with the residual of its one record of a."""
    pens = DATA.drop_duplicates("pen")
    data = pd.concat([DATA.assign(y=DATA["b"], kind="b"), pens.assign(y=pens["x"], kind="a")], ignore_index=True)
    options = {
        "random": "us(at.level(kind, 'b')):pen",
        "rcov": "us(at.level(kind, 'a')):pen + us(at.level(kind, 'b')):units",
    }
    prior = {"R": [{"V": G, "fix": 1, "covu": True}, {"V": 2, "fix": 1}]}
    fit = fitted({"formula": "y ~ 0", "prior": prior} | options, data=data)
    table, by_pen = fit.breeding_values("pen"), DATA.groupby("pen")["b"]
    mean, variance = G[0, 1] / G[1, 1] * pens.set_index("pen")["x"], G[0, 0] - G[0, 1] ** 2 / G[1, 1]
    precision = 1 / variance + by_pen.size() / 2
    assert_moments(table, ((mean / variance + by_pen.sum() / 2) / precision).to_numpy(), 1 / precision.to_numpy())
    np.testing.assert_allclose(fit.selection(term="pen", draws=5)["sd"].sort_index(), table["sd"])


def test_reliability_allows_for_inbreeding():
    table = fitted(CASES["pedigree"]).breeding_values().loc[IDS]
    assert A.diagonal().max() > 1.2
    np.testing.assert_allclose(table["reliability"], (1 - table["sd"] ** 2 / (1.5 * A.diagonal())).clip(0))


@pytest.mark.parametrize("scheme", ["marginal", "spectral"])
def test_they_are_the_same_from_any_sampler_and_after_loading(scheme, force, tmp_path):
    expected = fitted(CASES["singular"]).breeding_values()
    force(scheme)
    fit = fitted(CASES["singular"], sampler="auto", seed=5)
    fit.save(tmp_path / "fit.nc")
    for version in (fit, pyglmm.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(version.breeding_values(), expected, atol=1e-10)


def test_several_trees_count_equally(file):
    trees = file("((A:1,B:1):2,(C:2,D:2):1);\n((A:2,C:2):1,(B:0.5,D:0.5):2.5);\n", "trees.nwk")
    fit = fitted(ONE, data=DATA[:8].assign(animal=list("ABCDABCA")), pedigree=trees)
    assert_moments(fit.breeding_values(), *mixture([dense_posterior(fit, tree=tree) for tree in range(2)]))


ESTIMATED = {
    "gaps": GAPS | {"pedigree": PEDIGREE},
    "centred regression": ONE | {"pedigree": PEDIGREE, "random": "us(1 + age):animal"},
    "singular": TWO | {"ginverse": genomic(20)},
}


@pytest.mark.parametrize("name", ESTIMATED)
def test_a_short_run_averages_over_every_draw_of_the_variances(name):
    fit = fitted(ESTIMATED[name], prior=None)
    assert fit.breeding_values().attrs["method"] == "conditional"
    assert_moments(fit.breeding_values(), *mixture(dense_posterior(fit, draw) for draw in range(len(fit.VCV))), 1e-6)


@pytest.mark.parametrize("nugget", [False, True])
def test_varieties_in_a_field_with_missing_plots(nugget):
    field, plot = "ar1(col):ar1(row)", np.arange(len(DATA))
    data = DATA.assign(col=plot % 6, row=plot // 6).drop([7, 30])
    terms = {"random": f"pen + {field}"} if nugget else {"random": "pen", "rcov": field}
    fit, data = fitted({"formula": "gappy ~ 0"} | terms, data=data, sampler="auto"), data.dropna()
    Z = pd.get_dummies(data["pen"]).to_numpy(float)
    cols, rows = (np.abs(np.subtract.outer(*[data[axis].to_numpy()] * 2)) for axis in ("col", "row"))

    def given(v):
        errors = v["col:row"] * v["col:row.rho_col"] ** cols * v["col:row.rho_row"] ** rows
        weighted = Z.T @ np.linalg.inv(errors + v.get("units", 0) * np.eye(len(data)))
        covariance = np.linalg.inv(weighted @ Z + np.eye(6) / v["pen"])
        return covariance @ weighted @ data["gappy"], covariance

    means, variances = mixture(given(draw) for _, draw in fit.VCV.iterrows())
    assert_moments(fit.breeding_values("pen"), means, variances)
    np.testing.assert_allclose(fit.selection(term="pen", draws=20)["sd"].sort_index() ** 2, variances)


def test_a_long_run_needs_few_draws_to_beat_the_means_of_all():
    fit = fitted(CASES["pedigree"], prior=None, nitt=1510)
    means, variances = mixture(dense_posterior(fit, draw) for draw in range(1500))
    found = averaging.moments_of(fit._posterior, fit._model.random[0])
    assert len(found.draws.weights) <= 200
    independent_draws = 1 / np.sqrt(1500)
    assert np.sqrt(np.mean((found.means - means) ** 2 / variances)) < independent_draws / 10
    assert np.sqrt(np.mean((found.variances / variances - 1) ** 2 / 2)) < independent_draws / 10


@pytest.mark.parametrize(
    "change",
    [
        {"formula": "I(round(a)) ~ x", "family": "poisson"},
        {"prior": None, "nitt": 6000, "thin": 200},  # the means over every iteration know more than the stored draws
    ],
)
def test_otherwise_they_are_the_means_over_every_iteration(change):
    fit = fitted(CASES["pedigree"] | change)
    plain = averaging.from_draws(fit._posterior, fit._model.random[0])
    assert fit.breeding_values().attrs["method"] == "draws"
    assert_moments(fit.breeding_values(), plain.means[0], plain.variances[0], 1e-12)


def test_what_costs_more_than_the_fit_is_not_done(monkeypatch):
    monkeypatch.setattr(conditionals, "_LEAST_BUDGET", 0)
    assert fitted(CASES["pedigree"], prior=None).breeding_values().attrs["method"] == "draws"
    assert fitted(CASES["pedigree"], prior=known(1.0)).breeding_values().attrs["method"] == "exact"


def test_equations_that_cannot_be_factored_leave_the_draws(monkeypatch):
    fit = fitted(CASES["pedigree"])
    monkeypatch.setattr("pyglmm.linalg.equations._LARGEST_FACTOR", 1)
    with pytest.warns(pyglmm.PyglmmWarning, match="not exact. They are means over 20 iterations"):
        assert fit.breeding_values().attrs["method"] == "draws"


def test_they_are_solved_for_once_and_each_table_is_the_callers_own(monkeypatch):
    fit = fitted(CASES["pedigree"])
    first, changed = fit.breeding_values(), fit.breeding_values()
    changed.iloc[:] = 0.0
    monkeypatch.delattr(averaging, "conditional_of")
    pd.testing.assert_frame_equal(fit.breeding_values(), first)


@pytest.mark.parametrize("kind", ["genomic_singular", "several_traits", "written_priors"])
def test_conditional_means_agree_with_the_saved_means_of_48_draws(kind):
    path = Path(__file__).parents[1] / "saved" / f"format2_{kind}.nc"
    expected = json.loads(path.with_suffix(".json").read_text())["breeding_values"]
    found = saved_cases.record(pyglmm.load(path), saved_cases.CASES[kind])["breeding_values"]
    (mean, sd, _), (old_mean, old_sd, _) = (np.reshape(values, (-1, 3)).T for values in (found, expected))
    assert 0 < np.abs((mean - old_mean) / sd).max() < MOST_Z / np.sqrt(48)
    assert np.abs(old_sd / sd - 1).max() < MOST_Z / np.sqrt(2 * 48)
