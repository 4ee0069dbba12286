"""Each figure draws, and shows the numbers that it should."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from oracles import quick
from scipy import stats

import pyglmm
from pyglmm import PyglmmError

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
    assert len(drawn(fit.plot("trace", fit.heritability("dam")))) == 4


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
    np.testing.assert_allclose(height, 2 * stats.t.pdf(x, 4, scale=0.5), rtol=0.15)


def test_a_pair_and_replicates(fit):
    assert drawn(fit.plot("pair", ["traittarsus", "traitticks"]))[2].get_xlabel() == "traittarsus"
    assert "." in drawn(fit.plot("pair"))[2].get_ylabel()
    bars = drawn(fit.plot("predictive", nsim=20))[1].patches
    assert bars[0].get_height() >= (CHICKS["ticks"] == 0).sum()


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
