"""The order and spacing of times in ar1 and ante, and prediction at new times."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_estimate, require_of_draws
from support.oracles import quick, random_pedigree
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model.build import build_model
from pyglmm.model.newdata import NewTable
from pyglmm.results.prediction.latent import Latent


def series(times, subjects=3):
    """Each subject has every time, and the rows are in no order."""
    column = pd.Series(times).take(np.tile(np.arange(len(times)), subjects)).reset_index(drop=True)
    data = pd.DataFrame({"t": column, "id": np.arange(len(column)) // len(times), "y": np.sin(np.arange(len(column)))})
    return data.sample(frac=1, random_state=1)


def laid_out(times, term="ar1(t):id"):
    """The labels from first to last, and their times."""
    (found,) = build_model("y ~ 1", series(times), rcov=term).residual
    return [name.removeprefix("t") for name in found.columns], getattr(found.components[0].prior, "times", None)


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ([f"V{i}" for i in range(1, 13)], range(12)),
        (["wk 2", "wk 4", "Wk 8", "wk 16"], [0, 1, 3, 7]),
        (["1 week", "2 weeks", "10 weeks"], [0, 1, 9]),
        (["1st", "2nd", "3rd", "11th"], [0, 1, 2, 10]),
        (["-1", "0.5", "2", "11"], [0, 1, 2, 8]),
        (["day -14", "day -7", "day 0", "day 14"], [0, 1, 2, 4]),
        (["T-1", "T-2", "T-10"], [0, 1, 9]),
        (["weight.8", "weight.9", "weight.10"], [0, 1, 2]),
        (["2023-12-30", "2024-01-01", "2024-01-07"], [0, 1, 4]),
        (["2024-01-01T06:00:00", "2024-01-01T18:00:00", "2024-01-03T06:00:00"], [0, 1, 4]),
        (["2024-01-01", "2024-01-01 12:00", "2024-01-03"], [0, 1, 4]),
        (["30/12/2023", "1/1/2024", "7/1/2024"], [0, 1, 4]),
        (["12/30/23", "1/1/24", "1/7/24"], [0, 1, 4]),
        (["30 Dec 2023", "1st January 2024", "7-Jan-2024"], [0, 1, 4]),
        (["2023-11", "2023-12", "2024-02"], [0, 1, 3]),
        (["Nov 2023", "Dec 2023", "Feb 2024"], [0, 1, 3]),
        (["2023Q4", "2024Q1", "2024Q3"], [0, 1, 3]),
        (["9:30", "10:00", "12:00"], [0, 1, 5]),
        (["Jan", "February", "Apr", "may"], [0, 1, 3, 4]),
        (["Mon", "Tue", "Thu"], [0, 1, 3]),
        (["a", "b", "c"], [0, 1, 2]),
    ],
)
def test_text_is_read_as_times(labels, times):
    found = laid_out(labels)
    assert found[0] == laid_out(labels, "ante1(t):id")[0] == labels
    np.testing.assert_allclose(found[1], times)


@pytest.mark.parametrize(
    ("labels", "categories", "times"),
    [
        (["V8", "V9", "V10"], None, [0, 1, 2]),
        (["pre", "mid", "post"], ["pre", "mid", "post"], [0, 1, 2]),
        (["egg", "larva", "adult"], ["egg", "larva", "pupa", "adult"], [0, 1, 3]),
        (["V1", "V2", "V4"], ["V1", "V2", "V3", "V4"], [0, 1, 3]),
        (["Nov", "Dec", "Jan"], ["Nov", "Dec", "Jan"], [0, 1, 2]),
        (["V3", "V2", "V1"], ["V3", "V2", "V1"], [0, 1, 2]),
    ],
)
def test_categories_keep_an_order_that_was_declared(labels, categories, times):
    found = laid_out(pd.Categorical(labels, categories))
    assert found[0] == labels
    np.testing.assert_allclose(found[1], times)


@pytest.mark.parametrize(
    ("times", "term", "message"),
    [
        (["pre", "mid", "post"], "ante1(t):id", "order 'mid', 'post', 'pre', but their labels do not say"),
        (["base", "V2", "V10"], "ar1(t):id", "order 'base', 'V2', 'V10'"),
        (["Nov", "Dec", "Jan"], "ar1(t):id", "order 'Nov', 'Dec', 'Jan', but .* the end of a year"),
        (["01/02/2024", "02/02/2024", "01/03/2024"], "ar1(t):id", "can be read in several ways"),
        (pd.Categorical(["V2", "V1", "V3"], ["V2", "V1", "V3"]), "ar1(t):id", "suggest another"),
        ([1, 2, 8], "ar1(factor(t)):id", "as far apart as their labels say"),
        ([20231231, 20240101, 20240102], "ar1(t):id", "dates written as numbers"),
        (["V1", "V2", "V8"], "antec1(t):id", "unequally spaced"),
    ],
)
def test_a_doubt_is_named(times, term, message):
    with pytest.warns(PyglmmWarning, match=message):
        laid_out(times, term)


def test_the_remedies_settle_the_doubt():
    np.testing.assert_allclose(laid_out([1, 2, 8], "ar1(as.numeric(factor(t))):id")[1], [0, 1, 2])
    term = "ante1(ordered(t, levels = c('pre', 'mid', 'post'))):id"
    assert laid_out(["pre", "mid", "post"], term)[0][0].endswith("pre")


def test_ante_orders_numbers_and_crossed_times_but_leaves_the_fixed_effects():
    assert laid_out([1, 2, 10], "ante1(t):id")[0] == ["1", "2", "10"]
    model = build_model("y ~ t", series(["V8", "V9", "V10"]).assign(one=1), random="ante1(t:one):id")
    assert model.random[0].columns == ["tV8:one", "tV9:one", "tV10:one"]
    assert model.fixed.names == ["(Intercept)", "tV8", "tV9"]


@pytest.fixture(scope="module")
def related(tmp_path_factory):
    """A fit, saved and loaded, with related series at the weeks 2, 4 and 10."""
    pedigree, A = random_pedigree(np.random.default_rng(2), 6)
    data = series(["wk 2", "wk 4", "wk 10"], 6)
    data = data.assign(animal=pedigree["id"].to_numpy()[data["id"]])
    path = tmp_path_factory.mktemp("times") / "fit.nc"
    quick("y ~ 1", data, pedigree, random="ar1(t):animal", nitt=160, pr=True).save(path)
    return pyglmm.load(path), pedigree["id"].tolist(), A


@pytest.mark.parametrize("marginal", [False, True])
def test_effects_at_new_times_are_those_of_a_gaussian_process(related, marginal):
    fit, ids, A = related
    weeks, animals = np.array([0, 4, 6, 8, 14, 14]), [0, 0, 0, 5, 5, 4]
    table = NewTable(fit._model, {"t": [f"wk {week}" for week in weeks], "animal": [ids[i] for i in animals]})
    latent = Latent(fit._posterior, table, fit._model.random if marginal else [])
    require_of_draws(fit.VCV["t.animal.rho"].min() < 0 < fit.VCV["t.animal.rho"].max(), "correlations of both signs")
    for draw in range(len(fit.VCV)):
        (variance, rho, residual), effects = fit.VCV.iloc[draw], fit.Sol.iloc[draw]
        steps, who = np.append(weeks, np.repeat([2, 4, 10], 6)) // 2, np.append(animals, np.tile(range(6), 3))
        joint = variance * rho ** np.abs(steps[:, None] - steps) * A[np.ix_(who, who)]
        slopes = np.linalg.solve(joint[6:, 6:], joint[6:, :6]).T * (not marginal)
        known = effects[[f"twk {week}.animal.{name}" for week in (2, 4, 10) for name in ids]]
        covariance = joint[:6, :6] - slopes @ joint[6:, :6] + residual * np.eye(6)
        np.testing.assert_allclose(latent.mean(draw), effects.iloc[0] + slopes @ known, atol=1e-9)
        found = latent.covariance(latent.weights(np.arange(6)[:, None]), draw, 6)[0]
        np.testing.assert_allclose(found, covariance, atol=1e-9)
    rng = monte_carlo_rng()
    simulated = np.cov(np.array([latent.simulate(draw, rng) for _ in range(1000)]).T)
    error = np.sqrt((np.outer(covariance.diagonal(), covariance.diagonal()) + covariance**2) / 1000)
    assert_estimate(simulated, covariance, error, "covariances")


def test_a_time_between_whole_steps_has_the_terms_variance(related):
    fit, ids, _ = related
    latent = Latent(fit._posterior, NewTable(fit._model, {"t": ["wk 3"], "animal": ids[:1]}), fit._model.random)
    found = [latent.covariance(latent.weights(np.array([[0]])), draw, 1).item() for draw in range(len(fit.VCV))]
    np.testing.assert_allclose(found, fit.VCV["t.animal"] + fit.VCV["units"])


@pytest.mark.parametrize(
    ("times", "new", "steps"),
    [
        ([10, 12, 16], [13, 20], (1.5, 5)),
        (pd.to_datetime(["2024-01-01", "2024-01-08", "2024-01-15"]), pd.to_datetime(["2024-01-29"]), (4,)),
        (pd.Categorical(["V8", "V9", "V10"]), ["V7"], (-1,)),
        (pd.Categorical(["egg", "larva"], ["egg", "larva", "pupa", "adult"]), ["adult"], (3,)),
    ],
)
def test_new_times_are_put_on_the_fitted_scale(times, new, steps):
    model = build_model("y ~ 1", series(times), rcov="ar1(t):id")
    assert NewTable(model, {"t": new}).design(model.residual[0], True).times == steps


@pytest.mark.parametrize(
    ("times", "term", "new", "message"),
    [
        (["V1", "V2", "V3"], "ante1(t):id", "V4", "only for the fitted times"),
        (["V1", "V2", "V3"], "ar1(t):id", "last", "do not say where they lie"),
        (["Jan", "Feb", "Mar"], "ar1(t):id", "Dec", "do not say where they lie"),
    ],
)
def test_a_new_time_without_a_place_is_refused(times, term, new, message):
    model = build_model("y ~ 1", series(times), rcov=term)
    with pytest.raises(PyglmmError, match=message):
        NewTable(model, {"t": [new]}).design(model.residual[0], True)


def test_a_fit_of_the_first_release_keeps_its_order_of_times(tmp_path):
    """Release 0.1 saved it, and gave these predictions. It also has an offset on both traits of a zipoisson, and a
    fixed residual V whose covariances were left out."""
    pyglmm.load(Path(__file__).parents[1] / "saved" / "format1_text_times.nc").save(tmp_path / "again.nc")
    fit, new = pyglmm.load(tmp_path / "again.nc"), {"effort": [1.0, 9.0], "id": [0, 3], "visit": ["V10", "V2"]}
    ar1, ante = fit._model.random
    assert ar1.columns == ante.columns == ["visitV1", "visitV10", "visitV2", "visitV4"]
    np.testing.assert_array_equal(ar1.components[0].prior.times, range(4))
    np.testing.assert_allclose(fit.predict(new, marginal=None)["fit"], [0.7717750391929751, 2.5449540193780704])
    np.testing.assert_allclose(fit.predict(new)["fit"], [0.6796992008545145, 2.9371455562200905])
