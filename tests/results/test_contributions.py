"""Predictions and likelihoods with `path`, `sir`, `covu`, `theta_scale` and `me`, against dense algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from support.monte_carlo import assert_estimate
from support.oracles import normal_nodes, pinned, quick
from support.saved_cases import FEW

import pyglmm
from pyglmm import PyglmmError

SHORT = {"nitt": 106, "pr": True, "sampler": "gibbs"}
ROWS = np.arange(24)
DATA = pd.DataFrame(
    {
        "a": np.sin(ROWS) + ROWS % 4 / 2,
        "b": np.cos(2 * ROWS) + np.sin(ROWS),
        "n": ROWS * 7 % 5,
        "x": np.cos(3 * ROWS),
        "g": np.array(list("pqrs"))[ROWS % 4],
        "side": np.array(["left", "right", "right"])[ROWS % 3],
        "p": (1 + ROWS % 4) / 8,
        "q": (4 - ROWS % 4) / 10,
    }
)
NEW = pd.DataFrame({"x": [0.5, -1, 2], "g": ["q", "new", "q"], "side": ["left", "left", "right"], "p": 0.3, "q": 0.5})
NODES, WEIGHTS = normal_nodes(60)


def draws_of(fit):
    return [row for _, row in pd.concat([fit.Sol, fit.VCV, fit.Lambda, fit.ThetaS], axis=1).iterrows()]


def same(values):
    return np.equal.outer(np.asarray(values), np.asarray(values))


def effects(draw, prefix, levels):
    """Each record's effect, which is 0 for a new level."""
    return draw.reindex([f"{prefix}.{level}" for level in levels], fill_value=0).to_numpy()


def unknown(levels, marginal):
    """Which pairs of records share an effect that is averaged over."""
    return same(levels) * (np.asarray(levels) == "new" if marginal is None else 1)


def assert_predicts(fit, new, marginal, normals, counts):
    """`normals` has the latent mean and covariance at each draw. `counts` are the Poisson records."""
    means, covariances = map(np.array, zip(*normals, strict=True))
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    expected = np.where(counts, np.exp(means + variances / 2), means)
    np.testing.assert_allclose(fit.predict(new, marginal=marginal, type="link", draws=True), means, atol=1e-9)
    np.testing.assert_allclose(fit.predict(new, marginal=marginal, draws=True), expected, rtol=1e-8, atol=1e-9)
    if new is None:
        spread = np.where(counts, expected + expected**2 * np.expm1(variances), variances).mean(axis=0)
        ratio = fit.residuals(marginal=marginal) / fit.residuals("pearson", marginal=marginal)
        np.testing.assert_allclose(ratio.dropna() ** 2, (spread + expected.var(axis=0))[ratio.notna()], rtol=1e-8)
    else:
        simulated = fit.simulate(100 * len(means), new, marginal=marginal, type="link").to_numpy()
        gaps, total = simulated - means.mean(axis=0)[:, None], covariances.mean(axis=0) + np.cov(means.T, ddof=0)
        for values in (gaps, gaps[:, None] * gaps - total[..., None]):
            assert_estimate(values.mean(axis=-1), 0, values.std(axis=-1) / np.sqrt(gaps.shape[1]), "simulated moments")


LOOP = "cbind(n, b) ~ trait - 1 + trait:x + path(1, 2) + path(2, 1)"


@pytest.fixture(scope="module")
def loop():
    """A count and a measurement act on each other. Some of each are missing."""
    data = DATA.assign(n=DATA.n.where(ROWS % 7 > 0), b=DATA.b.where(ROWS % 5 != 1))
    prior = {"G": pyglmm.Fixed([[0.4, 0.2], [0.2, 0.3]]), "Lambda": {"mu": [0.6, -0.4], "V": [0.01, 0.01]}}
    options = {"family": ["poisson", "gaussian"], "random": "us(trait):g", "rcov": "idh(trait):units"}
    return data, quick(LOOP, data, prior=prior, **options | SHORT)


def reduced_form(draw, data, marginal):
    forward, back = draw["path(1, 2)"], draw["path(2, 1)"]
    inverse = np.kron(np.linalg.inv([[1, -back], [-forward, 1]]), np.eye(len(data)))
    predictor = [
        draw[f"trait{t}"] + draw[f"trait{t}:x"] * data.x + effects(draw, f"trait{t}.g", data.g) * (marginal is None)
        for t in "nb"
    ]
    covariance = np.kron([[0.4, 0.2], [0.2, 0.3]], unknown(data.g, marginal))
    covariance += np.kron(np.diag(draw[["traitn.units", "traitb.units"]]), np.eye(len(data)))
    return inverse @ np.concatenate(predictor), inverse @ covariance @ inverse.T


@pytest.mark.parametrize("marginal", [True, None])
@pytest.mark.parametrize("new", [None, NEW])
def test_paths_predict_by_their_reduced_form(loop, new, marginal):
    data, fit = loop[0] if new is None else new, loop[1]
    normals = [reduced_form(draw, data, marginal) for draw in draws_of(fit)]
    assert_predicts(fit, new, marginal, normals, np.repeat([True, False], len(data)))


def test_the_likelihood_of_a_row_with_paths(loop):
    data, fit = loop
    draw, found = draws_of(fit)[-1], fit.log_likelihood().iloc[-1]
    for row in found.index:
        (mean_n, mean_b), ((nn, nb), (_, bb)) = reduced_form(draw, data.loc[[row]], None)
        latent = mean_n + np.sqrt(nn) * np.linspace(-9, 9, 2001)
        count = stats.poisson.logpmf(data.n[row], np.exp(latent))
        measured = stats.norm.logpdf(data.b[row], mean_b + nb / nn * (latent - mean_n), np.sqrt(bb - nb**2 / nn))
        weights = stats.norm.pdf(latent, mean_n, np.sqrt(nn))
        exact = logsumexp(np.nan_to_num(count) + np.nan_to_num(measured), b=weights / weights.sum())
        assert found[row] == pytest.approx(exact, abs=1e-4)
    assert len(found) == 23


def test_marginal_means_and_the_observed_scale_follow_the_paths(loop):
    data, fit = loop
    draw = draws_of(fit)[-1]
    mean, covariance = reduced_form(draw, NEW[:1], True)
    found = fit.marginal_means("x", at={"x": [0.5]}).iloc[-1]
    np.testing.assert_allclose(found, [np.exp(mean[0] + covariance[0, 0] / 2), mean[1]])
    of_residuals = reduced_form(draw, data[:1], None)[1][1, 1]
    fixed = reduced_form(draw, data, True)[0][24:][data.b.notna()].var()
    share = (covariance[1, 1] - of_residuals) / (covariance[1, 1] + fixed)
    assert fit.repeatability("g", scale="observed")["b"].iloc[-1] == pytest.approx(share)


def test_cross_validation_with_a_path_and_known_parameters_gives_each_rows_density():
    prior = {"B": pinned([0, 0]), "R": pyglmm.Fixed(np.diag([0.5, 0.22])), "Lambda": {"mu": 0.6, "V": 1e-14}}
    fit = quick("cbind(a, b) ~ trait - 1 + path(1, 2)", DATA, rcov="idh(trait):units", prior=prior)
    exact = stats.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.4]]).logpdf(DATA[["a", "b"]])
    for validation in (fit.loo(), fit.kfold(2, verbose=False)):
        np.testing.assert_allclose(validation.pointwise["elpd"], exact, atol=1e-4)


def test_a_path_between_rows():
    data = DATA.assign(pair=ROWS // 2, role=["mother", "child"] * 12)
    fit = quick("a ~ role - 1 + path(2, 1)", data, rcov="idh(role):pair", **SHORT)
    draw, new = draws_of(fit)[-1], pd.DataFrame({"role": ["child", "mother", "mother"], "pair": [50, 51, 50]})
    child, mother, slope = draw[["rolechild", "rolemother", "path(2, 1)"]]
    np.testing.assert_allclose(fit.predict(new, draws=True).iloc[-1], [child + slope * mother, mother, mother])
    pairs = fit.log_likelihood()
    assert pairs.columns.tolist() == list(range(0, 24, 2))
    np.testing.assert_allclose(-2 * pairs.sum(axis=1), fit.Deviance)
    with pytest.raises(PyglmmError, match="In row 1 of newdata, the cause of this path is absent"):
        fit.predict(new[:2])
    with pytest.raises(PyglmmError, match="depends on the rows that act on it"):
        fit.marginal_means("role")


def test_sir_acts_among_the_rows_that_are_predicted():
    data = DATA[:21]
    fit = quick("a ~ x + sir(~ g, ~ g, diag0 = TRUE)", data, **SHORT)

    def normal(draw, rows):
        inverse = np.linalg.inv(np.eye(len(rows)) - draw.iloc[-1] * (same(rows.g) - np.eye(len(rows))))
        return inverse @ (draw["(Intercept)"] + draw["x"] * rows.x), draw["units"] * inverse @ inverse.T

    for new in (None, NEW):
        assert_predicts(fit, new, True, [normal(draw, data if new is None else new) for draw in draws_of(fit)], False)
    pens = [stats.multivariate_normal(*normal(draws_of(fit)[-1], pen)).logpdf(pen.a) for _, pen in data.groupby("g")]
    np.testing.assert_allclose(fit.log_likelihood().iloc[-1], pens)
    with pytest.raises(PyglmmError, match="depends on the rows that act on it"):
        fit.marginal_means()
    with pytest.raises(PyglmmError, match="no fold can be left out"):
        fit.kfold(2)


@pytest.mark.parametrize("name", ["format1_path", "format2_path"])
def test_a_saved_fit_with_a_path_predicts(name):
    fit = pyglmm.load(Path(__file__).parents[1] / "saved" / f"{name}.nc")
    tarsus, back = fit.Sol["traittarsus"], fit.Sol["traitback"] + fit.Lambda.iloc[:, 0] * fit.Sol["traittarsus"]
    np.testing.assert_allclose(fit.predict(FEW[:1], draws=True), np.column_stack([tarsus, back]))


JOINT = np.array([[0.5, 0.3], [0.3, 0.4]])
LONG = pd.DataFrame({"id": ROWS // 3, "trait": ["s", "s", "r"] * 8, "y": np.where(ROWS % 3 == 2, DATA.n, DATA.a)})
LONG = LONG.assign(family=np.where(LONG.trait == "r", "poisson", "gaussian")).drop(index=[2, 3, 4])
NEW_LONG = pd.DataFrame({"id": ["2", "2", "0", "new", "new"], "trait": ["s", "r", "r", "s", "r"]})


@pytest.fixture(scope="module")
def joined():
    """The effect of an id on the repeated trait s covaries with the residual of its one count, r."""
    return quick(
        "y ~ trait - 1",
        LONG,
        family=None,
        random="us(at.level(trait, 's')):id",
        rcov="us(at.level(trait, 'r')):id + us(at.level(trait, 's')):units",
        prior={"R": [{"V": JOINT, "nu": 30, "covu": True}, pyglmm.Fixed(0.2)]},
        **SHORT,
    )


def joined_normal(draw, data, marginal):
    matrix, is_r = draw.filter(like=".id:").to_numpy().reshape(2, 2), (data.trait == "r").to_numpy(int)
    slopes, ids = matrix[0] / matrix[0, 0], data.id.astype(str)
    mean = draw[["traits", "traitr"]].to_numpy()[is_r]
    mean += slopes[is_r] * effects(draw, 'at.level(trait, "s").id', ids) * (marginal is None)
    left = matrix - np.outer(slopes, matrix[0])
    covariance = np.where(unknown(ids, marginal), matrix[np.ix_(is_r, is_r)], left[np.ix_(is_r, is_r)] * same(ids))
    return mean, covariance + 0.2 * np.diag(1 - is_r)


@pytest.mark.parametrize("marginal", [True, None, "id"])
@pytest.mark.parametrize("new", [None, NEW_LONG])
def test_a_residual_follows_the_random_effect_that_covu_joins_to_it(joined, new, marginal):
    data = LONG if new is None else new
    normals = [joined_normal(draw, data, marginal) for draw in draws_of(joined)]
    assert_predicts(joined, new, marginal, normals, (data.trait == "r").to_numpy())


def test_the_likelihood_of_a_row_with_covu(joined):
    mean, covariance = joined_normal(draws_of(joined)[-1], LONG, None)
    sd, y = np.sqrt(np.diag(covariance)), LONG.y.to_numpy()
    counts = stats.poisson.pmf(y[:, None], np.exp(mean[:, None] + sd[:, None] * NODES)) @ WEIGHTS
    exact = np.log(np.where(LONG.trait == "r", counts, stats.norm.pdf(y, mean, sd)))
    np.testing.assert_allclose(joined.log_likelihood().iloc[-1], exact, atol=1e-6)


def test_the_observed_scale_counts_the_random_part_of_covu(joined):
    variance = joined.VCV.iloc[:, 0]
    np.testing.assert_allclose(joined.repeatability(scale="observed")["s"], variance / (variance + 0.2))


def test_covu_with_a_row_for_each_id_and_weights():
    data = DATA.assign(id=ROWS + 1, w=1 + ROWS % 3)
    options = {
        "random": "us(at.level(trait, 1)):id",
        "rcov": "us(at.level(trait, 2)):units + us(at.level(trait, 1)):units",
        "prior": {"R": [{"V": JOINT, "fix": 1, "covu": True}, pyglmm.Fixed(0.2)]},
        "weights": "w",
    }
    fit = quick("cbind(a, b) ~ trait - 1", data, **options | SHORT)
    draw, rows = draws_of(fit)[-1], data.iloc[[7, 2]]
    u = effects(draw, "at.level(trait, 1).id", rows.id)
    expected = np.append(draw["traita"] + u, draw["traitb"] + 0.6 * u / np.sqrt(rows.w))
    np.testing.assert_allclose(fit.predict(rows, marginal=None, draws=True).iloc[-1], expected)
    np.testing.assert_allclose(-2 * fit.log_likelihood().sum(axis=1), fit.Deviance)
    with pytest.raises(PyglmmError, match="numbers of other rows"):
        quick("cbind(a, b) ~ trait - 1", data.assign(id=24 - ROWS), **options | SHORT).predict(rows)


@pytest.mark.parametrize("marginal", [True, None])
def test_theta_scale_multiplies_the_effects_and_their_variance(marginal):
    G = np.array([[0.3, 0.1], [0.1, 0.2]])
    scaled = {"factor": "side", "level": "left", "fixed": "x", "random": 1}
    prior = {"G": pyglmm.Fixed(G), "S": {"mu": -1.5, "V": 0.01}}
    fit = quick("n ~ x", DATA, family="poisson", random="us(1 + x):g", theta_scale=scaled, prior=prior, **SHORT)

    def normal(draw, data):
        theta, x = np.where(data.side == "left", draw["theta_scale"], 1), data.x.to_numpy()
        random = theta * effects(draw, "(Intercept).g", data.g) + x * effects(draw, "x.g", data.g)
        design = np.column_stack([theta, x])
        covariance = design @ G @ design.T * unknown(data.g, marginal) + draw["units"] * np.eye(len(data))
        return draw["(Intercept)"] + theta * x * draw["x"] + random * (marginal is None), covariance

    for new in (None, NEW):
        assert_predicts(fit, new, marginal, [normal(d, DATA if new is None else new) for d in draws_of(fit)], True)
    difference = fit.contrasts("side", at={"x": [1]}, type="link")["left - right"]
    np.testing.assert_allclose(difference, (fit.ThetaS["theta_scale"] - 1) * fit.Sol["x"])
    with pytest.raises(PyglmmError, match="theta_scale depends on side, which in row 2 of newdata"):
        fit.predict(NEW.assign(side=["left", "Left", "right"]))


def test_me_is_averaged_over_its_prior_probabilities():
    beta = np.array([0.2, 1.0, -0.7, 0.3])
    prior = {"B": pinned(beta), "R": pyglmm.Fixed(0.3)}
    fit = quick("n ~ me(~ p + q, type = 'dberkson', group = g) + x", DATA, family="poisson", prior=prior, **SHORT)

    def mixture(data):
        latent = beta[0] + np.append(0, beta[1:3]) + beta[3] * data.x.to_numpy()[:, None]
        return np.column_stack([1 - data.p - data.q, data.p, data.q]), latent

    chances, latent = mixture(DATA)
    mean = (chances * np.exp(latent + 0.15)).sum(axis=1)
    variance = mean + (chances * np.exp(2 * latent + 0.6)).sum(axis=1) - mean**2
    np.testing.assert_allclose(fit.residuals("pearson"), (DATA.n - mean) / np.sqrt(variance), atol=1e-5)
    given = stats.poisson.pmf(DATA.n.to_numpy()[:, None, None], np.exp(latent[..., None] + 0.3**0.5 * NODES)) @ WEIGHTS
    groups = (chances[:4] * given.reshape(6, 4, 3).prod(axis=0)).sum(axis=1)
    np.testing.assert_allclose(fit.log_likelihood().iloc[-1], np.log(groups), atol=1e-4)
    np.testing.assert_allclose(fit.kfold(2, verbose=False).pointwise["elpd"], np.log(groups), atol=1e-4)

    chances, latent = mixture(NEW)
    means = (chances * np.exp(latent + 0.15)).sum(axis=1)
    np.testing.assert_allclose(fit.predict(NEW.drop(columns="g"))["fit"], means, rtol=1e-5)
    np.testing.assert_allclose(fit.marginal_means(at={"x": 0.5, "p": 0.3, "q": 0.5}), means[0], rtol=1e-5)
    centre = (chances * latent).sum(axis=1)
    covariance = same(NEW.g) * (chances[0] @ (latent[0] - centre[0]) ** 2) + 0.3 * np.eye(3)
    gaps = fit.simulate(2000, NEW, type="link").to_numpy() - centre[:, None]
    for values in (gaps, gaps[:, None] * gaps - covariance[..., None]):
        assert_estimate(values.mean(axis=-1), 0, values.std(axis=-1) / np.sqrt(2000), "simulated moments")


def test_me_beside_a_fixed_effect_that_cannot_be_estimated():
    with pytest.warns(pyglmm.PyglmmWarning, match="cannot be estimated"):
        fit = quick("a ~ x + twice + me(~ p, type = 'dberkson')", DATA.assign(twice=2 * DATA.x), **SHORT)
    with pytest.warns(pyglmm.PyglmmWarning, match="The predictions for row 2 depend on 'twice'"):
        fit.predict({"x": [1, 1], "twice": [2, 0], "p": [0.5, 0.5]})


def test_me_has_no_observed_scale():
    fit = quick("a ~ me(~ p, type = 'dberkson')", DATA, random="side", **SHORT)
    with pytest.raises(PyglmmError, match="mixture"):
        fit.repeatability("side", scale="observed")
