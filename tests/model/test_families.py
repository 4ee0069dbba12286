"""Each family's definition: its density, slope, simulation, expectation and checks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.family_cases import CASES, DISPERSED, INF, noncentral_t, response
from support.oracles import MOST_Z

from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model import families
from pyglmm.model.build import build_model
from pyglmm.model.families.base import Given, Likelihood

quietly = pytest.mark.filterwarnings("ignore::pyglmm.PyglmmWarning")


def density(found, latent):
    data = Likelihood.of(found.data.y, len(found.records))
    data.latent[:] = np.reshape(latent, (-1, 1))
    found.family.density(found.data)(data)
    return data.log_density, data.slope


def test_every_family_has_a_case():
    elsewhere = ["gaussian", "cengaussian", "threshold", "hetgaussian"]
    covered = {type(families.by_name(name.split()[0])) for name in [*CASES, *DISPERSED, *elsewhere]}
    assert covered >= {type(family) for family in families.FAMILIES.values()}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("latent", [(0.3, -0.8), (-2.5, 1.9), (3.1, 0.2), (-30, 30), (6, -30), (-12, -14)])
def test_density_and_slope(name, latent):
    case = CASES[name]
    latent = np.array(latent[: case.latents], float)
    found = response(name, case.rows)
    values, slopes = density(found, latent)
    informative = ~np.isnan(found.data.y[0])
    np.testing.assert_allclose(values[informative], case.each_row(*latent)[informative], rtol=1e-8, atol=1e-8)
    for j, step in enumerate(1e-5 * np.eye(case.latents)):
        difference = (density(found, latent + step)[0] - density(found, latent - step)[0]) / 2e-5
        np.testing.assert_allclose(slopes[j], difference, rtol=1e-5, atol=1e-5)


def test_the_oracle_for_the_noncentral_t_is_scipys():
    np.testing.assert_allclose(noncentral_t(1.3, 4, [-1, 0.5, 3]), stats.nct.logpdf(1.3, 4, [-1, 0.5, 3]))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [-300, -45, 45, 300])
def test_densities_are_finite_far_out(name, size):
    values, slopes = density(response(name, CASES[name].rows), [size, -size / 10][: CASES[name].latents])
    assert np.isfinite(values).all()
    assert np.isfinite(slopes).all()


@quietly
def test_a_count_of_a_million():
    million, rate = 10**6, 1_001_000
    exact = stats.poisson(rate)
    for name in ("poisson", "ztpoisson"):
        assert density(response(name, [million, 1]), np.log(rate))[0][0] == pytest.approx(
            exact.logpmf(million), abs=1e-7
        )
    censored = density(response("cenpoisson", [(0, million), (million, INF), (million, million + 9)]), np.log(rate))[0]
    expected = exact.logcdf(million), exact.logsf(million - 1), np.log(exact.pmf(million + np.arange(10)).sum())
    np.testing.assert_allclose(censored, expected, atol=1e-7)


@pytest.mark.parametrize("latent", [-30.0, 0.4, 31.0])
def test_ordered_categories_far_from_their_bounds(latent):
    found = response("ordinal", [1, 2, 3, 2, 3])
    gap = found.data.cutpoints[2]
    below, above = stats.norm.logcdf([-latent, gap - latent]), stats.norm.logsf([-latent, gap - latent])
    larger, smaller = (below[1], below[0]) if latent > 0 else (above[0], above[1])
    expected = below[0], larger + np.log(-np.expm1(smaller - larger)), above[1]
    np.testing.assert_allclose(density(found, latent)[0][:3], expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", [*CASES, "threshold", "gaussian"])
def test_simulation_has_the_expected_mean(name, rng):
    rows = {
        "threshold": [1, 2, 3, 3],
        "gaussian": [0.1, 2.0],
        "msst": [(0, 1, 9), (1, 2, 9)],
        "ncst": [(0, 1, 9), (1, 2, 9)],
    }
    found = response(name, rows.get(name) or CASES[name].rows)
    count = 2000 if name.startswith("ztmultinomial") else 40_000
    latent = np.array([[0.4], [-0.6]])[: len(found.records)] + rng.normal(size=(len(found.records), count)) / 2
    given = Given(latent, found.data.y[:, np.arange(count) % found.data.y.shape[1]], np.array(found.data.cutpoints))
    errors = np.atleast_2d(found.family.simulate(given, rng) - found.family.expect(given))
    assert (np.abs(errors.mean(axis=1)) <= MOST_Z * errors.std(axis=1) / np.sqrt(count)).all()


@pytest.mark.parametrize("name", ["poisson", "ztpoisson", "geometric", "zipoisson", "hupoisson", "zapoisson"])
def test_the_expected_count_follows_from_the_density(name):
    counts = np.arange(name == "ztpoisson", 200)
    latent = np.array([0.7, -0.4][: CASES[name].latents])
    found = response(name, list(counts))
    mass = np.exp(density(found, latent)[0])
    assert mass.sum() == pytest.approx(1)
    assert found.family.expect(Given(latent[:, None], found.data.y[:, :1], np.zeros(0))).item() == pytest.approx(
        counts @ mass
    )


@pytest.mark.parametrize("name", ["multinomial2", "zibinomial", "hubinomial"])
def test_the_expected_successes_follow_from_the_density(name):
    latent = np.array([-1.1, 0.4][: CASES[name].latents])
    found = response(name, [(y, 6 - y) for y in range(7)])
    expected = np.arange(7) @ np.exp(density(found, latent)[0])
    assert found.family.expect(Given(latent[:, None], found.data.y[:, :1], np.zeros(0))).item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("family", "rows", "message"),
    [
        ("poisson", [1, -2, 3, -1], "'y0' is negative in rows 2, 4"),
        ("poisson", [1, 2.5], "'y0' is not a whole number in row 2"),
        ("poisson", [1, INF], "'y0' is infinite in row 2"),
        ("ztpoisson", [1, 0], "less than 1 in row 2"),
        ("exponential", [1, -0.1], "negative in row 2"),
        ("gaussian", [2.0, 2.0, np.nan], "'y0' is constant"),
        ("gaussian", [np.nan, np.nan], "missing in every row"),
        ("gaussian", ["1.5", "2", "oops", "4"], "'oops' in row 3"),
        ("gaussian", ["a", "b"], "holds categories"),
        ("threshold", [1, 1, 1], "constant"),
        ("cengaussian", [(0, 1), (3, 2)], "'y0' is above its upper bound 'y1' in row 2"),
        ("cengaussian", [(0, 1), (3, np.nan)], "'y1' has one bound missing in row 2.*Inf"),
        ("cenpoisson", [(0, 1), (1.5, 2)], "not a whole number in row 2"),
        ("multinomial2", [(0, 1), (3, np.nan)], "'y1' is missing, though.*row 2"),
        ("nzbinom", [(0, 1), (2, 3)], "neither 0 nor 1 in row 2"),
        ("nzbinom", [(0, 1), (1, 0)], "'y1' is less than 1 in row 2"),
        ("msst", [(0, 1, 2), (1, 0, 2)], "'y1' is not positive in row 2"),
        ("ztmb2", [(0, 1), (0, 0)], "all 0 in row 2"),
        ("bernoulli", [0, 1, 2], r"3 distinct values.*cbind\(successes, failures\)"),
        ("poison", [0, 1], "Did you mean 'poisson'"),
        ("multinomial3", [(0, 1), (1, 1)], "2 response columns"),
    ],
)
def test_bad_responses(family, rows, message):
    with pytest.raises(PyglmmError, match=message):
        response(family, rows)


@pytest.mark.parametrize("family", ["ordinal", "threshold", "categorical"])
def test_an_empty_category_is_refused(family):
    data = pd.DataFrame({"y": pd.Categorical(["lo", "hi", "hi"], ["lo", "mid", "hi"], ordered=True)})
    with pytest.raises(PyglmmError, match="'y' has no record in category 'mid'"):
        build_model("y ~ 1", data, family=family)


DATA = pd.DataFrame(
    {
        "g": [0.2, 1.4, -0.3, 0.8, 2.2, 0.1],
        "n": [0, 3, 1, 0, 2, 5],
        "f": [2, 1, 1, 4, 0, 3],
        "b": [0, 1, 1, 0, 1, 0],
        "c": list("pqrqrp"),
    }
)


@pytest.mark.parametrize(
    ("left", "family", "traits"),
    [
        ("cbind(log(n + 1), g)", "gaussian", ["n", "g"]),
        ("c", "categorical", ["c.q", "c.r"]),
        ("cbind(g, c)", ["gaussian", "categorical"], ["g", "c.2", "c.3"]),
        ("cbind(n, f)", "binomial", ["n"]),
        ("cbind(g, n, f)", ["gaussian", "binomial"], ["g", "n"]),
        ("cbind(g, b)", ["gaussian", "binomial"], ["g", "b.1"]),
        ("cbind(n, f, b)", "multinomial", ["n", "f"]),
        ("cbind(n, f)", "zipoisson", ["n", "zi_n", "f", "zi_f"]),
        ("cbind(n, f, b)", ["hubinomial", "probit"], ["n", "hu_n", "b"]),
        ("n", "zapoisson", ["n", "za_n"]),
    ],
)
def test_trait_names(left, family, traits):
    assert list(build_model(f"{left} ~ 1", DATA, family=family).responses.trait.levels) == traits


@pytest.mark.parametrize(
    ("left", "family", "rcov", "held"),
    [
        ("b", "bernoulli", "units", [True]),
        ("cbind(n, f)", "binomial", "units", [False]),
        ("cbind(b, I(1 - b))", "binomial", "units", [True]),
        ("n", "zipoisson", "idh(trait):units", [False, True]),
        ("c", "categorical", "idh(trait):units", [True, True]),
        ("cbind(b, g)", ["threshold", "gaussian"], "us(trait):units", [True, False]),
        ("cbind(g, n)", ["gaussian", "hupoisson"], "us(trait):units", [False, False, True]),
    ],
)
def test_an_unidentified_residual_variance_is_fixed_by_default(left, family, rcov, held):
    (term,) = build_model(f"{left} ~ 1", DATA, family=family).residual
    assert term.label == rcov
    assert np.concatenate([component.prior.held for component in term.components]).tolist() == held


def test_a_prior_that_frees_it_draws_a_warning():
    with pytest.warns(PyglmmWarning, match="cannot identify the residual variance of 'traitzi_n'"):
        build_model("n ~ 1", DATA, family="zipoisson", prior={"R": {"V": np.eye(2), "nu": 2}})


def test_a_waiting_time_of_zero_draws_a_warning():
    with pytest.warns(PyglmmWarning, match="is 0 in row 2.*cenexponential"):
        response("exponential", [1, 0, 2])


def test_long_format():
    data = pd.DataFrame(
        {"y": [0.3, 2, 1.1, 5, 0.4, 5], "trait": list("wswsws"), "family": ["gaussian", "threshold"] * 3}
    )
    for family in (None, {"w": "gaussian", "s": "threshold"}):
        responses = build_model("y ~ trait - 1", data, family=family).responses
        assert [(r.family_name, r.records.tolist()) for r in responses.each] == [
            ("threshold", [[1, 3, 5]]),
            ("gaussian", [[0, 2, 4]]),
        ]
    with pytest.raises(PyglmmError, match="Pass family=None"):
        build_model("y ~ trait - 1", data)


@pytest.mark.parametrize("family", ["categorical", "threshold", "poisson"])
def test_separation_names_the_coefficient(family):
    data = pd.DataFrame({"y": [0, 1, 1, 0, 1, 0, 0, 0, 0], "site": list("aaabbbccc"), "x": [1, 2, 0, 3, 1, 2, 5, 1, 2]})
    with pytest.warns(PyglmmWarning, match=r"no limit on 'sitec', because.*prior\['B'\]"):
        build_model("y ~ site", data, family=family)
    held = build_model("y ~ site", data, family=family, prior={"B": {"V": np.eye(3) * 10}})
    assert held.fixed.description.startswith("normal")


def test_separation_by_a_covariate():
    data = pd.DataFrame({"x": np.arange(20.0) + 1990, "y": np.arange(20) > 8})
    with pytest.warns(PyglmmWarning, match="'x'"):
        build_model("y ~ x", data, family="categorical")
    data.loc[7, "y"] = True
    assert build_model("y ~ x", data, family="categorical").fixed.names == ["(Intercept)", "x"]


def test_a_response_can_make_its_own_rows_missing():
    (found,) = build_model("ifelse(y > 8, NA, y) ~ 1", {"y": [1.0, 9.0, 3.0]}).responses.each
    assert np.isnan(found.data.y[0]).tolist() == [False, True, False]
