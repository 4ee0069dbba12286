"""Samplers against quadrature, for the families with dispersion parameters and for traits with no residual."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from support.family_cases import CASES, DISPERSED, negative_binomial
from support.oracles import (
    assert_mean,
    assert_posterior,
    grid,
    log_inverse_gamma,
    normal_nodes,
    normal_prior,
    pinned,
    quick,
    sample,
)

import pyglmm
from pyglmm.model.build import build_model
from pyglmm.results.comparison.marginal import correction, dic, evidence

VARIANCE, BELIEF = 0.25, 6  # of each record's own effect, and the shape of each gamma prior
KNOWN = {"V": VARIANCE, "fix": 1}


def log_prior(name, typical, log_value):
    if name == "scale":
        return stats.t.logpdf(np.exp(log_value), 30, scale=typical) + log_value
    return stats.gamma.logpdf(np.exp(log_value), BELIEF, scale=typical / BELIEF) + log_value


@cache
def exact(name):
    """The posterior of the intercepts and the parameters' logs. The first latent variable of each row has an effect."""
    case, (nodes, weights) = DISPERSED[name], normal_nodes(30)

    def log_density(x):
        intercepts, logs = x[: case.latents, :, None], x[case.latents :]
        rows = case.each_row(intercepts[0] + VARIANCE**0.5 * nodes, *intercepts[1:], *np.exp(logs[:, :, None]))
        prior = sum(log_prior(*named, value) for named, value in zip(case.parameters.items(), logs, strict=True))
        return logsumexp(rows, b=weights, axis=2).sum(axis=0) + prior - (x[: case.latents] ** 2).sum(axis=0) / 4

    return grid(log_density, [*[0] * case.latents, *np.log(list(case.parameters.values()))], points=17, reach=6.5)


@pytest.mark.parametrize(
    ("name", "scheme", "residual"),
    [(name, "marginal", False) for name in DISPERSED]
    + [(name, "non-centred", False) for name in ("negbinomial", "student", "cenweibull")]
    + [(name, scheme, True) for name in ("gamma", "zinegbinomial") for scheme in ("marginal", "non-centred")]
    + [("weibull", "interweaving", True)],
)
def test_dispersed_families(name, scheme, residual, force):
    """A record's own effect is a random term in a model with no residual, or else the residual."""
    force(scheme)
    case, term = DISPERSED[name], "idh(at.level(trait, 1)):"
    dispersions = {key: {"shape": BELIEF, "rate": BELIEF / value} for key, value in case.parameters.items()}
    dispersions |= {"scale": pyglmm.HalfT(case.parameters["scale"], 30)} if name == "student" else {}
    fit = sample(
        f"{case.left} ~ {'1' if case.latents == 1 else 'trait - 1'}",
        case.data.assign(row=case.data.index),
        "auto",
        family=name,
        prior={"B": normal_prior(case.latents), "D": dispersions, "R" if residual else "G": KNOWN},
        **{"rcov": term + "units"} if residual else {"random": term + "row"},
    )
    assert_posterior([*fit.Sol.to_numpy().T, *np.log(fit.Dispersion).to_numpy().T], *exact(name))


@pytest.mark.parametrize("scheme", ["marginal", "non-centred"])
@pytest.mark.parametrize("name", ["poisson", "categorical"])
def test_plain_mixed_models(name, scheme, force):
    force(scheme)
    case, (nodes, weights) = CASES[name], normal_nodes(40)
    group = case.data.index // 3

    def log_density(x):
        rows = case.each_row(x[0][:, None] + np.exp(x[1] / 2)[:, None] * nodes)
        groups = [logsumexp(rows[group == g].sum(axis=0), b=weights, axis=1) for g in group.unique()]
        return sum(groups) - x[0] ** 2 / 4 + log_inverse_gamma(x[1], 0.4, 8)

    prior = {"B": normal_prior(1), "G": {"V": 0.4, "nu": 8}}
    fit = sample("y0 ~ (1 | g)", case.data.assign(g=group), "auto", family=name, rcov="0", prior=prior)
    assert list(fit.VCV) == ["g"]
    assert_posterior([fit.Sol.iloc[:, 0], np.log(fit.VCV["g"])], *grid(log_density, [0, -1]))


@pytest.mark.parametrize("scheme", ["marginal", "non-centred"])
def test_a_count_with_no_residual_beside_a_gaussian_trait(scheme, force):
    """The two share an effect for each row and have gaps, and the size has its default prior."""
    force(scheme)
    data = pd.DataFrame({"a": [0.1, -1.2, np.nan, 0.8, 2.1, -0.4, 1.0, 0.3], "n": [0, 0, 7, np.nan, 19, 1, 0, 2]})
    nodes, weights = normal_nodes(30)
    scale = np.log(data.n + 0.5).std(ddof=0)

    def log_density(x):
        latent, sd, size = x[0][:, None] + VARIANCE**0.5 * nodes, np.exp(x[1] / 2)[:, None], np.exp(x[2])[:, None]
        rows = [np.nan_to_num(stats.norm.logpdf(a, latent, sd)) for a in data.a]
        rows += np.nan_to_num([negative_binomial(n, latent, size) for n in data.n])
        prior = log_inverse_gamma(x[1], 0.6, 8) + stats.t.logpdf(np.exp(-x[2] / 2), 3, scale=scale) - x[2] / 2
        return logsumexp(rows, b=weights, axis=2).sum(axis=0) + prior - x[0] ** 2 / 4

    prior = {"B": normal_prior(1), "G": KNOWN, "R": {"V": 0.6, "nu": 8}}
    fit = sample(
        "cbind(a, n) ~ (1 | id)", data.assign(id=data.index), "auto", family=["gaussian", "negbinomial"], prior=prior
    )
    draws = fit.Sol.iloc[:, 0], np.log(fit.VCV["traita.units"]), np.log(fit.Dispersion["size.n"])
    assert_posterior(draws, *grid(log_density, [0, -1, 0], points=23, reach=9))


def test_no_criterion_of_a_weibull_model_depends_on_the_unit_of_time(monkeypatch):
    for module in evidence, dic:
        monkeypatch.setattr(module, "_BUDGET", 0)
    monkeypatch.setattr(correction, "_MOST_DRAWS", 40)
    rng, found = np.random.default_rng(1), []
    times = (rng.exponential(size=20) / np.exp(rng.normal(0, 0.5, 5)).repeat(4)) ** 0.25
    for unit in 1, 1e7:
        data, prior = {"t": unit * times, "pen": np.arange(20) // 4}, {"B": normal_prior(1, 1e8)}
        fit = quick("t ~ (1 | pen)", data, family="weibull", prior=prior, nitt=400)
        logs = [-fit.DIC / 2, -fit.marginal_DIC / 2, fit.log_evidence()]
        found.append(np.array(logs) + 20 * np.log(unit))
    np.testing.assert_allclose(*found, atol=0.02)


@pytest.mark.parametrize("scheme", ["marginal", "non-centred"])
def test_a_weibull_traits_default_prior_is_flat_on_log_time(scheme, force):
    force(scheme)
    times = np.random.default_rng(2).weibull(2, (6, 4))
    data = {"t": times.ravel(), "herd": np.repeat(list("abcdef"), 4)}
    fit = quick("t ~ herd", data, family="weibull", prior={"D": {"shape": {"shape": 2, "rate": 1}}}, nitt=3000)
    # Each herd's hazard integrates out in closed form, and dividing it by the shape takes away one power of that.
    shape = np.linspace(0.01, 8, 800)
    sums = (times ** shape[:, None, None]).sum(axis=2)
    log_density = (24 - 6) * np.log(shape) + shape * np.log(times).sum() - 4 * np.log(sums).sum(axis=1)
    assert_mean(fit.Dispersion["shape.t"], softmax(log_density + stats.gamma.logpdf(shape, 2)) @ shape, "shape")


@pytest.mark.parametrize(("terms", "counts"), [("trait * x", [2, 0]), ("trait - 1 + x", [1, 0]), ("x", [0, 0])])
def test_only_a_weibull_traits_own_effects_are_flat_on_log_time(terms, counts):
    data = pd.DataFrame(np.random.default_rng(1).gamma(2, size=(9, 3)), columns=["t", "y", "x"])
    model = build_model(f"cbind(t, y) ~ {terms}", data, family=["weibull", "gamma"])
    assert [dispersion.flat_effects for dispersion in model.dispersions] == counts


def test_rounding_in_a_sharp_site_is_not_taken_for_likelihood(force):
    force("marginal")
    rng = np.random.default_rng(1)  # log times that are nearly normal let the shape and the residual grow together
    data, prior = {"t": rng.lognormal(size=60), "x": rng.normal(size=60)}, {"B": normal_prior(2, 1e10)}
    fit = quick("t ~ x", data, family="weibull", rcov="units", prior=prior, nitt=1500, burnin=700)
    assert fit.Deviance.max() < 500


def test_a_chain_reaches_the_small_dispersions_at_which_each_record_fixes_its_own_effect(force):
    force("marginal")
    rng = np.random.default_rng(1)
    y = rng.gamma(6, np.exp(rng.normal(0, 0.7, 60)) / 6)
    prior = {"B": pinned([0]), "G": [pyglmm.Fixed(0.49)], "D": {"shape": pyglmm.HalfT(1, 3)}}
    fit = quick("y ~ (1 | id)", {"y": y, "id": range(60)}, family="gamma", prior=prior, nitt=12_000, burnin=600)
    # The quadrature is over the log of a record's ratio to its mean, at each coefficient of variation.
    cv, chances = np.linspace(0.0025, 0.9975, 200), (np.arange(300) + 0.5) / 300
    ratios = stats.gamma.ppf(chances, cv[:, None] ** -2) * cv[:, None] ** 2
    each = stats.norm.pdf(np.log(y[:, None, None] / ratios), 0, 0.7).mean(axis=2)
    weights = softmax(np.log(each).sum(axis=0) + stats.t.logpdf(cv, 3))
    assert_mean(fit.Dispersion["shape.y"] > 0.1**-2, weights @ (cv < 0.1), "the chance of a shape over 100")


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_weibull_group_with_no_events_has_a_weak_prior(unit):
    times, site = unit * np.random.default_rng(3).weibull(2, 30), np.repeat(list("abc"), 10)
    data = {"low": times, "high": np.where(site == "c", np.inf, times), "site": site}
    with pytest.warns(pyglmm.PyglmmWarning, match="no limit on 'sitec'"):
        model = build_model("cbind(low, high) ~ site", data, family="cenweibull")
    sd = np.sqrt(np.linalg.inv((model.fixed.root.T @ model.fixed.root).toarray()).diagonal())
    assert sd[2] == pytest.approx(4 * np.pi / np.sqrt(6))
    assert sd[:2].min() > 1e4 and not model.fixed.mean.any()
    assert model.dispersions[0].flat_effects == 2


@pytest.mark.parametrize(("random", "count"), [("pen", 2 * 0.5**2), ("id", 2)])
def test_censoring_lessens_the_correction_unless_each_record_has_an_effect(random, count):
    low, row = np.random.default_rng(1).weibull(2, 12), np.arange(12)
    data = {"low": low, "high": np.where(row % 2, np.inf, low), "x": row, "pen": row // 4, "id": row}
    model = build_model("cbind(low, high) ~ x", data, random=random, family="cenweibull")
    assert model.dispersions[0].flat_effects == count
