"""The stand-in of the strata sampler, and the correction that makes that sampler exact however poor the stand-in is."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.monte_carlo import assert_above, require_of_draws
from support.oracles import assert_mean, assert_posterior, grid, log_inverse_gamma, normal_prior, quick

import pyglmm
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.strata import pilot, sampler
from pyglmm.sampling.samplers.strata.exact import ExactPosterior
from pyglmm.sampling.samplers.strata.selection import choose_strata
from pyglmm.sampling.samplers.strata.stand_in import StandIn
from pyglmm.sampling.samplers.strata.strata import Strata
from pyglmm.sampling.targets.coordinates import Parameterisation

TWO = "cbind(a, b) ~ trait - 1"


def plots(rng, count=240):
    """Make a trial of two traits, with a balanced factor g and an unbalanced one h."""
    place = np.arange(count)
    g, h = place % 30, rng.integers(12, size=count)
    values = rng.normal(size=(30, 2))[g] + rng.normal(size=(12, 2))[h] / 2 + rng.normal(size=(count, 2))
    return pd.DataFrame(values, columns=["a", "b"]).assign(g=g, h=h, col=place % 16, row=place // 16)


def learnt(formula, data, **options):
    gaussian = LatentGaussian(Layout(build_model(formula, data, **options)), "builtin")
    found = pilot.learn_strata(gaussian)
    return found, StandIn.of(found.strata, found.parameters), ExactPosterior(gaussian, found.parameters)


@pytest.mark.parametrize("random", ["us(trait):g", "us(trait):g + idh(trait):h"])
def test_the_stand_in_is_near_the_exact_posterior(random, rng):
    data = plots(rng)
    found, stand_in, exact = learnt(TWO, data.assign(b=data.b.mask(data.index % 7 == 0)), random=random)
    target = stand_in.target().target
    errors = [exact.log_density(draw) - target.log_density_at(draw) for draw in found.draws[::4]]
    spread = np.std([exact.log_density(draw) for draw in found.draws[::4]])
    require_of_draws(np.std(errors) < spread / 3, "The stand-in explains too little of the exact log density.")


@pytest.mark.parametrize("place", ["inside", "beyond the fences", "above the ceiling"])
def test_the_gradient_of_the_stand_in(place, rng):
    """The coefficients are random, since a pilot may end at some that are too steep for differences."""
    layout = Layout(build_model(TWO, plots(rng, 96), random="idh(trait):g + us(trait):ar1(col):ar1(row)"))
    parameters = Parameterisation.of(layout)
    strata = Strata(layout, choose_strata(layout, rng), parameters.dimension)
    for array in (strata.projection, strata.origin):
        array[:] = rng.normal(size=array.shape) / 20
    strata.curvature[:] = np.cov(rng.normal(size=strata.curvature.shape))
    for batch in strata.batches:
        strata.projection[:, batch.places] += strata.projection[:, batch.places.mT]  # as symmetric as V is
        half = rng.normal(size=batch.of_inverses.shape)
        batch.of_inverses[:], batch.of_log_dets[:] = half + half.swapaxes(0, 1), rng.normal(size=half.shape[2])
        batch.centres[:], batch.limits[:] = np.eye(len(half))[..., None], 1 if place == "beyond the fences" else 1e9
    stand_in, position = StandIn.of(strata, parameters), rng.uniform(-0.3, 0.3, parameters.dimension)
    target = stand_in.target().target
    target.log_density_at(position)
    strata.ceiling[0] = stand_in.total + (-1 if place == "above the ceiling" else 1)
    gradient = target.gradient_at(position)
    assert (stand_in.penalty > 0) == (place == "beyond the fences")
    steps = 1e-6 * np.eye(len(position))
    differences = [target.log_density_at(position + step) - target.log_density_at(position - step) for step in steps]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-6, atol=1e-4 * np.abs(gradient).max())


def test_the_posterior_is_exact_with_a_stand_in_that_is_wrong(rng, monkeypatch):
    def spoilt(gaussian):
        found = pilot.learn_strata(gaussian)
        for batch in found.strata.batches:
            batch.of_inverses[:] *= 0.6
        found.strata.ceiling[0] = np.inf
        return found

    monkeypatch.setattr(sampler, "learn_strata", spoilt)
    data, entry = plots(rng, 18).assign(g=np.arange(18) % 5), {"V": 0.5, "nu": 6}
    prior = {"B": normal_prior(1), "G": [entry], "R": entry}
    fit = quick("a ~ 1", data, random="g", prior=prior, sampler="strata", nitt=12_000, burnin=100)
    y, parts = data.a.to_numpy(), [np.equal.outer(*[data.g.to_numpy()] * 2), np.eye(18)]

    def log_density(x):
        whole = 2 + np.tensordot(np.exp(x.T), parts, 1)
        return (
            log_inverse_gamma(x, 0.5, 6).sum(axis=0) - (np.linalg.slogdet(whole)[1] + np.linalg.inv(whole) @ y @ y) / 2
        )

    assert fit.diagnostics.acceptance.max() < 0.85
    assert_posterior(np.log(fit.VCV.to_numpy().T), *grid(log_density, [0, 0], points=61, reach=9))


def test_a_draw_is_nearly_independent_of_the_last(rng):
    fit = quick(TWO, plots(rng), random="us(trait):g + us(trait):h", sampler="strata", nitt=1010, burnin=10)
    assert_above(pyglmm.describe(fit.VCV).ESS.min(), 250, "the least effective size of 1,000 draws")


def test_a_chain_that_starts_far_outside_the_fences_comes_back(rng):
    options = {"random": "g", "sampler": "strata", "nitt": 110, "burnin": 10}
    fit = quick("a ~ 1", plots(rng), start={"G": [1e-9], "R": 1e7}, **options)
    assert fit.VCV.units.between(0.3, 5).all()
    assert fit.VCV.units.nunique() > 30


def test_a_model_with_known_variances_is_told_to_use_another_sampler(rng):
    prior = {"G": [pyglmm.Fixed(1)], "R": pyglmm.Fixed(1)}
    with pytest.raises(pyglmm.PyglmmError, match=r'no \(co\)variances to estimate. Use sampler="auto"'):
        quick("a ~ 1", plots(rng), random="g", prior=prior, sampler="strata")


@pytest.mark.parametrize(
    ("groups", "G", "R"),
    [(20, {"V": 1e-4, "nu": 4}, {"V": 1, "nu": 0.002}), (120, {"V": 0.01, "nu": 0.002}, {"V": 0.01, "nu": 0.002})],
    ids=["the prior makes a second mode", "the data cannot tell the variances apart"],
)
@pytest.mark.filterwarnings("ignore::pyglmm.PyglmmWarning")
def test_both_modes_have_their_weight(groups, G, R):
    """The records are the normal quantiles, so that the first model has two modes under any seed."""
    size = 120 // groups
    means, within = (stats.norm.ppf((np.arange(count) + 0.5) / count) for count in (groups, size))
    data = pd.DataFrame({"y": np.add.outer(0.98 * means, 1.02 * within).ravel(), "g": np.arange(120) // size})
    prior = {"B": normal_prior(1, 1e10), "G": [G], "R": R}
    fit = quick("y ~ 1", data, random="g", prior=prior, sampler="strata", nitt=6000, burnin=10)
    x = np.stack(np.meshgrid(*[np.linspace(-24, 3, 500)] * 2)).reshape(2, -1)
    between, squares = size * np.exp(x[0]) + np.exp(x[1]), size * (0.98 * means) @ (0.98 * means)
    log_density = log_inverse_gamma(x[0], **G) + log_inverse_gamma(x[1], **R)
    log_density -= ((groups - 1) * np.log(between) + squares / between) / 2
    log_density -= ((120 - groups) * x[1] + (data.y @ data.y - squares) / np.exp(x[1])) / 2
    low = special.softmax(log_density) @ (x[0] < np.log(0.01))
    assert 0.15 < low < 0.85
    assert_mean(1.0 * (fit.VCV.g < 0.01), low, "the chance that the variance of g is small")


def test_auto_leaves_a_stand_in_that_misses_part_of_the_posterior_and_a_user_is_warned(rng, monkeypatch):
    monkeypatch.setattr(pilot, "_MOST_MISSED", -1)
    options = {"formula": "a ~ 1", "data": plots(rng), "rcov": "ar1(col):ar1(row)", "nitt": 30, "burnin": 10}
    assert quick(**options).diagnostics.scheme.tolist() == ["marginal"]
    with pytest.warns(pyglmm.PyglmmWarning, match='miss a mode.*Use sampler="auto"'):
        quick(**options, sampler="strata")
