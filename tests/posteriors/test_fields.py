"""Fields such as ar1(col):ar1(row), and long ar1 series, against dense covariance matrices."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats
from support.monte_carlo import assert_estimate
from support.oracles import (
    assert_gradient,
    assert_mean,
    assert_posterior,
    grid,
    log_inverse_gamma,
    normal_prior,
    quick,
    random_pedigree,
    sample,
)

import pyglmm
from pyglmm import PyglmmError
from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.start import Start
from pyglmm.latent.state import new_state
from pyglmm.model.build import build_model
from pyglmm.model.newdata import NewTable
from pyglmm.results.comparison.blocks import residual_blocks
from pyglmm.results.comparison.marginal.averaging import WeightedSample
from pyglmm.results.comparison.marginal.effects import IntegratedEffects
from pyglmm.results.comparison.marginal.likelihood import Intractable, MarginalLikelihood
from pyglmm.results.prediction.latent import Latent
from pyglmm.results.tables import covariance_values
from pyglmm.sampling.samplers.series import SeriesSampler
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.reported.deviance import deviance
from pyglmm.sampling.targets import marginal
from pyglmm.sampling.targets.coordinates import Parameterisation

FIELD = "ar1(col):ar1(row)"
CORRELATED = {"mu": [1.0, -1.0], "V": [[0.3, 0.2], [0.2, 0.3]]}  # a prior of two fixed effects
RNG = np.random.default_rng(3)
PEDIGREE, A = random_pedigree(RNG, 9)


def site(name, cols, rows):
    return pd.DataFrame([(name, col, row) for col in cols for row in rows], columns=["site", "col", "row"])


# The sites differ in shape. Column 3 of the first is absent, and so are single plots and responses.
TRIAL = pd.concat([site("A", [1, 2, 4, 5], range(1, 6)), site("B", [1, 2, 3], range(2, 6))], ignore_index=True)
TRIAL = TRIAL.drop([6, 19, 25]).sample(frac=1, random_state=1).reset_index(drop=True)
TRIAL = TRIAL.assign(**dict(zip("abx", RNG.normal(size=(3, len(TRIAL))), strict=True)), w=1 + TRIAL.index % 3)
TRIAL = TRIAL.assign(line=TRIAL.index % 9, a=TRIAL.a.mask(TRIAL.index % 7 == 0), metres=TRIAL.row**1.5)
TRIAL["animal"] = PEDIGREE["id"].to_numpy()[TRIAL.line]
ONE = TRIAL[TRIAL.site == "A"].reset_index(drop=True)
SERIES = pd.DataFrame({"id": RNG.choice(list("pqr"), 110), "t": RNG.permutation(300)[:110], "x": RNG.normal(size=110)})
SERIES = SERIES.assign(a=np.where(SERIES.index % 9, RNG.normal(size=110), np.nan), hours=SERIES.t**0.9)


def apart(data, column):
    return np.abs(np.subtract.outer(*[data[column].to_numpy()] * 2))


def same(data, column):
    return np.equal.outer(*[data[column].to_numpy()] * 2)


def correlations(v, data, name="col:row"):
    return v[f"{name}.rho_col"] ** apart(data, "col") * v[f"{name}.rho_row"] ** apart(data, "row")


def field(v, data, name="col:row"):
    return v[name] * correlations(v, data, name)


def at_site(v, data, level, name):
    return np.outer(data.site == level, data.site == level) * field(v, data, name)


def between_traits(v, data):
    matrix = [[v[f"trait{i}:trait{j}.col:row"] for j in "ab"] for i in "ab"]
    return np.kron(matrix, correlations(v, data))


def shortest_steps(data, column):
    return apart(data, column) / np.diff(np.unique(data[column])).min()


# The data, the arguments, and from a row of VCV the covariance matrix of the residuals and of the random effects.
MODELS = {
    "residual": (ONE, {"rcov": FIELD}, field, None),
    "weighted, beside a pedigree": (
        ONE,
        {"rcov": FIELD, "random": "animal", "pedigree": PEDIGREE, "weights": "w"},
        lambda v, d: field(v, d) / np.sqrt(np.outer(d.w, d.w)),
        lambda v, d: v["animal"] * A[np.ix_(d.line, d.line)],
    ),
    "nugget, with plots recorded twice": (TRIAL, {"random": FIELD}, lambda v, d: v["units"] * np.eye(len(d)), field),
    "shared by sites": (
        TRIAL,
        {"rcov": f"site:{FIELD}"},
        lambda v, d: same(d, "site") * field(v, d, "site:col:row"),
        None,
    ),
    "each site's own": (
        TRIAL,
        {"rcov": f"idh(site):{FIELD}"},
        lambda v, d: sum(at_site(v, d, level, f"site{level}.col:row") for level in "AB"),
        None,
    ),
    "one site each way": (
        TRIAL,
        {"rcov": f"at.level(site, 1):{FIELD} + idh(at.level(site, 2)):units", "random": f"at.level(site, 2):{FIELD}"},
        lambda v, d: (
            at_site(v, d, "A", "at.level(site, 1).col:row") + np.diag(d.site == "B") * v["at.level(site, 2).units"]
        ),
        lambda v, d: at_site(v, d, "B", "at.level(site, 2).col:row"),
    ),
    "uneven rows": (
        ONE,
        {"rcov": "ar1(col):ar1(metres)"},
        lambda v, d: (
            v["col:metres"]
            * v["col:metres.rho_col"] ** apart(d, "col")
            * v["col:metres.rho_metres"] ** shortest_steps(d, "metres")
        ),
        None,
    ),
    "two traits": (ONE, {"formula": "cbind(a, b) ~ x", "rcov": f"us(trait):{FIELD}"}, between_traits, None),
    "two traits, as a random term": (
        ONE,
        {"formula": "cbind(a, b) ~ x", "random": f"us(trait):{FIELD}", "rcov": "units:trait"},
        lambda v, d: v["units:trait"] * np.eye(2 * len(d)),
        between_traits,
    ),
    "long series": (
        SERIES,
        {"rcov": "ar1(t):id", "random": "ar1(hours)"},
        lambda v, d: same(d, "id") * v["t.id"] * v["t.id.rho"] ** apart(d, "t"),
        lambda v, d: v["hours."] * v["hours.rho"] ** shortest_steps(d, "hours"),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_the_effects_and_the_deviance_are_the_dense_ones(name, rng):
    data, options, residual, random = MODELS[name]
    model = build_model(**{"formula": "a ~ x", "data": data, "prior": {"B": normal_prior(2)}} | options)
    layout, y = Layout(model), data[list(model.responses.trait.levels)].to_numpy().ravel(order="F")
    gaussian, seen, X = marginal.with_sites(layout, "builtin"), ~np.isnan(y), model.fixed.design.toarray()
    noise = marginal.new_noise(gaussian)
    here = marginal.new_whitened(Parameterisation.of(layout), gaussian, new_state(layout, Random.seeded(0)), [], noise)
    state, names, gaps = here.state, [name for term in model.terms for name in term.entries], []
    every, random_only = (
        MarginalLikelihood(own(layout), residual_blocks(layout))
        for own in (IntegratedEffects.all, IntegratedEffects.random)
    )
    for sign in (1, -1, 1, -1):  # so that each correlation is negative in turn, if it can be
        here.coordinates.phi[:] = sign * rng.uniform(0.1, 1.5, len(here.coordinates.phi))
        marginal.factorise(here)
        v = dict(zip(names, covariance_values(model, state.covariances[None])[0], strict=True))
        R, G = residual(v, data)[np.ix_(seen, seen)], 2 * X @ X.T + (random(v, data) if random else 0)
        V = G[np.ix_(seen, seen)] + R
        exact = stats.multivariate_normal(cov=V).logpdf(y[seen])
        gaps.append(here.log_marginal - exact)
        assert every(state.values) + every.constant == pytest.approx(exact)

        marginal.set_effects(here)
        predictor = state.predictor[layout.record_places] / model.responses.root_weights
        np.testing.assert_allclose(predictor, G[:, seen] @ np.linalg.solve(V, y[seen]), atol=1e-7)
        for step in deviance(state, layout):
            step.call()
        assert state.deviance[0] == pytest.approx(-2 * stats.multivariate_normal(predictor[seen], R).logpdf(y[seen]))
        fixed, around = X[seen] @ layout.fixed_effects(state.effects[None])[0], V - 2 * X[seen] @ X[seen].T
        exact = stats.multivariate_normal(fixed, around).logpdf(y[seen])
        assert random_only(state.values) + random_only.constant == pytest.approx(exact)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


def test_the_posterior_and_a_missing_yield_agree_with_quadrature():
    data = ONE.assign(a=ONE.a + np.sin(ONE.row))
    prior = {"B": normal_prior(1), "R": {"V": 1, "nu": 4}}
    fit = sample("a ~ 1", data, "auto", 12_000, rcov=FIELD, prior=prior, pl=True)
    seen, lost = data.a.notna().to_numpy(), np.flatnonzero(data.a.isna())[0]

    def covariances(x):
        v = dict(zip(fit.VCV, [np.exp(x[0]), *np.tanh(x[1:])], strict=True))
        return 2 + field({name: values[:, None, None] for name, values in v.items()}, data)

    def log_density(x):
        V, y = covariances(x)[:, seen][:, :, seen], data.a[seen].to_numpy()
        log_prior = log_inverse_gamma(x[0], 1, 4) - 2 * np.log(np.cosh(x[1:])).sum(axis=0)
        return log_prior - (np.linalg.slogdet(V)[1] + np.linalg.solve(V, y) @ y) / 2

    nodes, weights = grid(log_density, [0, 0, 0], points=21)
    assert_posterior([np.log(fit.VCV.iloc[:, 0]), *np.arctanh(fit.VCV.to_numpy()[:, 1:].T)], nodes, weights)
    # The nodes are evenly spaced, so the volume of a cell follows from their spread. The priors' constants cancel.
    volume = np.sqrt(np.linalg.det(np.cov(nodes, ddof=0)) / np.var(np.arange(21)) ** 3)
    evidence = special.logsumexp(log_density(nodes)) + np.log(volume) - seen.sum() / 2 * np.log(2 * np.pi)
    assert_estimate(fit.log_evidence(), evidence, fit.log_evidence().mcse, "evidence")
    V = covariances(nodes)
    slopes = np.linalg.solve(V[:, seen][:, :, seen], V[:, seen, lost, None])[..., 0]
    mean, sd = slopes @ data.a[seen].to_numpy(), np.sqrt(V[:, lost, lost] - (slopes * V[:, seen, lost]).sum(axis=1))
    assert_posterior([fit.Liab[lost]], [np.append(mean - sd, mean + sd)], np.tile(weights / 2, 2))
    assert (fit.Liab.loc[:, seen] == data.a[seen]).all(axis=None)


@pytest.mark.parametrize("name", MODELS)
def test_the_target_of_a_series_is_that_likelihood_with_its_gradient(name, rng):
    data, options, *_ = MODELS[name]
    layout = Layout(build_model(**{"formula": "a ~ x", "data": data, "prior": {"B": CORRELATED}} | options))
    gaussian, parameters = marginal.with_sites(layout, "builtin"), Parameterisation.of(layout)
    noise, gaps = marginal.new_noise(gaussian), []
    here = marginal.new_whitened(parameters, gaussian, new_state(layout, Random.seeded(0)), [], noise)
    sampler, targets = SeriesSampler(layout, "builtin"), []
    state, every = sampler.first_state(Random.seeded(0)), [parameters, *sampler.parameters[1:]]
    sampler.assemble(state, every, lambda _, stored: targets.append(stored.target) or [], 0)
    for sign in (1, -1, 1):
        here.coordinates.phi[:] = position = sign * rng.uniform(0.1, 1.5, parameters.dimension)
        gaps.append(targets[0].log_density_at(position) - marginal.factorise(here))
        assert_gradient(targets[0], position, rng)
    assert np.ptp(gaps) < 1e-6


SITE_BY_SITE = {
    "residual fields": {"rcov": f"idh(site):{FIELD}"},
    "a shared nugget": {"random": f"line + idh(site):{FIELD}", "weights": "w"},
    "one site each way": MODELS["one site each way"][1] | {"random": f"line + at.level(site, 2):{FIELD}"},
}


@pytest.mark.parametrize("name", SITE_BY_SITE)
def test_a_series_that_moves_site_by_site_has_the_posterior_of_one_that_does_not(name, monkeypatch):
    prior = {"B": CORRELATED, "G": pyglmm.IW(1, 6), "R": pyglmm.IW(1, 6)}
    options, data = {"random": "line", "prior": prior} | SITE_BY_SITE[name], TRIAL.assign(a=TRIAL.a + TRIAL.line % 3)
    whole = sample("a ~ site", data, "auto", 12_000, **options)
    monkeypatch.setattr("pyglmm.sampling.samplers.choice.FEW_COORDINATES", 0)
    series = sample("a ~ site", data, "auto", 5000, **options)
    assert "2 fields in turn" in str(series.summary())
    assert_same_posterior(series, whole)


def test_the_marginal_sampler_has_one_posterior_in_blocks_and_whole(monkeypatch):
    options = {"random": "line", "rcov": f"idh(site):{FIELD}", "prior": {"G": pyglmm.IW(1, 6), "R": pyglmm.IW(1, 6)}}
    whole = sample("a ~ 1", TRIAL, "auto", 8000, **options)
    monkeypatch.setattr("pyglmm.sampling.samplers.marginal.sampler.FEW_COORDINATES", 0)
    assert_same_posterior(sample("a ~ 1", TRIAL, "auto", 5000, **options), whole)


def test_a_series_goes_on_from_a_nugget_at_which_only_its_site_has_an_accurate_density():
    data = TRIAL.assign(a=TRIAL.a + 100 * TRIAL.line)
    layout = Layout(build_model("a ~ 1", data, random=f"line + idh(site):{FIELD}", rcov="idh(site):units"))
    sampler, stored = SeriesSampler(layout, "builtin"), []
    state = sampler.first_state(Random.seeded(0))

    def mover(number, own):
        own.move_to(sampler.parameters[number].start(Start()))
        stored.append(own)
        return [Step(own.target.begin)]

    steps = sampler.assemble(state, sampler.parameters, mover, 0).steps
    layout.matrix_of(layout.model.residual_components[0], state.covariances)[:] = 1e-8
    for step in steps[:3]:
        step.call()
    assert np.isnan(stored[0].target.point.log_density)
    seen = (TRIAL.site == "A") & TRIAL.a.notna()
    fitted = (layout.design @ state.effects + layout.offset)[layout.record_places]
    np.testing.assert_allclose(fitted[seen], data.a[seen], atol=0.01)


@pytest.mark.parametrize(("sampler", "words"), [("marginal-series", "2 fields in turn"), ("strata", "on strata")])
def test_a_saved_series_goes_on_as_if_it_had_not_stopped(sampler, words, tmp_path):
    options = {"random": f"fa(site, 1):line + idh(site):{FIELD}", "rcov": "idh(site):units", "sampler": sampler}
    quick("a ~ site", TRIAL, nitt=120, **options).save(tmp_path / "fit.nc")
    longer = quick("a ~ site", TRIAL, nitt=140, **options)
    assert words in str(longer.summary())
    pd.testing.assert_frame_equal(pyglmm.load(tmp_path / "fit.nc").extend(20, verbose=False).VCV, longer.VCV)


def test_the_matrices_are_not_integrated_if_the_fitted_likelihood_holds_nowhere(monkeypatch):
    posterior = quick("a ~ site", TRIAL, random=f"line + idh(site):{FIELD}", nitt=600)._posterior
    likelihood = MarginalLikelihood(IntegratedEffects.all(posterior.layout), residual_blocks(posterior.layout))
    monkeypatch.setattr("pyglmm.results.comparison.marginal.averaging._MOST_MISFIT", 0)
    with pytest.raises(Intractable, match="too few points"), np.errstate(all="ignore"):
        WeightedSample(likelihood, posterior)


def assert_same_posterior(fit, reference):
    ours, theirs = (np.tanh(pd.concat([own.VCV, own.Sol], axis=1)) for own in (fit, reference))
    for power in (1, 2):
        for name, (_, known) in zip(ours, pyglmm.describe(theirs**power).iterrows(), strict=True):
            assert_mean(ours[name] ** power, known["mean"], name, known["sd"] / known["ESS"] ** 0.5)


def test_a_field_on_counts_has_the_posterior_of_the_same_model_with_a_matrix():
    """A series of 12 times has a covariance matrix, and with idh(1) before it the same series is a field."""
    data = pd.DataFrame({"t": np.tile([0, 1, 2, 4, 5, 6, 7, 9, 10, 11, 12, 13], 3), "id": np.repeat(list("pqr"), 12)})
    data["n"] = np.random.default_rng(2).poisson(np.exp(1 + np.sin(data.index / 2)))
    fits = [
        sample("n ~ 1", data, "auto", 8000, random=term, family="poisson", rcov="0")
        for term in ("ar1(t):id", "idh(1):ar1(t):id")
    ]
    assert_same_posterior(*fits)


@pytest.fixture(scope="module")
def nugget():
    return quick("a ~ x", TRIAL, random=f"line + site:{FIELD}", pr=True)


@pytest.fixture(scope="module")
def sites():
    return quick("a ~ site", TRIAL, random="line", rcov=f"idh(site):{FIELD}")


def assert_covariance(draws, expected):
    variances = np.diag(expected)
    error = np.sqrt((expected**2 + np.outer(variances, variances)) / len(draws))
    assert_estimate(draws.T @ draws / len(draws), expected, error + 1e-12, "covariances")


def test_new_plots_are_kriged_from_the_fitted_ones(nugget, rng):
    """They are in an absent column, an absent plot, a fitted plot, beyond the edges, and at a new site."""
    new = [
        ("A", 3, 2),
        ("A", 3, 3),
        ("A", 2, 2),
        ("A", 1, 1),
        ("A", 7, 3),
        ("A", 0, 7),
        ("B", 4, 1),
        ("C", 1, 1),
        ("C", 1, 2),
    ]
    new = pd.DataFrame(new, columns=["site", "col", "row"]).assign(x=0.0, line=0)
    fitted = pd.concat([site("A", [1, 2, 4, 5], range(1, 6)), site("B", [1, 2, 3], range(2, 6))])
    posterior, both, count = nugget._posterior, pd.concat([fitted, new]), len(fitted)
    latent = Latent(posterior, NewTable(posterior.model, new), marginal=())
    for draw in (nugget.VCV["site:col:row.rho_col"].argmin(), nugget.VCV["site:col:row.rho_col"].argmax()):
        v, effects = nugget.VCV.iloc[draw], nugget.Sol.iloc[draw]
        V = same(both, "site") * field(v, both, "site:col:row")
        slopes = np.linalg.solve(V[:count, :count], V[:count, count:]).T
        known = effects[[f"site:col:row.{site}:{col}:{row}" for site, col, row in fitted.to_numpy()]]
        np.testing.assert_allclose(latent.mean(draw), effects["(Intercept)"] + effects["line.0"] + slopes @ known)
        left = V[count:, count:] - slopes @ V[:count, count:] + v["units"] * np.eye(len(new))
        weights = latent.weights(np.arange(len(new))[None])
        np.testing.assert_allclose(latent.covariance(weights, draw, 1).ravel(), np.diag(left))
        assert_covariance(np.array([latent.simulate(draw, rng) for _ in range(1500)]) - latent.mean(draw), left)
    with pytest.raises(PyglmmError, match="along col is negative in some draws"):
        nugget.predict(new.assign(col=1.5), marginal=None)


def test_a_simulated_residual_field_has_its_correlations(sites, rng):
    posterior, draw = sites._posterior, sites.VCV["siteA.col:row.rho_row"].abs().argmax()
    latent = Latent(posterior, NewTable(posterior.model, TRIAL), marginal=posterior.model.random)
    v = sites.VCV.iloc[draw]
    V = sum(at_site(v, TRIAL, level, f"site{level}.col:row") for level in "AB") + v["line"] * same(TRIAL, "line")
    assert_covariance(np.array([latent.simulate(draw, rng) for _ in range(1500)]) - latent.mean(draw), V)


def test_a_prediction_that_averages_over_the_field_needs_no_positions(sites):
    predicted = sites.predict(pd.DataFrame({"site": ["A", "B"]}), interval="prediction", seed=1)
    np.testing.assert_allclose(predicted["fit"], sites.Sol.mean().cumsum())
    assert (predicted["upr"] - predicted["lwr"] > 3).all()


def test_a_long_series_predicts_alike_when_a_new_id_changes_the_order_of_the_others():
    data = SERIES.assign(id=SERIES["id"].map({"p": 1, "q": 2, "r": 10}))
    fit, later = quick("a ~ 1", data, random="ar1(t):id"), data[:9].assign(t=data.t[:9] + 1)
    assert list(fit.VCV) == ["t.id", "t.id.rho", "units"]
    more = pd.concat([later.astype({"id": str}), pd.DataFrame({"id": ["x"], "t": [5]})])
    pd.testing.assert_frame_equal(fit.predict(more, marginal=None)[:9], fit.predict(later, marginal=None))
    np.testing.assert_allclose(fit.predict(later[["t"]])["fit"], fit.Sol.mean().iloc[0])


def test_names_priors_and_shares_of_variance(sites):
    assert list(sites.VCV) == ["line", *(f"site{s}.col:row{end}" for s in "AB" for end in ("", ".rho_col", ".rho_row"))]
    assert "rho of row uniform on (-1, 1)" in sites.summary().priors[f"idh(site):{FIELD} [siteA]"]
    expected = sites.VCV["line"] / (sites.VCV["line"] + sites.VCV["siteB.col:row"])
    np.testing.assert_allclose(sites.heritability("line", by="site")["B"], expected)
    prior = {"G": {"col:row": pyglmm.Fixed(2)}}
    held = quick("a ~ 1", ONE, random=FIELD, prior=prior, start={"R": 3}, nitt=110).VCV
    assert (held["col:row"] == 2).all() and held["col:row.rho_col"].nunique() > 1


def test_a_saved_fit_goes_on_as_if_it_had_not_stopped(sites, tmp_path):
    sites.save(tmp_path / "fit.nc")
    loaded, longer = (
        pyglmm.load(tmp_path / "fit.nc"),
        quick("a ~ site", TRIAL, random="line", rcov=f"idh(site):{FIELD}", nitt=320),
    )
    assert loaded.DIC == sites.DIC
    pd.testing.assert_frame_equal(loaded.simulate(2, seed=1), sites.simulate(2, seed=1))
    pd.testing.assert_frame_equal(loaded.extend(20, verbose=False).VCV, longer.VCV)


def test_rows_are_left_out_only_where_their_residuals_are_independent(sites, nugget):
    assert nugget.log_likelihood().shape[1] == TRIAL.a.count()
    for method in (sites.log_likelihood, sites.loo, sites.kfold):
        with pytest.raises(PyglmmError, match="No row then has a likelihood of its own"):
            method()


def test_the_map_shows_each_sites_residuals_at_their_plots(sites):
    figure = sites.plot("field")
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert [axes.get_title() for axes in panels] == ["siteA", "siteB"]
    residuals = TRIAL.a - sites.predict(marginal=None)["fit"]
    expected = TRIAL.assign(e=residuals)[TRIAL.site == "B"].pivot(index="row", columns="col", values="e")
    np.testing.assert_allclose(panels[1].collections[0].get_array().filled(np.nan), expected, atol=1e-9)
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": TRIAL}, "one residual to several records, in rows .* Each plot or time can have one record"),
        ({"data": ONE.assign(col=ONE.col.mask(ONE.index == 2))}, "col is missing in row 3"),
        ({"data": ONE[ONE.col == 1]}, "col does not vary"),
        ({"data": pd.DataFrame(RNG.random((300, 3)), columns=["a", "col", "row"])}, "positions that lie on a grid"),
        ({"rcov": "ar1(col + row):ar1(row)"}, "takes one column"),
        ({"rcov": f"idv(site):{FIELD}"}, "field of ar1.. with idv"),
        ({"rcov": f"idh(site):at.level(site, 1):{FIELD}"}, "inside idh"),
        ({"rcov": None, "random": f"{FIELD}:animal", "pedigree": PEDIGREE}, "field of ar1.. with a relationship"),
        ({"random": "col:row"}, "in the model twice"),
        ({"random": "line", "prior": {"R": {"V": np.eye(2), "nu": 3, "covu": True}}}, "covu with a field"),
        ({"formula": "w ~ 1", "family": "threshold"}, "residual with a threshold .* 'w'"),
        ({"formula": "cbind(a, b) ~ 1", "rcov": "ar1(trait):ar1(row):col"}, "on different plots"),
        ({"sampler": "hybrid"}, 'sampler="hybrid" cannot fit a model with a field as the residual'),
        ({"solver": "pcg"}, 'solver="pcg"'),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(options, message):
    with pytest.raises(PyglmmError, match=message):
        quick(**{"formula": "a ~ 1", "data": ONE, "rcov": FIELD} | options)
