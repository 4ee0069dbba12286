"""The families with dispersion parameters, and models with no residual: their definitions, priors and checks."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.family_cases import CASES, DISPERSED, INF, response
from support.oracles import MOST_Z

import pyglmm
from pyglmm import PyglmmError
from pyglmm.compiled.gamma import log_rising_ratio, stirling_error
from pyglmm.model.build import build_model
from pyglmm.model.families.base import Given, Likelihood, integrate

each_family = pytest.mark.parametrize("name", DISPERSED)
RNG = np.random.default_rng(1)
DATA = pd.DataFrame(RNG.normal(size=(30, 2)), columns=["a", "b"]).assign(
    n=RNG.poisson(2, 30), m=RNG.poisson(3, 30), yes=np.arange(30) % 2, g=np.arange(30) % 5
)


def as_variances(found, parameters):
    return np.array([value**own.power for own, value in zip(found.family.dispersions, parameters, strict=True)])


def density(found, latent, parameters):
    data = Likelihood.of(found.data.y, len(found.records), as_variances(found, parameters))
    data.latent[:] = np.reshape(latent, (-1, 1))
    found.family.density(found.data)(data)
    return data.log_density, data.slope


@pytest.mark.parametrize("x", [1e-30, 1e-3, 0.5, 1, 7.7, 40])
def test_the_error_of_stirlings_formula(x):
    value, slope = stirling_error(x)
    assert value == pytest.approx(math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2, abs=1e-12)
    assert slope == pytest.approx(special.digamma(x) - math.log(x) + 0.5 / x, rel=1e-9)


@pytest.mark.parametrize("a", [1e-9, 0.3, 25, 1e7, 1e15])
@pytest.mark.parametrize("n", [0, 1, 6, 900])
def test_the_rising_factorial_does_not_cancel(a, n):
    steps = np.arange(n)
    expected = np.log1p(steps / a).sum(), -(steps / (a + steps)).sum()
    np.testing.assert_allclose(log_rising_ratio(float(a), float(n)), expected, rtol=1e-11, atol=1e-11)


@each_family
@pytest.mark.parametrize("factor", [0.05, 1, 12])
def test_density_and_slope(name, factor):
    case, found = DISPERSED[name], response(name, DISPERSED[name].rows)
    parameters = factor * np.array(list(case.parameters.values()))
    for both in [(0.3, -0.8), (-2.5, 1.9), (3.1, 0.2), (-12, 20), (9, -20)]:
        latent = np.array(both[: case.latents], float)
        values, slopes = density(found, latent, parameters)
        np.testing.assert_allclose(values, case.each_row(*latent, *parameters), rtol=1e-8, atol=1e-8)
        for j, step in enumerate(1e-5 * np.eye(case.latents)):
            up, down = (density(found, latent + sign * step, parameters)[0] for sign in (1, -1))
            np.testing.assert_allclose(slopes[j], (up - down) / 2e-5, rtol=1e-5, atol=1e-5)


@each_family
@pytest.mark.parametrize("size", [-300, -45, 45, 300])
def test_densities_are_finite_far_out(name, size):
    case = DISPERSED[name]
    values, slopes = density(response(name, case.rows), [size, -size / 10][: case.latents], case.parameters.values())
    assert np.isfinite(values).all()
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("name", "limit"), [("negbinomial", "poisson"), ("hunegbinomial", "hupoisson"), ("betabinomial", "multinomial2")]
)
def test_with_no_dispersion_a_family_is_its_plain_limit(name, limit):
    latent = [0.7, -0.4][: CASES[limit].latents]
    values, _ = density(response(name, CASES[limit].rows), latent, [1e14])
    np.testing.assert_allclose(values, CASES[limit].each_row(*latent), atol=1e-10)


@each_family
def test_simulation_follows_the_density_and_has_the_stated_moments(name, rng):
    """The score, which is the slope at simulated responses, has a mean of 0 under the right distribution alone."""
    case, count = DISPERSED[name], 30_000
    found, parameters = response(name, case.rows), np.array(list(case.parameters.values()))
    latent, family = np.array([0.4, -0.6][: case.latents]), found.family
    given = Given(np.repeat(latent[:, None], count, 1), found.data.y[:, [1] * count], np.zeros(0))
    given = replace(given, dispersion=as_variances(found, parameters))
    (y,) = family.simulate(given, rng)
    again = response(name, {"betabinomial": np.c_[y, 6 - y], "cenweibull": np.c_[y, y]}.get(name, y))
    up, down = (density(again, latent, parameters * (1 + h))[0] for h in (1e-5, -1e-5))
    gap = y - family.expect(given)[0]
    for errors in (gap, gap**2 - family.variance(given)[0], *density(again, latent, parameters)[1], up - down):
        assert abs(errors.mean()) <= MOST_Z * errors.std() / np.sqrt(count)


@pytest.mark.parametrize("name", ["negbinomial", "gamma", "student", "weibull"])
def test_the_closed_forms_agree_with_quadrature(name):
    found = response(name, DISPERSED[name].rows)
    family, dispersion = found.family, as_variances(found, DISPERSED[name].parameters.values())
    given, covariance = Given(np.array([[0.4]]), found.data.y[:, :1], np.zeros(0), dispersion), np.full((1, 1, 1), 0.3)
    mean = integrate(family.expect, given, covariance)
    square = integrate(lambda own: family.variance(own) + family.expect(own) ** 2, given, covariance)
    np.testing.assert_allclose(family.average(given, covariance), mean)
    np.testing.assert_allclose(family.spread(given, covariance), square - mean**2)


@pytest.mark.parametrize("name", ["zinegbinomial", "hunegbinomial", "zibinomial", "zapoisson"])
@pytest.mark.parametrize("variances", [(0.3, 0.8), (0.3, 0.0), (0.0, 0.0)])
def test_a_count_and_zeros_that_are_independent_are_averaged_apart(name, variances):
    case = (CASES | DISPERSED)[name]
    found = response(name, case.rows)
    family, dispersion = found.family, np.full(len(found.family.dispersions), 0.6)
    given = Given(np.array([[0.4], [-0.6]]), found.data.y[:, 1:2], np.zeros(0), dispersion)
    apart = np.diag(variances)[None]
    for moment in (family.average, family.spread):
        np.testing.assert_allclose(moment(given, apart), moment(given, apart + 1e-12), rtol=1e-6)


def test_the_noise_on_the_latent_scale(rng):
    def noise(name, *parameters):
        found = response(name, DISPERSED[name].rows)
        return found.family.latent_noise(found.data, as_variances(found, parameters))

    mean = np.mean(DISPERSED["beta"].rows)
    assert noise("negbinomial", 1.7) == noise("gamma", 1.7) == pytest.approx(stats.loggamma.var(1.7))
    assert noise("weibull", 3.0) == pytest.approx(stats.gumbel_l.var())
    assert noise("student", 2.0, 5.0) == pytest.approx(stats.t.var(5, scale=2))
    assert noise("student", 2.0, 1.5) == np.inf
    logits = stats.beta(9 * mean, 9 * (1 - mean))
    assert noise("beta", 9.0) == pytest.approx(
        logits.expect(lambda p: special.logit(p) ** 2) - logits.expect(special.logit) ** 2
    )


@pytest.mark.parametrize(
    ("family", "rows", "message"),
    [
        ("gamma", [1.5, 0, 2, 0], "'y0' is 0 in rows 2, 4.*binary trait"),
        ("gamma", [1.5, -1], "negative in row 2"),
        ("beta", [0.2, 1, 0.4, 0], "exactly 0 or 1 in rows 2, 4.*betabinomial"),
        ("beta", [0.2, 35], "not between 0 and 1 in row 2.*percentages"),
        ("weibull", [3, 0], "is 0 in row 2.*cenweibull"),
        ("cenweibull", [(3, INF), (0, 0)], "is 0 in row 2"),
        ("cenweibull", [(3, INF), (2, 1)], "above its upper bound"),
        ("negbinomial", [1, 2.5], "not a whole number in row 2"),
        ("betabinomial", [(1, 0), (0, 1)], "one trial in each row.*binomial"),
        ("student", [1, INF], "infinite in row 2"),
    ],
)
def test_values_outside_the_support(family, rows, message):
    with pytest.raises(PyglmmError, match=message):
        response(family, rows)


def priors_of(formula, family, given=None, data=DATA):
    model = build_model(formula, data, family=family, prior={"D": given})
    return {own.name: own.describe() for own in model.dispersions}


def test_priors_are_in_the_parameters_own_units():
    given = {"size": {"shape": 2, "rate": 0.5}, "size.m": pyglmm.Fixed(4), "scale.a": pyglmm.HalfT(7), "df.a": 5}
    assert priors_of("cbind(n, m, a) ~ trait - 1", ["negbinomial", "hunegbinomial", "student"], given) == {
        "size.n": "gamma, shape = 2, rate = 0.5",
        "size.m": "fixed at 4",
        "scale.a": "scale half-t, df = 3, scale = 7",
        "df.a": "fixed at 5",
    }


@pytest.mark.parametrize("family", ["gamma", "weibull", "student"])
def test_default_priors_do_not_depend_on_units(family):
    first, second = (build_model("y ~ 1", {"y": unit * np.exp(DATA.a)}, family=family) for unit in (1, 1000))
    for one, other in zip(first.dispersions, second.dispersions, strict=True):
        assert one.prior.nu == other.prior.nu > 0
        np.testing.assert_allclose(other.prior.V, one.prior.V)
        if one.prior.expanded:
            np.testing.assert_allclose(other.prior.alpha_V, one.prior.alpha_V * (1e6 if one.power == 2 else 1))


@pytest.mark.parametrize(
    ("family", "given", "message"),
    [
        ("negbinomial", {"size.m": 2}, "unknown key 'size.m'. Did you mean 'size.n'"),
        ("negbinomial", {"size.n": pyglmm.Fixed(-1)}, "must have a positive V"),
        ("negbinomial", {"size.n": {"V": 1, "nu": 2}}, r"must be Fixed\(value\), a gamma prior"),
        ("negbinomial", [2], "must be a dict whose keys are among 'size.n'"),
        ("poisson", {"size.n": 2}, "no family of this model has one"),
    ],
)
def test_bad_priors(family, given, message):
    with pytest.raises(PyglmmError, match=message):
        priors_of("n ~ 1", family, given)


@pytest.mark.parametrize(
    ("left", "family", "rcov", "having"),
    [
        ("n", "negbinomial", None, []),
        ("n", "negbinomial", "units", ["(Intercept)"]),
        ("n", "poisson", "~ 0", []),
        ("yes", "ordinal", 0, []),
        ("cbind(a, n)", ["gaussian", "negbinomial"], None, ["traita"]),
        ("cbind(a, n, m)", ["gaussian", "negbinomial", "poisson"], None, ["traita", "traitm"]),
        ("cbind(a, n, yes)", ["gaussian", "poisson", "threshold"], "0", ["traita", "traityes"]),
        ("cbind(n, m)", "poisson", "idh(at.level(trait, 2)):units", ["at.level(trait, 2)"]),
    ],
)
def test_which_traits_have_a_residual(left, family, rcov, having):
    model = build_model(f"{left} ~ 1", DATA, family=family, rcov=rcov)
    assert [column for term in model.residual for column in term.columns] == having
    assert (~model.residual_free).sum() == len(DATA) * len(having)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a ~ 1", {"rcov": "0"}, "the noise of gaussian is its residual"),
        ("yes ~ 1", {"rcov": "0", "family": "threshold"}, "plain probit"),
        ("cbind(a, b) ~ 1", {"rcov": "idh(at.level(trait, 1)):units"}, "gives no residual to 'b'"),
        ("n ~ 1", {"rcov": "idh(at.level(factor(yes), 1)):units", "family": "poisson"}, "no residual to 'n' in rows"),
        ("n ~ 1", {"prior": {"R": {"V": 1, "nu": 1}}, "family": "negbinomial"}, "has no residual term"),
        ("n ~ 1", {"sampler": "gibbs", "family": "negbinomial"}, "no residual. These can: 'auto'"),
        ("n ~ 1", {"solver": "pcg", "family": "negbinomial"}, 'no residual and solver="pcg". Leave solver out'),
    ],
)
def test_what_needs_a_residual_says_so(formula, options, message):
    with pytest.raises(PyglmmError, match=message):
        pyglmm.fit(formula, DATA, verbose=False, **options)
