"""The figures that a paper reports, each against a calculation by hand from the draws of Sol and VCV."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats
from support.monte_carlo import assert_within, require_of_draws
from support.oracles import normal_nodes, pinned, quick
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import Fixed, PyglmmError, PyglmmWarning

pytestmark = pytest.mark.filterwarnings("ignore:The variances .* cannot be told apart")
CHICKS, PEDIGREE = pyglmm.datasets.cross_fostering()
FEW = CHICKS[CHICKS["sex"] != "UNK"][:240]
BRIEF = {"nitt": 30, "burnin": 10, "chains": 2, "sampler": "gibbs"}


@pytest.fixture(scope="module")
def two_traits():
    data = FEW.assign(tarsus=FEW["tarsus"] + 20, back=(FEW["back"] + 8).where(FEW["hatchdate"] < 1))
    formula, random = "cbind(tarsus, back) ~ trait - 1 + trait:sex", "us(trait):animal + fosternest"
    return quick(formula, data, PEDIGREE, random=random, rcov="us(trait):units", **BRIEF)


@pytest.fixture(scope="module")
def slopes():
    return quick("tarsus ~ sex + hatchdate + (1 + hatchdate | fosternest)", FEW, rcov="idh(sex):units", **BRIEF)


def matrices(fit, term):
    """Draws × rows × columns, from the columns of VCV."""
    values = fit.VCV.filter(regex=rf"\.{term}$").to_numpy()
    return values.reshape(len(values), *[round(values.shape[1] ** 0.5)] * 2)


def slope_variance(fit, x):
    """Draws × values of x."""
    design = np.column_stack([np.ones(len(x)), x])
    return np.einsum("xi,dij,xj->dx", design, matrices(fit, "fosternest"), design)


def chains_of(values):
    index = pd.MultiIndex.from_product(map(range, values.shape), names=["chain", "draw"])
    return pd.Series(values.ravel(), index, name="x")


def test_describe_a_known_distribution(rng):
    gamma = stats.gamma(4)
    found = pyglmm.describe(chains_of(gamma.rvs((4, 50_000), random_state=rng)), level=0.9).loc["x"]
    assert_allclose(found[["mean", "sd"]], [4, 2], rtol=0.01)
    assert found["mode"] == pytest.approx(3, abs=0.2)
    assert gamma.cdf(found["upr"]) - gamma.cdf(found["lwr"]) == pytest.approx(0.9, abs=0.004)
    assert gamma.pdf(found["lwr"]) == pytest.approx(gamma.pdf(found["upr"]), rel=0.15)
    assert pyglmm.describe(rng.chisquare(1, 4000)).loc[0, "mode"] < 0.02


def test_describe_follows_the_chains_however_they_were_cut(rng):
    draws = chains_of(signal.lfilter([1], [1, -0.6], rng.normal(size=(4, 10_000))))
    assert pyglmm.describe(draws).loc["x", "ESS"] == pytest.approx(40_000 * 0.4 / 1.6, rel=0.1)
    assert pyglmm.describe(draws.loc[[1, 3]][500:]).loc["x", "ESS"] == pytest.approx(19_000 * 0.4 / 1.6, rel=0.15)
    apart = draws + 2 * (draws.index.get_level_values("chain") == 2)
    assert pyglmm.describe(draws).loc["x", "R-hat"] < 1.01
    assert pyglmm.describe(apart.swaplevel().sort_index()).loc["x", "R-hat"] > 1.1


def test_describe_takes_events_constants_and_gaps(two_traits):
    x = two_traits.Sol["traittarsus"]
    with pytest.warns(PyglmmWarning, match="Some draws of 'gaps' are missing"):
        found = pyglmm.describe(pd.DataFrame({"event": x > x.median(), "one": 1.0, "gaps": x.where(x > x.min())}))
    assert found.loc["event", "mean"] == 0.5
    assert_allclose(found.loc["one"], [1, 1, 0, 1, 1, np.nan, np.nan])
    assert found.loc["gaps"].isna().all()
    for draws, level, message in [(two_traits, 0.9, "not this Fit"), (x, 95, "between 0 and 1"), (FEW, 0.9, "'sex'")]:
        with pytest.raises(PyglmmError, match=message):
            pyglmm.describe(draws, level)


def test_matrices_keep_the_order_of_the_traits(two_traits):
    G, found = matrices(two_traits, "animal"), two_traits.covariance("animal", matrix=True)
    assert list(found.index) == list(found.columns) == ["tarsus", "back"]
    assert_allclose(found, G.mean(axis=0))
    r = G[:, 0, 1] / np.sqrt(G[:, 0, 0] * G[:, 1, 1])
    assert_allclose(two_traits.correlation(matrix=True), [[1, r.mean()], [r.mean(), 1]])


def test_phenotypic_covariances_add_up_every_term(two_traits):
    fit = two_traits
    P = matrices(fit, "animal") + matrices(fit, "units") + fit.VCV["fosternest"].to_numpy()[:, None, None]
    assert_allclose(fit.phenotypic_covariance(), P.reshape(-1, 4))
    assert_allclose(fit.phenotypic_correlation()["tarsus", "back"], P[:, 0, 1] / np.sqrt(P[:, 0, 0] * P[:, 1, 1]))
    assert_allclose(fit.phenotypic_covariance(by="sex", matrix=True).loc["Male"], P.mean(axis=0))
    assert_allclose(fit.heritability(by="sex")["back", "Fem"], matrices(fit, "animal")[:, 1, 1] / P[:, 1, 1])


def test_phenotypic_covariances_in_long_format():
    data = FEW.melt("dam", ["back", "tarsus"], "trait", "y")[7:]
    fit = quick("y ~ trait - 1", data, random="us(trait):dam", rcov="idh(trait):units", **BRIEF)
    P = matrices(fit, "dam") + fit.VCV.filter(like="units").to_numpy()[:, None] * np.eye(2)
    assert_allclose(fit.phenotypic_covariance(), P.reshape(-1, 4))


def test_heritability_by_group_and_along_a_regression(slopes):
    x, by_sex = [-1, 0, 2.5], slopes.heritability("fosternest", by="sex")
    along, curve = slopes.heritability("fosternest", by="sex", at={"hatchdate": x}), slope_variance(slopes, x)
    assert list(by_sex.columns) == ["Fem", "Male"]
    for sex, rows in FEW.groupby("sex"):
        residual, mean = (
            slopes.VCV[f"sex{sex}.units"].to_numpy(),
            slope_variance(slopes, rows["hatchdate"]).mean(axis=1),
        )
        assert_allclose(by_sex[sex], mean / (mean + residual))
        assert_allclose(along[sex], curve / (curve + residual[:, None]))
        assert_allclose(slopes.phenotypic_covariance(by="sex")["tarsus", "tarsus", sex], mean + residual)
    assert_allclose(slopes.heritability("fosternest", at={"sex": "Male", "hatchdate": x}), along["Male"])
    assert_allclose(slopes.repeatability(scale="observed", by="sex", at={"hatchdate": x}), along)


def test_groups_and_covariates_on_the_observed_scale():
    """The closed form for counts. A basis that was learned from the data is the fit's own at any value."""
    G, x = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([-1.0, 1.5])
    prior = {"B": pinned([0.5, 0.7]), "G": Fixed(G), "R": Fixed(0.25)}
    data = FEW.assign(ticks=FEW["ticks"].where(FEW["dam"] != "dam1"), first=FEW["dam"] == "dam1")
    fit = quick("ticks ~ sex + us(1 + scale(hatchdate)):animal", data, PEDIGREE, family="poisson", prior=prior, **BRIEF)
    z = (x - FEW["hatchdate"].mean()) / FEW["hatchdate"].std()
    additive, found = G[0, 0] + 2 * G[0, 1] * z + G[1, 1] * z**2, fit.heritability
    for sex, intercept in (("Fem", 0.5), ("Male", 1.2)):
        rate = np.exp(intercept + (additive + 0.25) / 2)
        expected = rate * additive / (rate * np.expm1(additive + 0.25) + 1)
        assert_allclose(found(scale="observed", by="sex", at={"hatchdate": x})[sex].mean(), expected, rtol=1e-5)
    for scale in ("latent", "observed"):
        assert found(scale=scale, by="first").isna().all().tolist() == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "sx"}, "Did you mean 'sex'"),
        ({"by": FEW["sex"]}, "name of a column"),
        ({"at": [1, 2]}, "at gives values"),
        ({"at": {"back": 1}}, "'back', which is not a predictor"),
        ({"at": {"sex": "male"}}, "Did you mean 'Male'"),
        ({"at": {"hatchdate": [0, "late"]}}, "'late'"),
        ({"at": {"hatchdate": []}}, "no values"),
        ({"at": {"hatchdate": range(2000)}}, "2,000 groups"),
        ({"by": "sex", "at": {"sex": "Fem"}}, "both by and at"),
    ],
)
def test_bad_groups(slopes, arguments, message):
    with pytest.raises(PyglmmError, match=message):
        slopes.heritability("fosternest", **arguments)


@pytest.mark.parametrize("term", [None, "idh(se):units", "us(se):units", "idh(sqrt(v)):units", "idh(se):study"])
def test_known_sampling_variances_are_no_part_of_a_trait(term):
    data = FEW.assign(se=1 + FEW["ticks"] / 10, v=lambda d: d["se"] ** 2, study=FEW["animal"])
    options = {"random": f"dam + {term}", "prior": {"G": {term: Fixed(1)}}} if term else {"random": "dam", "mev": "v"}
    fit = quick("tarsus ~ 1", data, **options, **BRIEF)
    share = fit.VCV["dam"] / (fit.VCV["dam"] + fit.VCV["units"])
    for found in (fit.heritability("dam"), fit.repeatability(), fit.heritability("dam", scale="observed")):
        assert_allclose(found["tarsus"], share)


def test_an_estimated_variance_by_a_covariate_is_part_of_a_trait():
    fit = quick("tarsus ~ 1", FEW, random="dam + idh(back):units", **BRIEF)
    total = fit.VCV["dam"] + fit.VCV["units"] + fit.VCV["back.units"] * np.mean(FEW["back"] ** 2)
    assert_allclose(fit.heritability("dam")["tarsus"], fit.VCV["dam"] / total)


@pytest.mark.parametrize("long", [False, True])
def test_repeatability_takes_the_random_part_of_covu(long):
    once = FEW.drop_duplicates("dam")
    data = pd.concat([FEW.assign(trait="many", y=FEW["tarsus"]), once.assign(trait="once", y=once["hatchdate"])])
    options = {
        "random": 'us(at.level(trait, "many")):dam',
        "rcov": 'us(at.level(trait, "once")):dam + idh(at.level(trait, "many")):units',
        "prior": {"R": {"R1": {"V": np.eye(2), "nu": 3, "covu": True}, "R2": {"V": 1, "nu": 1}}},
        "family": {"many": "gaussian", "once": "gaussian"} if long else "gaussian",
    }
    fit = quick("y ~ trait - 1", data, **options, **BRIEF)
    among, between, *_, within = fit.VCV.to_numpy().T
    for found in (fit.repeatability("dam"), fit.repeatability(), fit.heritability("dam")):
        assert_allclose(found.iloc[:, 0], among / (among + within))
    if long:
        assert fit.repeatability()["once"].isna().all()
        assert_allclose(fit.phenotypic_covariance()["many", "once"], between)


def test_summary_at_another_level_with_correlations(two_traits):
    summary, G = two_traits.summary(level=0.8), matrices(two_traits, "animal")
    r = np.sort(G[:, 0, 1] / np.sqrt(G[:, 0, 0] * G[:, 1, 1]))
    start = np.argmin(r[32:] - r[:8])
    assert list(summary.correlations.index) == ["traitback:traittarsus.animal", "traitback:traittarsus.units"]
    assert_allclose(summary.correlations.iloc[0][["post.mean", "l-80% CI", "u-80% CI"]], [r.mean(), *r[start::32]])
    assert "Correlations" in str(summary)


def test_summary_marks_a_pmcmc_that_is_only_a_bound(two_traits):
    summary = two_traits.summary()
    lines = {line.split()[0]: line.split()[-1] for line in str(summary).splitlines() if line}
    crossed = ((two_traits.Sol > 0).nunique() > 1).to_numpy()
    require_of_draws(0 < crossed.sum() < len(crossed), "both signs for some effects, and one sign for others")
    assert [lines[name] != "<0.025" for name in two_traits.Sol] == crossed.tolist()
    assert summary.fixed["pMCMC"].min() == 0.025
    assert "&lt;0.025" in summary._repr_html_()


def test_r_squared_with_random_slopes(slopes):
    X = np.column_stack([np.ones(len(FEW)), FEW["sex"] == "Male", FEW["hatchdate"]])
    predictor, random = slopes.Sol.to_numpy() @ X.T, slope_variance(slopes, FEW["hatchdate"]).mean(axis=1)
    residual = slopes.VCV[[f"sex{sex}.units" for sex in FEW["sex"]]].to_numpy().mean(axis=1)
    for scale, ddof in (("latent", 1), ("observed", 0)):
        fixed, found = predictor.var(axis=1, ddof=ddof), slopes.r_squared(scale=scale)
        assert_allclose(found["marginal"], fixed / (fixed + random + residual))
        assert_allclose(found["conditional"], (fixed + random) / (fixed + random + residual))


def test_r_squared_of_several_traits_counts_each_ones_own_records(two_traits):
    fit, male = two_traits, (FEW["sex"] == "Male")[FEW["hatchdate"] < 1]
    fixed = fit.Sol["traitback:sexMale"] ** 2 * male.var()
    random, residual = matrices(fit, "animal")[:, 1, 1] + fit.VCV["fosternest"], matrices(fit, "units")[:, 1, 1]
    assert_allclose(fit.r_squared()["back", "conditional"], (fixed + random) / (fixed + random + residual))
    assert_allclose(fit.r_squared(by="sex")["back", "marginal", "Fem"], 0, atol=1e-12)


def held(left, family, size=1):
    """A fit whose every parameter is known: the latent variables are -0.2 + 0.9 × male, with variances 0.4 and 0.2."""
    data = FEW.assign(wins=FEW["ticks"].clip(0, 5), time=FEW["ticks"] + 0.5, se=0.5, df=6)
    data = data.assign(losses=5 - data["wins"], kind=np.array(list("abc"))[data["ticks"] % 3])
    right = "sex + (1 | dam)" if size == 1 else "trait - 1 + trait:sex + idh(trait):dam + idh(trait):units"
    prior = {"B": pinned(np.repeat([-0.2, 0.9], size)), "G": Fixed(0.4 * np.eye(size)), "R": Fixed(0.2 * np.eye(size))}
    return quick(f"{left} ~ {right}", data, family=family, prior=prior, **BRIEF | {"nitt": 12})


MALE = (FEW["sex"] == "Male").to_numpy()
RATE = np.exp(-0.2 + 0.9 * MALE + 0.3).mean()


@pytest.mark.parametrize(
    ("left", "family", "noise"),
    [
        ("fledged", "threshold", [0]),
        ("fledged", "ordinal", [1]),
        ("fledged", "categorical", [np.pi**2 / 3]),
        ("cbind(wins, losses)", "binomial", [np.pi**2 / 3]),
        ("ticks", "poisson", [np.log1p(1 / RATE)]),
        ("time", "exponential", [np.pi**2 / 6]),
        ("ticks", "geometric", [np.log(2 + 1 / np.exp(0.2 - 0.9 * MALE + 0.3).mean())]),
        ("cbind(tarsus, se, df)", "msst", [0.25 * 6 / 4]),
        ("ticks", "zipoisson", [np.log1p(1 / RATE), np.pi**2 / 3]),
        ("ticks", "zapoisson", [np.log1p(1 / RATE), np.pi**2 / 6]),
    ],
)
def test_r_squared_adds_the_noise_of_each_family(left, family, noise):
    fixed = 0.81 * MALE.var(ddof=1)
    expected = np.array([fixed, fixed + 0.4]) / (fixed + 0.6 + np.array(noise)[:, None])
    assert_allclose(held(left, family, len(noise)).r_squared().mean(), expected.ravel(), rtol=1e-5)


RESPONSES = {
    "threshold": ("fledged", 1, lambda latent, rng: latent[0] > 0),
    "binomial": ("cbind(wins, losses)", 1, lambda latent, rng: rng.binomial(5, special.expit(latent[0]))),
    "zipoisson": ("ticks", 2, lambda latent, rng: rng.poisson(np.exp(latent[0]) * (rng.logistic(latent[1]) < 0))),
    "categorical": ("kind", 2, lambda latent, rng: np.argmax(rng.gumbel([*latent, 0 * latent[0]]), axis=0) == 0),
}


@pytest.mark.parametrize("family", RESPONSES)
def test_r_squared_of_the_response_is_the_correlation_of_two_records(family):
    """The records share their fixed effects for the marginal R², and their random effects too for the conditional."""
    (left, size, respond), count, rng = RESPONSES[family], 500_000, monte_carlo_rng()
    fixed, random = -0.2 + 0.9 * rng.choice(MALE, count), rng.normal(0, 0.4**0.5, (2, size, count))
    first, alike, other = (respond(fixed + random[j] + rng.normal(0, 0.2**0.5, (size, count)), rng) for j in (0, 0, 1))
    found = held(left, family, size).r_squared(scale="observed").mean()[:2]
    assert_within(found, np.corrcoef([first, other, alike])[0, 1:], 0.01, "correlations")


def test_r_squared_of_a_long_tailed_response_against_quadrature():
    G, (x, weights) = np.array([[1.5, -0.45], [-0.45, 1.5]]), normal_nodes()
    prior = {"B": pinned([0.5, -0.5]), "G": Fixed(G), "R": Fixed(np.diag([0.8, 1]))}
    fit = quick("ticks ~ trait - 1 + us(trait):dam", FEW, family="zipoisson", prior=prior, **BRIEF | {"nitt": 12})
    effects, both = np.linalg.cholesky(G) @ np.reshape(np.meshgrid(x, x), (2, -1)), np.outer(weights, weights).ravel()
    present, rate = special.expit(0.5 - effects[1][:, None] - x) @ weights, np.exp(0.5 + effects[0] + 0.4)
    mean, square = both @ (present * rate), both @ (present * (rate + rate**2 * np.exp(0.8)))
    expected = (both @ (present * rate) ** 2 - mean**2) / (square - mean**2)
    assert_allclose(fit.r_squared(scale="observed")["conditional"], expected, rtol=1e-3)


def test_offsets_and_numbers_of_trials_explain_nothing():
    data, prior = (
        FEW.assign(n=np.resize([2, 5, 40], len(FEW))),
        {"B": pinned([-0.2, 0.9]), "G": Fixed(0.4), "R": Fixed(0.2)},
    )
    data = data.assign(wins=data["fledged"], losses=data["n"] - data["fledged"], log_time=np.resize([-1, 1], len(FEW)))
    for formula, family, plain in [
        ("cbind(wins, losses) ~ sex", "binomial", "cbind(wins, losses)"),
        ("ticks ~ sex + offset(log_time)", "poisson", "ticks"),
    ]:
        fit = quick(formula, data, random="dam", family=family, prior=prior, **BRIEF | {"nitt": 12})
        assert_allclose(fit.r_squared(scale="observed"), held(plain, family).r_squared(scale="observed"), rtol=1e-5)


def test_evolvability_and_the_measures_along_a_gradient(two_traits):
    fit, beta = two_traits, np.array([0.6, -0.8])
    shares = MALE.mean(), MALE[FEW["hatchdate"] < 1].mean()
    means = fit.Sol.to_numpy()[:, :2] + shares * fit.Sol.to_numpy()[:, 2:]
    plain = matrices(fit, "animal")
    scaled = plain / means[:, :, None] / means[:, None, :]
    assert_allclose(fit.evolvability(), np.diagonal(scaled, axis1=1, axis2=2))
    assert_allclose(fit.evolvability(by="sex")["back", "Fem"], plain[:, 1, 1] / fit.Sol["traitback"] ** 2)
    for G, standardise in ((scaled, True), (plain, False)):
        e, c = G @ beta @ beta, 1 / (np.linalg.inv(G) @ beta @ beta)
        expected = np.column_stack([e, np.hypot(*(G @ beta).T), c, c / e, 1 - c / e])
        assert_allclose(fit.evolvability_along({"back": -4, "tarsus": 3}, standardise=standardise), expected)
    shared = fit.evolvability_along({"back": 1}, "fosternest", standardise=False), fit.VCV["fosternest"]
    assert_allclose(shared[0][["evolvability", "autonomy"]], np.column_stack([shared[1], 0 * shared[1]]))
    assert_allclose(fit.evolvability_along([1, 1], "fosternest", standardise=False)["autonomy"], 1)
    for gradient, message in [({"bak": 1}, "Did you mean 'back'"), ([1], "number for each"), ([0, 0], "not all 0")]:
        with pytest.raises(PyglmmError, match=message):
            fit.evolvability_along(gradient)


def test_evolvability_on_other_scales(slopes):
    """Under a log link it is the latent variance. A centred trait has none."""
    assert_allclose(held("ticks", "poisson").evolvability("dam"), 0.4, rtol=1e-5)
    z = (-0.2 + 0.9 * MALE) / 0.6**0.5
    expected = 0.4 / 0.6 * (stats.norm.pdf(z).mean() / stats.norm.cdf(z).mean()) ** 2
    assert_allclose(held("fledged", "threshold").evolvability("dam"), expected, rtol=1e-5)
    with pytest.warns(PyglmmWarning, match="'tarsus' has negative values"):
        slopes.evolvability("fosternest")
    with pytest.warns(PyglmmWarning, match="is a logarithm"):
        held("log(tarsus + 20)", "gaussian").evolvability("dam")


def test_a_loaded_fit_reports_alike(two_traits, tmp_path):
    two_traits.save(tmp_path / "fit.nc")
    loaded = pyglmm.load(tmp_path / "fit.nc")
    for report in (
        lambda fit: fit.heritability(by="dam"),
        lambda fit: fit.r_squared(scale="observed"),
        lambda fit: fit.evolvability(),
        lambda fit: fit.contrasts("sex"),
        lambda fit: fit.Z.to_frame(),
    ):
        pd.testing.assert_frame_equal(report(loaded), report(two_traits))
