"""Each figure draws, and shows the numbers that it should."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats
from support.monte_carlo import assert_within
from support.oracles import prior_draws, quick

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.results.plots.style import bounded_density

CHICKS = pyglmm.datasets.cross_fostering()[0]


@pytest.fixture(scope="module")
def fit():
    data = CHICKS.assign(sex=CHICKS["sex"].replace("Male", r"M$\oops$"))
    formula, prior = "cbind(tarsus, ticks) ~ trait - 1 + trait:sex + us(trait):dam", {"G": pyglmm.HalfT(0.5, 4)}
    return quick(formula, data, family=["gaussian", "poisson"], prior=prior, chains=2)


def drawn(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    pyplot.close(figure)
    return figure.axes


def test_traces_have_each_parameter_once_and_take_any_name(fit):
    panels = drawn(fit.plot())
    assert len(panels) == 2 * (4 + 3 + 3)
    np.testing.assert_array_equal(panels[0].lines[1].get_ydata(), fit.Sol.loc[1, "traittarsus"])
    assert len(drawn(fit.plot("trace", fit.heritability("dam").loc[[1]][50:]))) == 4


def test_forest(fit):
    (axes,) = drawn(fit.plot("forest"))
    np.testing.assert_allclose(axes.lines[0].get_xdata(), fit.Sol.mean())


def test_a_forest_of_breeding_values(fit):
    best = fit.breeding_values("dam")["tarsus"].nlargest(4, "mean")
    (axes,) = drawn(fit.plot("forest", best))
    assert [label.get_text() for label in axes.get_yticklabels()] == best.index.tolist()
    widths = np.ptp(np.array(axes.collections[0].get_segments())[:, :, 0], axis=1)
    np.testing.assert_allclose(widths, 2 * stats.norm.ppf(0.975) * best["sd"])
    with pytest.raises(PyglmmError, match="Choose one trait"):
        fit.plot("forest", fit.breeding_values("dam"))


def test_covariance_matrix(fit):
    texts = [text.get_text() for text in drawn(fit.plot("covariance", "dam"))[0].texts]
    assert texts[2] == f"r = {fit.correlation('dam').mean().iloc[1]:.2f}"


def test_the_prior_is_the_one_that_was_given(fit):
    x, height = drawn(fit.plot("prior"))[0].lines[0].get_data()
    np.testing.assert_allclose(height, 2 * stats.t.pdf(x, 4, scale=0.5), rtol=1e-6)


def test_a_vague_expanded_prior_is_magnified():
    """With nu = 1 the standard deviation is half-Cauchy, and without expansion the variance is inverse-gamma."""
    prior = {"G": {"V": 1, "nu": 1, "alpha.mu": 0, "alpha.V": 1e8}, "R": {"V": 1, "nu": 0.002}}
    fit = quick("tarsus ~ 1", CHICKS[:80], random="dam", prior=prior, sampler="gibbs")
    densities = stats.halfcauchy(scale=1e4).pdf, lambda sd: 2 * sd * stats.invgamma.pdf(sd**2, 0.001, scale=0.001)
    for axes, density in zip(drawn(fit.plot("prior")), densities, strict=True):
        (x, height), factor = axes.lines[0].get_data(), float(axes.texts[0].get_text().split()[-1].replace(",", ""))
        np.testing.assert_allclose(height, factor * density(x), rtol=1e-6)
        assert 0.1 < height.max() / axes.get_ylim()[1] < 1


def test_the_prior_of_a_covariance_is_drawn(fit, rng):
    x, height = (
        values[1:-1] for values in drawn(fit.plot("prior", "traitticks:traittarsus.dam"))[0].lines[0].get_data()
    )
    entry = {"V": 0.8 * np.eye(2), "nu": 5, "alpha.V": 0.25 * np.eye(2)}
    draws, step = prior_draws(entry, 20_000, rng)[:, 0, 1], x[1] - x[0]
    expected = np.histogram(draws, np.append(x - step / 2, x[-1] + step / 2))[0] / len(draws) / step
    assert_within(height, expected, 0.05 * expected.max(), "density")


def test_autocorrelation(fit):
    (axes,) = drawn(fit.plot("autocorrelation", "traitticks", lags=5))
    for chain, line in enumerate(axes.lines):
        x = fit.Sol.loc[chain, "traitticks"].to_numpy() - fit.Sol.loc[chain, "traitticks"].mean()
        np.testing.assert_allclose(line.get_ydata(), [x[lag:] @ x[: len(x) - lag] / (x @ x) for lag in range(6)])
    assert len(axes.lines) == 2


@pytest.mark.parametrize("kind", ["trace", "autocorrelation", "forest"])
def test_many_parameters_fit_on_a_page(kind):
    """The variance is the last of them, and mixes worst."""
    fit = quick("tarsus ~ dam", CHICKS[:520], random="fosternest", sampler="gibbs")
    with pytest.warns(PyglmmWarning, match="The plot shows"):
        figure = fit.plot(kind)
    pyplot.close(figure)
    assert figure.get_figheight() <= 10
    assert kind == "forest" or "fosternest" in [axes.get_title() + axes.get_title("left") for axes in figure.axes]


def test_a_density_stops_at_zero_if_its_draws_do(rng):
    x, height = bounded_density(abs(rng.normal(size=40_000)))
    assert x[0] == 0
    np.testing.assert_allclose(height, stats.halfnorm.pdf(x), atol=0.03)


def test_a_pair_and_replicates(fit):
    assert drawn(fit.plot("pair", ["traittarsus", "traitticks"]))[2].get_xlabel() == "traittarsus"
    assert "." in drawn(fit.plot("pair"))[2].get_ylabel()
    bars = drawn(fit.plot("predictive", nsim=20))[1].patches
    assert bars[0].get_height() >= (CHICKS["ticks"] == 0).sum()


def test_zeros_have_a_bar_of_their_own_however_wide_the_bars_are():
    counts = quick("I(9 * ticks + (ticks < 3) * (hatchdate > 0)) ~ 1", CHICKS, family="negbinomial")
    bar = drawn(counts.plot("predictive", nsim=20))[0].patches[0]
    assert bar.get_width() > 2
    assert bar.get_height() == len(CHICKS.query("ticks == 0 and hatchdate <= 0"))


def test_survivors_are_compared_by_the_kaplan_meier_curve():
    times = {"lo": [1, 2, np.nan, 3, 4, 5], "hi": [1, np.inf, np.nan, 3, 4, np.inf]}
    curve = drawn(quick("cbind(lo, hi) ~ 1", times, family="cenweibull").plot("predictive", nsim=5))[0].lines[-1]
    np.testing.assert_allclose(curve.get_ydata(), np.cumprod([4 / 5, 1, 2 / 3, 1 / 2, 1]))


def test_a_model_with_one_plain_term_and_a_dispersion_needs_no_names():
    counts = quick("ticks ~ 1 + (1 | fosternest)", CHICKS, family="negbinomial")
    axes = drawn(counts.plot("pair"))[2]
    assert axes.get_xlabel().endswith("fosternest") and axes.get_ylabel().endswith("size.ticks")
    assert counts.covariance().equals(counts.covariance("fosternest"))


def test_manhattan():
    data, genotypes = pyglmm.datasets.orchard()
    markers = quick("height ~ site", data, markers=pyglmm.BayesB(genotypes, pi=0.95))
    heights = [dots.get_offsets()[:, 1] for dots in drawn(markers.plot("manhattan"))[0].collections]
    np.testing.assert_array_equal(np.concatenate(heights), markers.marker_effects()["inclusion"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["traec"], "Did you mean 'trace'"), (["forest", "traitx"], "no parameter 'traitx'"), (["manhattan"], "marker")],
)
def test_bad_requests(fit, arguments, message):
    with pytest.raises(PyglmmError, match=message):
        fit.plot(*arguments)
