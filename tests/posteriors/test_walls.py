"""The non-centred sampler's map of the records that bound a latent variable on one side, such as counts of 0."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_ndtr
from support.monte_carlo import require_of_draws
from support.oracles import assert_posterior, grid, log_inverse_gamma, normal_prior, quick

from pyglmm.latent.layout import Layout
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.choice import choose
from pyglmm.sampling.targets.walls import Walls, differentiate_walls, displace, find_walls

SIDE, EDGE = np.array([1.0, -1, 0, 1, -1, 1, 1]), np.array([0.3, -0.5, 0, 0, 1, 0, 0])
NOISE = np.array([0.4, -1.2, 0.7, 3.5, 2.5, -0.3, 0.9])
MEAN = np.array([-1.0, 0.2, 0.5, 2.0, -3.0, 90.0, -30.0])  # the last two are far beyond the wall, and far within it
COUNTS = pd.DataFrame({"y": [0] * 14 + [1, 1, 2, 5, 9, 31]})
TRIALS = pd.DataFrame({"y": [0] * 8 + [4] * 5 + [1, 2, 3]}).assign(no=lambda data: 4 - data["y"])
FAMILIES = {
    "poisson": ("y ~ 1", COUNTS, lambda y, latent: stats.poisson.pmf(y, np.exp(latent))),
    "binomial": ("cbind(y, no) ~ 1", TRIALS, lambda y, latent: stats.binom.pmf(y, 4, expit(latent))),
}


def mapped(walls, noise, mean, sd):
    t = noise.copy()
    return t, displace(walls, noise, mean, sd, t)


def differences(function, x):
    return np.array([function(x + step) - function(x - step) for step in 1e-6 * np.eye(len(x))]) / 2e-6


def test_the_jacobian_and_the_gradient_agree_with_differences(rng):
    walls, by_t, size = Walls.of(SIDE, EDGE, 1.2), rng.normal(size=len(SIDE)), len(SIDE)

    def value(x):
        t, log_jacobian = mapped(walls, x[:size], x[size:-1], x[-1])
        return by_t @ t + log_jacobian

    slopes = differences(lambda noise: mapped(walls, noise, MEAN, 2.0)[0], NOISE).diagonal()
    expected = differences(value, np.concatenate([NOISE, MEAN, [2.0]]))
    assert mapped(walls, NOISE, MEAN, 2.0)[1] == pytest.approx(np.log(slopes).sum(), abs=1e-4)
    by_noise, by_mean = by_t.copy(), np.zeros(size)
    by_sd = differentiate_walls(walls, NOISE, 2.0, by_t, by_noise, by_mean)
    np.testing.assert_allclose(np.concatenate([by_noise, by_mean, [by_sd]]), expected, atol=1e-5)


def test_a_wall_with_no_softness_gives_the_quantiles_of_the_truncated_normal():
    t, _ = mapped(Walls.of(SIDE, EDGE, 0.0), NOISE, MEAN, 2.0)
    height, near = SIDE * (EDGE - MEAN) / 2, (SIDE != 0) & (MEAN < 50)
    np.testing.assert_allclose(log_ndtr(SIDE * t)[near], (log_ndtr(SIDE * NOISE) + log_ndtr(height))[near], rtol=1e-10)
    assert (SIDE * t < height)[SIDE != 0].all()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_large_residual_variance_matches_quadrature(family):
    (formula, data, chance), latent = FAMILIES[family], np.linspace(-60, 60, 1201)
    options = {"family": family, "rcov": "units", "prior": {"B": normal_prior(1), "R": {"V": 6, "nu": 10}}}
    layout = Layout(build_model(formula, data, **options))
    ((side, _, _),) = find_walls(layout, layout.shapes[0])
    np.testing.assert_array_equal(side, (data["y"] == 0) - 1.0 * (data["y"] == 4))
    chances = chance(data["y"].to_numpy(), latent[:, None])

    def log_density(x):
        likelihood = stats.norm.pdf(latent, x[0][:, None], np.exp(x[1] / 2)[:, None]) @ chances
        return np.log(likelihood).sum(axis=1) - x[0] ** 2 / 4 + log_inverse_gamma(x[1], 6, 10)

    fit = quick(formula, data, sampler="non-centred", nitt=20_000, burnin=400, **options)
    assert_posterior([fit.Sol.iloc[:, 0], np.log(fit.VCV["units"])], *grid(log_density, [0, 2]))


@pytest.mark.parametrize(("mean", "sd", "expected"), [(2, 0.5, "marginal"), (-5, 4, "non-centred")])
def test_counts_that_are_mostly_zero_take_the_non_centred_sampler(mean, sd, expected, rng):
    nest = np.arange(1500) // 5
    log_rate = mean + sd * (rng.normal(size=300)[nest] / 2 + rng.normal(size=1500))
    data = pd.DataFrame({"y": rng.poisson(np.exp(log_rate.clip(max=6))), "nest": nest})
    chosen = choose("auto", Layout(build_model("y ~ 1", data, random="nest", family="poisson")), "auto", False)
    require_of_draws(chosen.name == expected, f"a pilot that chooses the {expected} sampler")


def test_the_variances_survive_a_pilot_whose_first_trajectories_are_rejected(rng):
    herd = np.arange(20_000) % 5000
    data = pd.DataFrame({"y": 5000 * (rng.normal(size=20_000) + rng.normal(size=5000)[herd]), "herd": herd})
    data["sick"] = 1 * (rng.random(20_000) < 0.3)
    options = {"random": "us(trait):herd", "family": ["gaussian", "threshold"], "sampler": "non-centred"}
    fit = quick("cbind(y, sick) ~ trait - 1", data, nitt=30, burnin=20, **options)
    assert fit.VCV["traity:traity.herd"].median() > 1e7
