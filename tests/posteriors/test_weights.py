"""Weights, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.oracles import (
    assert_mean,
    assert_posterior,
    grid,
    log_inverse_gamma,
    pinned,
    quick,
    random_pedigree,
    sample,
)

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model.build import build_model

RNG = np.random.default_rng(4)
PEDIGREE, A = random_pedigree(RNG, 14)
ID, N = RNG.integers(2, 14, 20), 20
DATA = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["a", "b", "x"]).assign(
    animal=PEDIGREE["id"].to_numpy()[ID], w=RNG.uniform(0.2, 9, N), v=RNG.uniform(1, 4, N), n=RNG.poisson(2, N)
)
DATA.loc[3, ["a", "w"]], DATA["tripled"] = np.nan, 3 * DATA.v
SEEN = DATA["a"].notna().to_numpy()
K = A[np.ix_(ID, ID)]


@pytest.mark.parametrize(
    "scheme", ["marginal", "spectral", "marginal-hamiltonian", "strata", "non-centred", "interweaving"]
)
def test_the_posterior_of_the_variances(scheme, force):
    force(scheme)
    data, X = DATA[SEEN], np.column_stack([np.ones(N), DATA.x])[SEEN]

    def log_density(x):
        va, ve = np.exp(x)[:, :, None, None]
        whole = 2 * X @ X.T + va * K[np.ix_(SEEN, SEEN)] + ve * np.diag(1 / data.w)
        y = (data.a - data.x / 2).to_numpy()
        prior = log_inverse_gamma(x[0], 0.5, 6) + log_inverse_gamma(x[1], 2, 6)
        return prior - (np.linalg.slogdet(whole)[1] + np.linalg.solve(whole, y) @ y) / 2

    prior = {"B": {"V": 2 * np.eye(2)}, "G": {"V": 0.5, "nu": 6}, "R": {"V": 2, "nu": 6}}
    fit = sample(
        "a ~ x + offset(x / 2)", DATA, "auto", 12_000, pedigree=PEDIGREE, random="animal", prior=prior, weights="w"
    )
    assert_posterior(np.log(fit.VCV).to_numpy().T, *grid(log_density, [0, 0]))


def test_weights_that_differ_between_the_sites_of_a_line(force):
    """The spectral sampler must fill cells up, and scale the columns, whose weights differ ninefold."""
    force("spectral")
    data = DATA.assign(v=9 * DATA.v).melt(["animal", "x", "w", "v"], ["a", "b"], "site", "y")
    data = data.assign(w=data.w.where(data.site == "a", data.v)).dropna().drop([0, 25, 30])
    X, place = np.column_stack([np.ones(len(data)), data.x]), pd.Index(PEDIGREE["id"]).get_indexer(data.animal)
    related = A[np.ix_(place, place)] * np.equal.outer(*[data.site.to_numpy()] * 2)

    def log_density(x):
        va, ve = np.exp(x)[:, :, None, None]
        whole, y = 2 * X @ X.T + va * related + ve * np.diag(1 / data.w), data.y.to_numpy()
        prior = log_inverse_gamma(x[0], 0.5, 6) + log_inverse_gamma(x[1], 2, 6)
        return prior - (np.linalg.slogdet(whole)[1] + np.linalg.solve(whole, y) @ y) / 2

    prior = {"B": {"V": 2 * np.eye(2)}, "G": {"V": 0.5, "nu": 6}, "R": {"V": 2, "nu": 6}}
    fit = sample("y ~ x", data, "auto", 12_000, pedigree=PEDIGREE, random="idv(site):animal", prior=prior, weights="w")
    assert_posterior(np.log(fit.VCV).to_numpy().T, *grid(log_density, [0, 2]))


@pytest.mark.parametrize(
    ("scheme", "weights"), [("spectral", ["v", "v"]), ("spectral", ["v", "tripled"]), ("marginal", ["v", None])]
)
def test_two_traits_with_a_gap(scheme, weights, force):
    force(scheme)
    G, R = np.array([[0.6, 0.3], [0.3, 0.9]]), np.array([[2.0, -0.8], [-0.8, 1.0]])
    prior = {"B": pinned([0, 0]), "G": pyglmm.Fixed(G), "R": pyglmm.Fixed(R)}
    options = {"random": "us(trait):animal", "prior": prior, "weights": weights, "pr": True, "pl": True, "nitt": 6000}
    fit = quick("cbind(a, b) ~ trait - 1", DATA, PEDIGREE, **options)
    sd = np.concatenate([DATA[name] ** -0.5 if name else np.ones(N) for name in weights])
    whole = np.kron(G, K) + np.kron(R, np.eye(N)) * np.outer(sd, sd)
    y = DATA[["a", "b"]].to_numpy().ravel(order="F")
    seen = ~np.isnan(y)
    solution = np.linalg.solve(whole[np.ix_(seen, seen)], y[seen])
    assert_mean(fit.Sol[f"traitb.animal.a{ID[0]}"], np.kron(G, K)[N, seen] @ solution, "an effect")
    assert_mean(fit.Liab[3], whole[3, seen] @ solution, "the missing record")
    np.testing.assert_allclose(fit.Liab.iloc[0][seen], y[seen])


@pytest.mark.parametrize("sampler", ["gibbs", "auto"])
def test_censored_records(sampler):
    data = DATA.assign(hi=DATA.b.mask(DATA.b > 0.3, np.inf), lo=DATA.b.clip(upper=0.3))

    def log_density(x):
        normal = stats.norm(x[0][:, None], np.sqrt(np.exp(x[1])[:, None] / data.v.to_numpy()))
        rows = np.where(np.isinf(data.hi), normal.logsf(data.lo), normal.logpdf(data.lo))
        return rows.sum(axis=1) + log_inverse_gamma(x[1], 2, 6)

    fit = sample(
        "cbind(lo, hi) ~ 1", data, sampler, 20_000, family="cengaussian", weights="v", prior={"R": {"V": 2, "nu": 6}}
    )
    assert_posterior([fit.Sol.iloc[:, 0], np.log(fit.VCV["units"])], *grid(log_density, [0, 0]))


@pytest.fixture(scope="module")
def plain():
    return quick("a ~ x", DATA, weights="w", pl=True)


def test_the_likelihood_is_in_the_units_of_the_response(plain):
    mean = plain.Sol.to_numpy() @ np.array([np.ones(N), DATA.x])
    rows = stats.norm.logpdf(DATA.a, mean, np.sqrt(plain.VCV.to_numpy() / DATA.w.to_numpy()))[:, SEEN]
    np.testing.assert_allclose(plain.Deviance, -2 * rows.sum(axis=1))
    np.testing.assert_allclose(plain.log_likelihood(), rows)


def test_predictions_have_the_variance_of_their_weight(plain, tmp_path):
    plain.save(tmp_path / "fit.nc")
    loaded = pyglmm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.Liab, plain.Liab)
    new = loaded.simulate(4000, {"x": [0.0] * 3, "w": [0.1, 4, np.nan]}, seed=1).to_numpy()
    intercept = plain.Sol["(Intercept)"]
    for own, weight in zip(new, [0.1, 4, DATA.w.mean()], strict=True):
        assert_mean((own - intercept.mean()) ** 2, intercept.var() + plain.VCV["units"].mean() / weight, "variance")


def test_the_unit_of_the_weights_changes_no_conclusion():
    first, second = (quick("a ~ x + (1 | animal)", DATA, PEDIGREE, weights=unit * DATA.w) for unit in (1, 4**10))
    np.testing.assert_allclose(second.VCV / [1, 4**10], first.VCV, rtol=1e-3)


def test_the_forms_of_weights():
    def read(weights):
        return build_model("cbind(a, b) ~ trait - 1", DATA, weights=weights).responses.weights

    for same in (DATA.v, DATA.v[::-1], DATA.v.to_numpy(), list(DATA.v), ["v", DATA.v], DATA[["v", "v"]]):
        np.testing.assert_array_equal(read(same), np.tile(DATA.v, 2))


def test_a_weight_of_zero_leaves_its_record_out():
    with pytest.warns(PyglmmWarning, match="weight of 'b' is 0 in rows 1, 2, which are treated as missing"):
        model = build_model("b ~ 1", DATA, weights=DATA.v * (DATA.index > 1))
    assert np.isnan(model.responses.each[0].data.y[0]).sum() == 2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("b ~ 1", {"weights": "w"}, "weight of 'b' is missing in row 4"),
        ("b ~ 1", {"weights": DATA.v.mask(DATA.index == 6, -1)}, "is negative in row 7"),
        ("b ~ 1", {"weights": DATA.v.mask(DATA.index == 6, np.inf)}, "is infinite in row 7"),
        ("b ~ 1", {"weights": 0 * DATA.v}, "Every weight of 'b' is 0"),
        ("b ~ 1", {"weights": "animal"}, "'animal' are not numbers"),
        ("b ~ 1", {"weights": "weight"}, "which the data lack"),
        ("b ~ 1", {"weights": [1.0, 2.0]}, "has 2 values, and needs 20"),
        ("b ~ 1", {"weights": ["v", "w"]}, "has 2 entries"),
        ("n ~ 1", {"weights": "v", "family": "poisson"}, "'n' is poisson.*offset"),
        ("cbind(b, x) ~ trait + path(1, 2, 2)", {"weights": "v", "rcov": "idh(trait):units"}, "path.* with weights"),
    ],
)
def test_bad_weights(formula, options, message):
    with pytest.raises(PyglmmError, match=message):
        build_model(formula, DATA, **options)


def test_the_weight_of_a_missing_record_has_no_part_in_the_default_prior():
    models = [build_model("a ~ x", DATA, weights=DATA.w.fillna(weight)) for weight in (1, 1e6)]
    first, second = (model.residual_components[0].prior.alpha_V for model in models)
    np.testing.assert_allclose(first, second)
