"""Markers, paths, `theta_scale` and `me` under each scheme that holds them, against weighted draws from the prior."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr
from support.integration import assert_weighted
from support.oracles import normal_prior, prior_draws, quick
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm.compiled.random import Random
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state, predict
from pyglmm.model.build import build_model
from pyglmm.sampling.samplers.marginal import holding
from pyglmm.sampling.samplers.marginal.pilot import run_pilot
from pyglmm.sampling.targets import marginal
from pyglmm.sampling.targets.coordinates import Parameterisation
from pyglmm.sampling.targets.noncentred import NonCentredDesign, noncentred_target

pytestmark = pytest.mark.filterwarnings("ignore:In the genotypes")

# The trait a is Gaussian, and b is of one of the families. Each has a gap, but for a as the cause of a path.
DATA = pd.DataFrame(
    {
        "a": [1.1, -0.6, 0.3, np.nan, -1.2, 0.9, 0.1, -0.4],
        "gaussian": [1.5, -0.7, np.nan, 0.8, -0.9, 0.4, 0.9, -0.8],
        "poisson": [4, 0, np.nan, 2, 0, 1, 3, 0],
        "threshold": [1, 0, np.nan, 1, 0, 1, 1, 0],
        "x": [1.0, -1.0, 0.5, 1.0, -0.5, 0.0, 1.0, -1.0],
        "g": [0, 1, 2, 0, 1, 2, 0, 1],
        "id": list("pqrspqrs"),
        "col": [0, 0, 0, 1, 1, 1, 2, 2],
        "row": [0, 1, 2, 0, 1, 2, 0, 2],
    }
).assign(p=lambda data: 0.3 + 0.2 * data.g)
CODES = np.array([[1.0, 0], [0, 1], [2, 1], [2, 2]])
G = {"V": 0.4, "nu": 8}
R = {"V": [[0.7, 0.4], [0.4, 0.8]], "nu": 10}
MARKER_PRIOR = {"pi": 0.4, "nu": 6, "scale": 0.3}


def call(family, parts):
    """Give the arguments of a fit. `parts` names its contributions, with "field" for a field in place of g."""
    formula = "cbind(a, b) ~ x"
    data = DATA.assign(b=DATA[family], a=DATA.a.fillna(0.5) if "path" in parts else DATA.a)
    prior = {"B": normal_prior(2 + ("me" in parts), 0.5), "G": G, "R": R | {"fix": 2} if family == "threshold" else R}
    options = {"random": "ar1(col):ar1(row)" if "field" in parts else "g", "rcov": "us(trait):units", "prior": prior}
    if "markers" in parts:
        options["markers"] = pyglmm.BayesC(pyglmm.read_genotypes(CODES, list("pqrs")), trait="b", **MARKER_PRIOR)
    if "path" in parts or "missing cause" in parts:
        formula, prior["Lambda"] = f"{formula} + path(1, 2)", {"mu": 0.2, "V": 0.3}
    if "theta_scale" in parts:
        options["theta_scale"] = {"factor": "trait", "level": "b", "fixed": "x", "random": 1}
        prior["S"] = {"mu": 0.5, "V": 0.5}
    if "me" in parts:
        formula += " + me(~ p, type = 'dberkson', group = g)"
    return {"formula": formula, "data": data, "family": ["gaussian", family]} | options


@functools.lru_cache(maxsize=1)
def weighted_draws(family, parts, stream, count=100_000):
    """Draw every unknown from its prior. Give the draws by name, and the log likelihood of each."""
    rng, given = np.random.default_rng(stream), call(family, parts)
    data, residual = given["data"], prior_draws(given["prior"]["R"], count, rng)
    beta, variance = rng.normal(0, 0.5**0.5, (3, count)), prior_draws(G, count, rng)[:, 0, 0]
    drawn = {"intercept": beta[0], "slope": beta[1], "G": variance, "R": residual[:, 0, 0], "cov": residual[:, 0, 1]}
    effects = rng.normal(size=(3, 3, count))
    for axis in (0, 1) if "field" in parts else ():
        rho, lines = rng.uniform(-1, 1, count), np.moveaxis(effects, axis, 0)
        drawn[f"rho {axis}"] = rho
        for i in (1, 2):
            lines[i] = rho * lines[i - 1] + np.sqrt(1 - rho**2) * lines[i]
    effects = effects[data.col, data.row] if "field" in parts else effects[0, data.g]
    shared = np.outer(data.x, beta[1]) + np.sqrt(variance) * effects
    if "theta_scale" in parts:
        drawn["theta_scale"] = rng.normal(0.5, 0.5**0.5, count)
    of_a, of_b = beta[0] + shared, beta[0] + drawn.get("theta_scale", 1) * shared
    if "me" in parts:
        drawn["me"], present = beta[2], (rng.random((3, count)) < np.c_[[0.3, 0.5, 0.7]])[data.g]
        of_a, of_b = of_a + present * beta[2], of_b + present * beta[2]
    if "markers" in parts:
        spread = np.sqrt(6 * 0.3 / rng.chisquare(6, count))
        alpha = spread * rng.normal(size=(2, count)) * (rng.random((2, count)) > 0.4)
        drawn["marker 0"], drawn["marker 1"] = alpha
        of_b += np.tile(CODES - CODES.mean(axis=0), (2, 1)) @ alpha

    a, b, sd = np.c_[data.a], np.c_[data.b], np.sqrt(residual[:, 0, 0])
    standard = np.where(np.isnan(a), rng.normal(size=count), (a - of_a) / sd)
    log_weights = (-(standard**2) / 2 - np.log(sd))[data.a.notna()].sum(axis=0)
    if "Lambda" in given["prior"]:
        drawn["path"] = rng.normal(0.2, 0.3**0.5, count)
        of_b += drawn["path"] * (of_a + sd * standard)
    mean = of_b + residual[:, 0, 1] / sd * standard
    sd = np.sqrt(residual[:, 1, 1] - residual[:, 0, 1] ** 2 / residual[:, 0, 0])
    latent = mean + sd * rng.normal(size=mean.shape)
    drawn["missing b"] = latent[2]
    if family == "poisson":
        rows = b * latent - np.exp(latent)
    else:
        rows = (
            log_ndtr((2 * b - 1) * mean / sd) if family == "threshold" else -(((b - mean) / sd) ** 2) / 2 - np.log(sd)
        )
    return drawn, log_weights + rows[data.b.notna()].sum(axis=0)


def chain_draws(fit, parts):
    """Give a fit's draws under the names that `weighted_draws` uses."""
    fixed, variances = fit.Sol.to_numpy().T, fit.VCV.to_numpy().T
    draws = {"intercept": fixed[0], "slope": fixed[1], "me": fixed[2], "marker 0": fixed[-2], "marker 1": fixed[-1]}
    draws |= {"G": variances[0], "rho 0": variances[1], "rho 1": variances[2], "missing b": fit.Liab[len(DATA) + 2]}
    draws |= {"R": fit.VCV["traita:traita.units"], "cov": fit.VCV["traita:traitb.units"]}
    if "path" in parts or "missing cause" in parts:
        draws["path"] = fit.Lambda.iloc[:, 0]
    if "theta_scale" in parts:
        draws["theta_scale"] = fit.ThetaS["theta_scale"]
    return draws


def cases(*rows):
    return [
        pytest.param(family, parts, sampler, id=f"{family}, {' and '.join(parts)}, {sampler}")
        for family, parts, samplers in rows
        for sampler in samplers.split()
    ]


GAUSSIAN_SCHEMES = "marginal marginal-hamiltonian marginal-series collapsed non-centred"


@pytest.mark.parametrize(
    ("family", "parts", "sampler"),
    cases(
        ("gaussian", ("markers",), f"{GAUSSIAN_SCHEMES} spectral"),
        ("gaussian", ("path",), f"{GAUSSIAN_SCHEMES} spectral"),
        ("gaussian", ("theta_scale",), GAUSSIAN_SCHEMES),
        ("gaussian", ("me", "field"), "marginal marginal-series collapsed interweaving"),
        ("gaussian", ("markers", "theta_scale"), "marginal interweaving"),
        ("gaussian", ("markers", "me"), "interweaving"),
        ("poisson", ("markers", "path"), "interweaving"),
        ("poisson", ("markers", "field"), "marginal collapsed interweaving"),
        ("poisson", ("path",), "marginal spectral non-centred"),
        ("poisson", ("missing cause",), "collapsed"),
        ("threshold", ("markers",), "marginal collapsed spectral non-centred"),
        ("threshold", ("me",), "collapsed non-centred"),
    ),
)
def test_the_posterior_is_that_of_weighted_draws_from_the_prior(family, parts, sampler):
    fit = quick(**call(family, parts), sampler=sampler, nitt=8000, burnin=2000, pr=True, pl=True)
    expected, log_weights = weighted_draws(family, parts, monte_carlo_rng().integers(2**60))
    found = chain_draws(fit, parts)
    for name, values in expected.items():
        for power in (1, 2):
            assert_weighted(np.tanh(found[name]) ** power, np.tanh(values) ** power, log_weights, f"{name}^{power}")


@pytest.mark.parametrize(
    ("family", "parts", "sampler"),
    cases(
        ("gaussian", ("me", "field"), "marginal marginal-series"),
        ("gaussian", ("theta_scale",), "marginal-hamiltonian"),
        ("gaussian", ("markers",), "marginal"),
        ("poisson", ("path",), "collapsed spectral"),
        ("threshold", ("markers",), "marginal non-centred"),
    ),
)
def test_a_saved_fit_goes_on_as_if_it_had_not_stopped(family, parts, sampler, tmp_path):
    options = call(family, parts) | {"sampler": sampler, "pr": True, "pl": True}
    quick(**options, nitt=116).save(tmp_path / "fit.nc")
    extended = pyglmm.load(tmp_path / "fit.nc").extend(11, verbose=False).extend(13, verbose=False)
    longer = quick(**options, nitt=140)
    for table in ("Sol", "VCV", "Liab", "Deviance"):
        np.testing.assert_array_equal(getattr(extended, table), getattr(longer, table))


# Each row lacks some of the traits, so that the groups of blocks have many mixtures of kinds of record.
MIXTURES = {
    "gaussian": {"a": "gaussian", "x": "gaussian"},
    "counts": {"poisson": "poisson"},
    "liabilities": {"threshold": "threshold"},
    "every kind": {"a": "gaussian", "poisson": "poisson", "threshold": "threshold", "g": "threshold"},
}


def mixed_layout(name):
    traits, gaps = MIXTURES[name], np.random.default_rng(3).random((4 * len(DATA), len(MIXTURES[name]))) < 0.25
    data = pd.concat([DATA] * 4, ignore_index=True)
    data[list(traits)] = data[list(traits)].mask(gaps)
    residual = {"V": (np.eye(len(traits)) + 1) / 2, "fix": 1}
    options = {"random": "col", "rcov": "us(trait):units", "prior": {"G": G, "R": residual}}
    return Layout(build_model(f"cbind({', '.join(traits)}) ~ 1", data, family=list(traits.values()), **options))


def move_offset(state, rng):
    state.offset[:] += rng.normal(size=len(state.offset))
    predict(state)


@pytest.mark.parametrize("name", MIXTURES)
def test_the_marginal_sampler_keeps_the_effects_and_the_latent_variables_when_the_offset_moves(name, rng):
    """Of a liability it holds only a part l. The rest, d, must stay as far from its mean given the residuals."""
    layout = mixed_layout(name)
    gaussian, state = marginal.with_sites(layout, "builtin"), new_state(layout, Random.seeded(0))
    pilot = run_pilot(gaussian)
    pair = marginal.Pair.of(state, Parameterisation.of(layout), gaussian, pilot.pseudo_data())
    here = pair.here
    here.coordinates.phi[:], here.noise[:] = pilot.mode, rng.normal(size=len(here.noise))
    marginal.factorise(here)
    marginal.write_state(pair)
    predictor = state.predictor.copy()
    move_offset(state, rng)
    holding.following(pair, layout.weigh(layout.model.responses.start)).call()
    np.testing.assert_allclose(here.state.effects, state.effects, atol=1e-9)
    for shape, group in zip(layout.shapes, here.state.groups, strict=True):
        records = layout.seen_records(shape)
        precision = np.linalg.inv(state.covariances[shape.cells[: shape.seen, : shape.seen]])
        variances = np.zeros(shape.seen)  # of d
        variances[: shape.intervals] = [outcome.data.scale**2 for outcome in group.outcomes[: shape.intervals]]
        expected = state.latent[records] + variances[:, None] * precision @ (state.predictor - predictor)[records]
        np.testing.assert_allclose(here.state.latent[records], expected, atol=1e-7)


@pytest.mark.parametrize("name", MIXTURES)
def test_the_non_centred_sampler_keeps_them_too(name, rng):
    """The first liability of a block is integrated out, and so has no value to keep."""
    layout = mixed_layout(name)
    state, parameters = new_state(layout, Random.seeded(0)), Parameterisation.of(layout)
    stored, relocate = noncentred_target(state, parameters, NonCentredDesign(layout))
    stored.move_to(rng.normal(size=len(stored.position)))
    effects, latent = state.effects.copy(), state.latent.copy()
    move_offset(state, rng)
    relocate()()
    stored.target.begin()
    kept = np.concatenate([layout.seen_records(shape)[int(shape.intervals > 0) :].ravel() for shape in layout.shapes])
    np.testing.assert_allclose(state.effects, effects, atol=1e-9)
    np.testing.assert_allclose(state.latent[kept], latent[kept], atol=1e-7)
