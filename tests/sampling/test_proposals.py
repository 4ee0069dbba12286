"""The marginal sampler's proposals, and its sites, against NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.oracles import assert_posterior, grid
from support.proposal_cases import skewed

from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.latent.tally import Tally
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.marginal.proposals import surrogate
from pyglmm.sampling.samplers.marginal.proposals.short_chain import partner, short_chain
from pyglmm.sampling.samplers.marginal.proposals.skew_t import standardise, step_from
from pyglmm.sampling.steps.generic.metropolis import Move
from pyglmm.sampling.steps.generic.transfer import Transfers
from pyglmm.sampling.targets import marginal
from pyglmm.sampling.targets.coordinates import Parameterisation


def layout_of(rng, formula, **arguments):
    data = pd.DataFrame({"y": rng.normal(size=40), "count": rng.poisson(2, 40), "g": np.arange(40) % 5})
    data["sick"] = data["y"] > 0
    return Layout(build_model(formula, data, **arguments))


def skew_t_log_density(reference, df, phi):
    u = (phi - reference.pivot) / reference.width
    straight = reference.width * (u + reference.skew * (np.hypot(1, u) - 1))
    slopes = 1 + reference.skew * u / np.hypot(1, u)
    t = stats.multivariate_t(reference.mean, reference.root @ reference.root.T, df)
    return t.logpdf(straight) + np.log(slopes).sum(axis=-1)


@pytest.mark.parametrize("step_size", [1.0, 0.7])
def test_steps_keep_the_skewed_t(step_size):
    reference, rng, x, moved = skewed(), Random.seeded(1), np.ones(2), np.zeros(2)
    draws, densities = np.zeros((20_000, 2)), np.zeros(20_000)
    for i, out in enumerate(draws):
        densities[i] = step_from(rng, reference, step_size, 30.0, x, moved, out)
        assert step_size < 1 or x @ moved <= 0
        x[:] = moved
    assert np.ptp(densities - skew_t_log_density(reference, 30, draws)) < 1e-9
    assert standardise(reference, 30.0, draws[-1], x) == pytest.approx(densities[-1])
    np.testing.assert_allclose(x, moved)
    assert_posterior(draws.T, *grid(lambda phi: skew_t_log_density(reference, 30, phi.T), [0, 0], 80, 12))


@pytest.mark.parametrize("size", [1, 4, 16])
def test_the_cubic_is_the_sum_of_its_terms(rng, size):
    terms = surrogate._terms(size)
    x, coefficients = rng.normal(size=size), rng.normal(size=len(terms))
    assert len(np.unique(np.sort(terms), axis=0)) == len(terms)
    assert surrogate._cubic(coefficients, x) == pytest.approx(coefficients @ np.append(x, 1)[terms].prod(axis=1))


@pytest.mark.parametrize("size", [1, 5])
def test_partners_are_mutual_and_the_most_opposed_are_paired(rng, size):
    x = rng.normal(size=(8, size))
    x[3] = x[2]  # as after a rejection
    partners = np.array([partner(x, own) for own in range(8)])
    assert partners[partners].tolist() == list(range(8))
    assert (partners != np.arange(8)).all()
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    assert (unit * unit[partners]).sum(axis=1).min() == pytest.approx((unit @ unit.T).min())


@pytest.mark.parametrize(("candidates", "gap"), [(4, 1), (6, 3)])
def test_surrogate_transitions_keep_the_surrogate(rng, candidates, gap):
    """Before any fit it is the prior, under which each precision is a gamma variable."""
    prior = {"R": {"V": 1, "nu": 6}, "G": {"G1": {"V": 0.5, "nu": 8}}}
    layout = layout_of(rng, "y ~ 1", random="g", prior=prior)
    own, transfers = surrogate.new_surrogate(Parameterisation.of(layout), 0), Transfers.of(layout.model)
    own.radius[0], own.candidates, own.gap = 1.0, candidates, gap
    reference, draws = skewed(), np.zeros((20_000, 2))
    transfers.refit(reference.root)
    move = Move(rng=Random.seeded(2), tally=Tally(), origin=np.zeros(2), proposed=np.zeros(2))
    propose = short_chain(move, own, reference, transfers)
    for draw in draws:
        propose()
        move.origin[:] = draw[:] = move.proposed
    scales = np.array([component.scale for component in layout.model.components])

    def log_prior(phi):
        variances = (scales * np.exp(phi)) ** 2
        return (stats.invgamma.logpdf(variances, [[4], [3]], scale=[[2], [3]]) + np.log(variances)).sum(axis=0)

    assert_posterior(draws.T, *grid(log_prior, [0, 0], 80, 12))


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("sick", "threshold")])
def test_the_whitened_posterior_is_the_joint_density(rng, response, family):
    """Whatever the sites, and with the Jacobian of the map from ε to the effects and latent variables."""
    layout = layout_of(rng, f"{response} ~ 1", random="g", family=family, prior={"B": {"mu": 0, "V": 4}})
    gaussian, parameters = marginal.with_sites(layout, "builtin"), Parameterisation.of(layout)
    pseudo = [marginal.PseudoData.of(rng.normal(size=(1, 40)), rng.uniform(0.5, 2, (1, 1, 40)))]
    noise = marginal.new_noise(gaussian)
    here = marginal.new_whitened(parameters, gaussian, new_state(layout, Random.seeded(0)), pseudo, noise)
    state, y = here.state, here.state.groups[0].outcomes[0].data.y

    def unknowns(at):
        noise[:] = at
        marginal.set_effects(here)
        return np.append(state.effects, state.latent if family == "poisson" else []), here.remainder

    gaps = []
    for _ in range(4):
        here.coordinates.phi[:], at = rng.normal(size=parameters.dimension) / 2, rng.normal(size=len(noise))
        marginal.factorise(here)
        moved = [unknowns(at + 1e-6 * step) for step in np.eye(len(at))]
        values, remainder = unknowns(at)
        jacobian, slopes = (
            (np.array(part) - start) / 1e-6
            for part, start in zip(zip(*moved, strict=True), (values, remainder), strict=True)
        )
        marginal.differentiate_remainder(here)
        np.testing.assert_allclose(here.gradient, slopes, atol=1e-3)
        group_sd, sd = np.sqrt(state.covariances[:2])
        joint = (
            stats.norm.logpdf(layout.centre + values[0], 0, 2)[0] + stats.norm.logpdf(values[1:6], 0, group_sd).sum()
        )
        if family == "poisson":
            joint += stats.norm.logpdf(state.latent, state.predictor, sd).sum()
            joint += stats.poisson.logpmf(y[0], np.exp(state.latent)).sum()
        else:
            joint += np.log(np.diff(stats.norm.cdf(y, state.predictor, sd), axis=0)).sum()
        gaps.append(here.log_marginal + remainder - at @ at / 2 - joint - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5
