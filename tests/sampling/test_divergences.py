"""The counts of moves and of divergent trajectories, and the doubt that they raise."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.oracles import assert_mean, quick

import pyglmm
from pyglmm import PyglmmWarning
from pyglmm.sampling.run import divergences, driver
from pyglmm.sampling.run.counts import Counts

SAVED = Path(__file__).parents[1] / "saved"
CHICKS = pyglmm.datasets.cross_fostering()[0][:80]
# With one record to a level, the residual variance can fall to nothing, and the effects then have no room to move.
FUNNEL = {
    "formula": "y ~ 1",
    "data": pd.DataFrame({"g": list("abcdefghij"), "y": [-1.9, -1.2, -0.8, -0.3, -0.1, 0.2, 0.5, 0.9, 1.4, 2.3]}),
    "random": "g",
    "prior": {"G": [{"V": 1, "nu": 1}], "R": {"V": 1e-6, "nu": 0.002}},
}
allowing_divergences = pytest.mark.filterwarnings("ignore:Trajectories diverged")


def funnel(**options):
    return quick(**FUNNEL | {"sampler": "non-centred", "nitt": 1100, "chains": 4} | options)


def diverging(fit):
    return fit.to_arviz().sample_stats["diverging"].to_numpy()


def assert_same_counts(first, second):
    pd.testing.assert_frame_equal(first.diagnostics, second.diagnostics, check_exact=True)
    np.testing.assert_array_equal(diverging(first), diverging(second), strict=True)


def test_a_funnel_brings_a_warning_with_remedies_and_a_note(monkeypatch):
    with pytest.warns(PyglmmWarning, match='diverged in .*sampler="marginal" .*informative priors.* than 100'):
        fit = funnel(nitt=6000, chains=8, thin=10)
    monkeypatch.setattr("pyglmm.results.summary.report.doubts", lambda _: [])  # of two modes, by chance
    assert "Trajectories diverged" in str(fit.summary())


@allowing_divergences
def test_arviz_is_told_of_each_divergence_at_the_next_stored_draw(monkeypatch):
    every = funnel()
    flags = diverging(every)
    assert flags.any()
    assert flags.sum(axis=1).tolist() == every.diagnostics["divergences"].tolist()
    np.testing.assert_allclose(flags.mean(axis=1), every.diagnostics["diverging"])
    expected = np.column_stack([flags[:, 0], flags[:, 1:993].reshape(4, -1, 8).any(axis=2)])
    np.testing.assert_array_equal(diverging(funnel(thin=8)), expected)

    for name, value in {
        "MOST_ITERATIONS": 1000,
        "_MOST_DRAWS": 130,
        "_LONGEST_FIRST_ROUND": 100,
        "R_HAT_LIMIT": 0,
    }.items():
        monkeypatch.setattr(driver, name, value)
    with pytest.warns(PyglmmWarning):
        thinned_on_the_way = funnel(nitt=None, thin=None, target_ess=10)
    np.testing.assert_array_equal(diverging(thinned_on_the_way), expected)


@allowing_divergences
def test_the_counts_survive_files_pickles_executors_and_extension(tmp_path):
    import arviz

    whole = funnel()
    with ThreadPoolExecutor(1) as executor:
        funnel(nitt=700, checkpoint=tmp_path / "part.nc")
        assert_same_counts(pyglmm.load(tmp_path / "part.nc").extend(400, executor=executor, verbose=False), whole)
    assert_same_counts(pickle.loads(pickle.dumps(whole)), whole)
    whole.save(tmp_path / "part.nc")
    saved = arviz.from_netcdf(tmp_path / "part.nc").sample_stats["diverging"].to_numpy()
    np.testing.assert_array_equal(saved, diverging(whole), strict=True)


def test_acceptance_is_one_for_gibbs_draws_and_the_rate_of_moving_for_a_random_walk():
    gibbs = quick("tarsus ~ sex", CHICKS, random="dam", sampler="gibbs", chains=2).diagnostics
    row = {"scheme": "gibbs", "iterations": 200, "acceptance": 1, "divergences": 0, "diverging": 0}
    assert gibbs.to_dict("index") == {0: row, 1: row}
    walk = quick("tarsus ~ sex", CHICKS, random="dam", sampler="adaptive", nitt=4000, burnin=1000)
    assert_mean(np.diff(walk.VCV["dam"]) != 0, walk.diagnostics["acceptance"][0], "acceptance")
    latent = quick("ticks ~ sex", CHICKS, family="poisson", sampler="gibbs", nitt=2000, pl=True)
    assert_mean((np.diff(latent.Liab, axis=0) != 0).mean(axis=1), latent.diagnostics["acceptance"][0], "acceptance")


@pytest.mark.parametrize("name", ["format1_random_slope", "release0.2_random_slope"])
def test_a_fit_of_an_earlier_release_has_counts_only_of_what_is_added(name):
    fit = pyglmm.load(SAVED / f"{name}.nc")
    assert set(fit.diagnostics["scheme"]) == {"marginal"}
    assert all(chain.factors_equations for chain in fit._run.chains)
    assert fit.diagnostics[["acceptance", "divergences", "diverging"]].isna().all(axis=None)
    longer = fit.extend(30, verbose=False)
    assert set(longer.diagnostics["iterations"]) == {30}
    assert longer.diagnostics.notna().all(axis=None)
    assert all("diverging" not in each.to_arviz().sample_stats for each in (fit, longer))


@pytest.mark.parametrize(
    ("iterations", "divergent", "noted", "warned"),
    [
        (1000, [3, 0, 25, 1], False, False),
        (200, [0, 60, 0, 0], True, False),
        (5000, [600, 550, 650, 580], True, True),
        (5000, [2500] + [0] * 15, True, True),
        (100_000, [900, 2000, 700, 0], False, False),
    ],
    ids=["strays", "a spell in a short run", "common", "one chain stuck", "rare in a long run"],
)
def test_what_raises_doubt(iterations, divergent, noted, warned):
    posterior = quick("tarsus ~ sex", CHICKS, random="dam", sampler="gibbs")._posterior
    counts = (Counts(np.zeros(0, int), iterations, divergences=n, divergent_iterations=n) for n in divergent)
    run = replace(posterior.run, chains=[replace(posterior.run.chains[0], counts=each) for each in counts])
    assert bool(divergences.divergence_doubt(posterior.job, run)) == noted
    assert bool(divergences.divergence_warning(posterior.job, run)) == warned
