"""The summaries, shares of variance and plots of families that have a dispersion, or no latent residual."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats
from support.monte_carlo import require_of_draws
from support.oracles import quick

import pyglmm
from pyglmm import PyglmmWarning

CHICKS = pyglmm.datasets.cross_fostering()[0][:160].assign(time=lambda d: d["ticks"] + 0.5)
BRIEF = {"nitt": 60, "burnin": 30, "random": "fosternest"}


@pytest.fixture(scope="module")
def counts():
    return quick("ticks ~ 1", CHICKS, family="negbinomial", prior={"D": {"size": {"shape": 2, "rate": 0.5}}}, **BRIEF)


def parameters(fit):
    """The intercept, the variance of the random term, and the dispersion."""
    return (frame.to_numpy()[:, 0] for frame in (fit.Sol, fit.VCV, fit.Dispersion))


def test_the_summary_has_the_dispersion_and_its_prior(counts):
    summary, size = counts.summary(), counts.Dispersion["size.ticks"]
    assert_allclose(summary.dispersion.loc["size.ticks", ["post.mean", "median"]], [size.mean(), size.median()])
    assert summary.priors["size.ticks"] == "gamma, shape = 2, rate = 0.5"
    assert "No latent residual: ticks" in str(summary)


def test_the_closed_forms_of_a_negative_binomial(counts):
    intercept, variance, size = parameters(counts)
    rate = np.exp(intercept + variance / 2)
    explained = rate**2 * np.expm1(variance)
    share = explained / (explained + rate + rate**2 * np.exp(variance) / size)
    assert_allclose(counts.marginal_means()["ticks"], rate)
    assert_allclose(counts.repeatability()["ticks"], variance / (variance + special.polygamma(1, size)))
    assert_allclose(counts.repeatability(scale="observed")["ticks"], share, rtol=1e-6)
    assert_allclose(counts.r_squared(scale="observed")["conditional"], share, rtol=1e-6)
    assert_allclose(counts.r_squared()["conditional"], variance / (variance + np.log1p(1 / rate + 1 / size)))
    assert_allclose(counts.evolvability("fosternest")["ticks"], variance, rtol=1e-5)


def test_the_closed_forms_of_a_gamma():
    fit = quick("time ~ 1", CHICKS, family="gamma", **BRIEF)
    _, variance, shape = parameters(fit)
    share = np.expm1(variance) / (np.expm1(variance) + np.exp(variance) / shape)
    assert_allclose(fit.repeatability(scale="observed")["time"], share, rtol=1e-6)
    assert_allclose(fit.r_squared()["conditional"], variance / (variance + special.polygamma(1, shape)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_nothing_explains_an_infinite_variance():
    fit = quick("tarsus ~ 1", CHICKS, family="student", prior={"D": {"df": {"shape": 400, "rate": 210}}}, **BRIEF)
    variance, (scale, df) = fit.VCV["fosternest"], fit.Dispersion.to_numpy().T
    require_of_draws(0.05 < np.mean(df <= 2) < 1, "degrees of freedom on both sides of 2")
    share = np.where(df > 2, variance / (variance + scale**2 * df / (df - 2)), 0)
    for kind in ("latent", "observed"):
        assert_allclose(fit.repeatability(scale=kind)["tarsus"], share, atol=1e-9)
        assert (fit.r_squared(scale=kind)["conditional"] > 0).tolist() == (df > 2).tolist()
    with pytest.warns(PyglmmWarning, match="infinite in"):
        assert np.isfinite(fit.residuals("pearson")).all()


def test_a_latent_share_without_any_noise_is_called_out():
    fit = quick("ticks ~ 1", CHICKS, family="poisson", rcov="0", **BRIEF)
    with pytest.warns(PyglmmWarning, match='is 1 in every draw. Use scale="observed"'):
        fit.repeatability()


def test_so_is_one_among_several_terms_and_a_trait_without_any_has_none():
    count = "us(at.level(trait, 1))"
    options = BRIEF | {"random": f"{count}:fosternest + {count}:dam", "family": "zipoisson", "rcov": "0"}
    fit = quick("ticks ~ trait - 1", CHICKS, **options)
    with pytest.warns(PyglmmWarning, match="of 'ticks' has no residual.*among the random terms alone"):
        assert (fit.heritability("dam")["zi_ticks"] == 0).all()


def test_the_prior_of_a_dispersion_is_drawn_on_a_log_scale(counts):
    figure = counts.plot("prior", "size.ticks")
    pyplot.close(figure)
    (x, height), note = figure.axes[0].lines[0].get_data(), figure.axes[0].texts[0].get_text()
    factor = float(note.split()[-1]) if note else 1
    assert_allclose(height, factor * stats.gamma.pdf(10**x, 2, scale=2) * 10**x * np.log(10))
