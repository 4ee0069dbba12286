"""Predictions and simulations, against brute force from each family's likelihood."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.family_cases import CASES
from support.monte_carlo import assert_estimate, assert_within
from support.oracles import pinned, quick, random_pedigree
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot identify")
CHICKS, PEDIGREE = pyglmm.datasets.cross_fostering()
MEAN, G, R = np.array([0.4, -0.5]), np.array([[0.3, 0.2], [0.2, 0.5]]), np.array([[0.2, -0.05], [-0.05, 0.6]])


def known(name):
    """A fit in which every parameter is held, so that its predictions can be worked out."""
    case = CASES[name]
    size, data = case.latents, case.data.assign(g=np.arange(len(case.rows)) % 2)
    prior = {"B": pinned(MEAN[:size]), "G": pyglmm.Fixed(G[:size, :size]), "R": pyglmm.Fixed(R[:size, :size])}
    terms = "trait - 1 + us(trait):g + us(trait):units" if size > 1 else "1 + (1 | g)"
    return quick(f"{case.left} ~ {terms}", data, family=name.split()[0], prior=prior, nitt=20, burnin=0)


def outcomes(name, row):
    """Everything that could have been seen in place of a row: as rows, as `simulate` reports it, and its measure."""
    if name in ("msst", "ncst"):
        angles = (np.arange(150) + 0.5) / 150 * np.pi - np.pi / 2
        return [
            ((y, *row[1:]), [y], step)
            for y, step in zip(2 * np.tan(angles), np.pi / 75 / np.cos(angles) ** 2, strict=True)
        ]
    if "exponential" in name:
        return [((y,) * len(row), [y], y * 0.2) for y in np.exp(np.arange(-12, 7, 0.2))]
    if "poisson" in name or name == "geometric":
        return [((y,) * len(row), [y], 1) for y in range(name == "ztpoisson", 120)]
    if name == "categorical of three":
        return [((y,), [y == "b", y == "c"], 1) for y in "abc"]
    if name in ("categorical", "ordinal", "nzbinom"):
        return [((y, *row[1:]), [y], 1) for y in (0, 1)]
    if name == "ztmb2":
        return [(y, y, 1) for y in ((0, 1), (1, 0), (1, 1))]
    every = (y for y in itertools.product(range(sum(row) + 1), repeat=len(row)) if sum(y) == sum(row))
    return [(y, y[:-1], 1) for y in every if all(y) or not name.startswith("zt")]


@pytest.mark.parametrize("name", CASES)
def test_every_family_against_brute_force(name):
    """The latent variables are simulated, and the outcomes weighted by their likelihood."""
    case, fit, row = CASES[name], known(name), 2 if name in ("msst", "ncst") else 0
    size, values = case.latents, tuple(case.data.iloc[row]) if name not in ("msst", "ncst") else case.rows[row]
    normal = stats.qmc.MultivariateNormalQMC(MEAN[:size], (G + R)[:size, :size], rng=1)
    latent = normal.random(256 if name == "ncst" else 4096).T
    rows, reported, steps = zip(*outcomes(name, values), strict=True)
    with np.errstate(all="ignore"):
        chances = np.array([np.exp(case.log_likelihood(*y, *latent)).mean() for y in rows]) * steps
    mean = chances @ np.array(reported, float)
    sd = np.sqrt(chances @ (np.array(reported, float) - mean) ** 2)
    assert chances.sum() == pytest.approx(1, abs=2e-3)

    predicted = fit.predict()["fit"].to_numpy().reshape(len(mean), -1)[:, row]
    np.testing.assert_allclose(predicted, mean, rtol=0.01, atol=0.003)
    copies = case.data.iloc[[row] * 300].reset_index(drop=True)
    simulated = fit.simulate(10, copies, seed=1).to_numpy().reshape(len(mean), -1)
    assert_estimate(simulated.mean(axis=1), mean, sd / 3000**0.5, "simulated means")
    ratio = (fit.residuals(marginal=True) / fit.residuals("pearson", marginal=True)).to_numpy().reshape(len(mean), -1)
    if not name.startswith("cen"):
        np.testing.assert_allclose(ratio[:, row], sd, rtol=0.04)


def test_each_trait_of_a_mixed_model_keeps_its_own_family():
    data = CHICKS[:200].assign(
        score=(CHICKS.ticks // 2).clip(0, 3), low=CHICKS.back, high=CHICKS.back + (CHICKS.sex == "Fem")
    )
    families = ["gaussian", "categorical", "threshold", "cengaussian"]
    fit = quick("cbind(tarsus, fledged, score, low, high) ~ trait - 1 + idh(trait):dam", data, family=families)
    predicted, variances = (
        fit.predict(pd.DataFrame(index=[9]).assign(x=0))["fit"],
        fit.covariance("dam") + fit.covariance("units"),
    )
    assert predicted.index.tolist() == [("tarsus", 9), ("fledged.1", 9), ("score", 9), ("low", 9)]
    rng = monte_carlo_rng()
    latent = rng.normal(fit.Sol, np.sqrt(variances.iloc[:, ::5]), (500, *fit.Sol.shape))
    score = (latent[:, :, 2, None] > np.column_stack([np.zeros(len(fit.CP)), fit.CP])).sum(axis=2)
    brute = np.array(
        [latent[:, :, 0], rng.random(score.shape) < special.expit(latent[:, :, 1]), score, latent[:, :, 3]]
    )
    assert_estimate(brute.mean(axis=(1, 2)), predicted, brute.std(axis=(1, 2)) / score.size**0.5, "predictions")
    assert fit.predictive_check(nsim=20).index.levels[0].tolist() == ["fledged.1", "score", "tarsus"]


def test_hetgaussian_predicts_its_mean_and_spreads_by_its_variance():
    prior = {"B": pinned(MEAN), "G": pyglmm.Fixed(G)}
    fit = quick("tarsus ~ trait - 1 + us(trait):dam", CHICKS[:40], family="hetgaussian", prior=prior)
    np.testing.assert_allclose(fit.predict()["fit"], np.full(40, MEAN[0]), atol=1e-6)
    variance = G[0, 0] + np.exp(MEAN[1] + G[1, 1] / 2)
    assert_within(fit.simulate(50, CHICKS[["sex"]], seed=1).to_numpy().var() / variance, 1, 0.05, "variance")
    np.testing.assert_allclose(fit.heritability("dam")["tarsus"], G[0, 0] / variance, rtol=1e-5)


@pytest.mark.parametrize("random", ["animal", "str(animal + dam)", "mm(animal + dam)"])
def test_inbreeding_and_relatives_count_in_the_variance(random, rng):
    pedigree, a = random_pedigree(rng, 30, unknown=0)
    data = pedigree[4:].assign(animal=pedigree["id"], y=rng.poisson(2, 26))
    matrix = G if random.startswith("str") else G[:1, :1]
    prior = {"B": pinned([0.2]), "G": pyglmm.Fixed(matrix), "R": pyglmm.Fixed(0.1)}
    fit = quick("y ~ 1", data, pedigree, random=random, family="poisson", prior=prior, nitt=20, burnin=0)
    animals, dams = (np.eye(30)[[int(name[1:]) for name in data[column]]] for column in ("animal", "dam"))
    design = {"a": animals, "s": np.hstack([animals, dams]), "m": animals + dams}[random[0]]
    covariance = design @ np.kron(matrix, a) @ design.T + 0.1 * np.eye(26)
    for newdata in (None, data):
        np.testing.assert_allclose(fit.predict(newdata)["fit"], np.exp(0.2 + np.diag(covariance) / 2), rtol=1e-6)
    simulated = np.cov(fit.simulate(3000, type="link", seed=1))
    error = np.sqrt((np.outer(covariance.diagonal(), covariance.diagonal()) + covariance**2) / 3000)
    assert_estimate(simulated, covariance, error, "covariances")


@pytest.fixture(scope="module")
def chicks():
    formula = "tarsus ~ poly(hatchdate, 2) + scale(back) + at.level(sex, 2):ticks + offset(fledged / 10)"
    data = CHICKS.set_axis(CHICKS.index[::-1] * 2)
    return data, quick(formula, data, PEDIGREE, random="animal + us(1 + back):fosternest", pr=True)


@pytest.mark.parametrize("marginal", [True, None, "~ animal", ["us(1 + back):fosternest"]])
def test_new_rows_get_the_fits_own_levels_and_bases(chicks, marginal):
    data, fit = chicks
    males = data[data["sex"] == "Male"][40:10:-7].drop(columns="tarsus")
    whole, some = (fit.predict(rows, marginal=marginal, interval="confidence") for rows in (None, males))
    pd.testing.assert_frame_equal(some, whole.loc[males.index])


def test_conditional_predictions_add_the_effects(chicks, means_of_draws):
    data, fit = chicks
    effects = fit.breeding_values("animal")["mean"][data["animal"]].to_numpy()
    np.testing.assert_allclose(fit.predict(marginal="fosternest")["fit"] - fit.predict()["fit"], effects, atol=1e-10)
    np.testing.assert_allclose(fit.residuals(), data["tarsus"] - fit.predict(marginal=None)["fit"])


def test_effects_need_not_have_been_stored():
    fit = quick("tarsus ~ sex", CHICKS, random="dam", nitt=3000, chains=2)
    effects = fit.breeding_values("dam").loc[CHICKS["dam"]]
    gap = (fit.predict(marginal=None)["fit"] - fit.predict()["fit"]).to_numpy() - effects["mean"]
    assert_estimate(gap, 0, effects["sd"] / 800**0.5, "effects")


def test_new_levels_are_averaged_over():
    fit = quick("ticks ~ sex", CHICKS, PEDIGREE, random="animal + fosternest", family="poisson", pr=True)
    rows = pd.DataFrame({"sex": ["Fem"], "animal": ["stranger"], "fosternest": ["new"]})
    with pytest.warns(PyglmmWarning, match="'stranger' are not in the relationship"):
        conditional = fit.predict(rows, marginal=None)
    pd.testing.assert_frame_equal(conditional, fit.predict(rows[["sex"]]))
    assert conditional.iloc[0, 0] == pytest.approx(np.exp(fit.Sol["(Intercept)"] + fit.VCV.sum(axis=1) / 2).mean())


def test_sampling_errors_long_data_and_genetic_groups():
    long = CHICKS[:60].melt(["dam"], ["tarsus", "ticks"], "trait", "y").assign(v=0.3)
    fit = quick("y ~ trait - 1", long, family={"tarsus": "gaussian", "ticks": "poisson"}, mev="v")
    expected = np.exp(fit.Sol["traitticks"] + (fit.VCV["traitticks.units"] + 0.3) / 2).mean()
    np.testing.assert_allclose(fit.predict(long.iloc[[70, 2]])["fit"], [expected, fit.Sol["traittarsus"].mean()])

    pedigree = PEDIGREE.assign(dam=PEDIGREE["dam"].where(PEDIGREE["id"].str.len() != 4, "local"))
    grouped = quick("tarsus ~ 1", CHICKS, pyglmm.inverse_a(pedigree, groups=["local"]), random="animal", pr=True)
    local, other = grouped.predict(CHICKS.iloc[[0, -1]])["fit"]
    assert local - other == pytest.approx(grouped.Sol["animal.local"].mean() / 4)


def test_predictions_that_the_data_cannot_estimate_draw_a_warning():
    data = CHICKS[:60].assign(g=list("abc") * 20, twice=2 * CHICKS.back[:60])
    with pytest.warns(PyglmmWarning, match="removed: 'gc', 'twice'"):
        fit = quick("tarsus ~ g + back + twice", data.assign(tarsus=data["tarsus"].where(data["g"] != "c")))
    assert len(fit.predict(data[:2])) == 2
    with pytest.warns(PyglmmWarning, match="predictions for rows 1, 3 depend on"):
        fit.predict(data[:3].assign(twice=[9, *data["twice"][1:3]]))


def test_a_new_level_cannot_shift_the_positions_in_a_random_term():
    fit = quick("tarsus ~ 1", CHICKS[:60], random="us(at.level(sex, 1)):dam")
    with pytest.raises(PyglmmError, match="levels that the fitted data lacked"):
        fit.predict(CHICKS[:2].assign(sex=["Fem", "A"]), marginal=None)


def test_intervals_cover_as_they_should(chicks):
    data, fit = chicks
    table = fit.predict(interval="prediction", level=0.8)
    assert data["tarsus"].between(table["lwr"], table["upr"]).mean() == pytest.approx(0.8, abs=0.05)


def test_a_predictive_check_finds_too_many_zeros():
    data = CHICKS.assign(y=np.where(CHICKS.index % 3, CHICKS.ticks + 8, 0))
    plain, hurdle = (
        quick(formula, data, family=family).predictive_check(nsim=100).loc["y", "p"]
        for formula, family in (("y ~ 1", "poisson"), ("y ~ trait", "hupoisson"))
    )
    assert plain["zeros"] < 0.02
    assert hurdle.between(0.02, 0.98)[["zeros", "mean"]].all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="back"), {}, "lacks 'back'"),
        (lambda d: d.drop(columns="animal"), {"marginal": None}, "lacks 'animal'"),
        (lambda d: d.assign(sex="Alien"), {}, "levels that the fitted data lacked"),
        (lambda d: d.assign(ticks=[1, np.nan]), {}, "missing or undefined in row 2"),
        (lambda d: d.assign(ticks="many"), {}, "'many' in rows 1, 2"),
        (lambda d: d, {"marginal": "aminal"}, "Did you mean 'animal'"),
        (lambda d: d, {"interval": "credible"}, "no interval 'credible'"),
    ],
)
def test_bad_requests(chicks, change, options, message):
    with pytest.raises(PyglmmError, match=message):
        chicks[1].predict(change(chicks[0][:2]), **options)
