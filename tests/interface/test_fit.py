"""`fit` and its result, as a user meets them."""

import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import polars
import pytest
from scipy import stats
from support import oracles
from support.monte_carlo import assert_estimate, require_of_draws
from support.oracles import assert_mean, assert_same_mean, both_samplers
from support.solvers import SOLVERS

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.results.posterior import by_chain, highest_density
from pyglmm.sampling.diagnostics import effective_size, r_hat
from pyglmm.sampling.run import chain, driver

CHICKS, PEDIGREE = pyglmm.datasets.cross_fostering()
BIVARIATE = "cbind(tarsus, back) ~ trait - 1 + trait:sex"


def quick(formula, data=CHICKS, pedigree=None, **options):
    return oracles.quick(formula, data, pedigree, **options)


@pytest.fixture(scope="module")
def bivariate():
    return pyglmm.fit(
        BIVARIATE, CHICKS, PEDIGREE, random="us(trait):animal + us(trait):fosternest", seed=1, verbose=False
    )


def test_defaults_run_until_converged_and_recover_the_simulation(bivariate):
    summary = bivariate.summary()
    table = pd.concat([summary.random, summary.residual, summary.fixed])
    assert table["eff.samp"].min() >= 400
    assert table["R-hat"].max() < 1.01
    truth = [0.45, -0.1, -0.1, 0.2, 0.1, 0.04, 0.04, 0.14, 0.32, 0.02, 0.02, 0.66]
    assert (abs(bivariate.VCV.mean() - truth) < 4 * bivariate.VCV.std()).all()


def test_frames_have_mcmcglmms_names(bivariate):
    assert bivariate.Sol.columns.tolist() == ["traittarsus", "traitback", "traittarsus:sexMale", "traitback:sexMale"]
    assert bivariate.VCV.columns[1::4].tolist() == [
        f"traitback:traittarsus.{g}" for g in ("animal", "fosternest", "units")
    ]
    assert bivariate.VCV.index.names == ["chain", "draw"]
    assert bivariate.VCV.index.levshape[0] == 4
    assert bivariate.CP is None
    assert bivariate.Liab is None


def test_derived_quantities(bivariate):
    vcv = bivariate.VCV
    tarsus, back = (vcv.filter(like=f"trait{name}:trait{name}") for name in ("tarsus", "back"))
    np.testing.assert_allclose(bivariate.heritability()["back"], back.iloc[:, 0] / back.sum(axis=1))
    np.testing.assert_allclose(bivariate.heritability("fosternest")["tarsus"], tarsus.iloc[:, 1] / tarsus.sum(axis=1))
    np.testing.assert_array_equal(bivariate.covariance("us(trait):units"), vcv.iloc[:, 8:])
    expected = vcv.iloc[:, 1] / np.sqrt(tarsus.iloc[:, 0] * back.iloc[:, 0])
    np.testing.assert_allclose(bivariate.correlation("animal")["tarsus", "back"], expected)
    assert bivariate.breeding_values()["back"].shape == (len(PEDIGREE), 3)
    with pytest.raises(PyglmmError, match="Did you mean 'animal'"):
        bivariate.covariance("aminal")


def test_heritability_of_linked_terms_ordinal_traits_and_long_data():
    linked = quick("tarsus ~ 1", CHICKS[:100], PEDIGREE, random="str(animal + dam)")
    variances = linked.VCV[["animal.animal", "dam.dam", "animal.dam", "units"]]  # Willham's
    for term, name in ((None, "animal.animal"), ("dam", "dam.dam")):
        np.testing.assert_allclose(linked.heritability(term)["tarsus"], variances[name] / variances.sum(axis=1))
    ordinal = quick("fledged ~ 1", random="dam", family="ordinal")
    np.testing.assert_allclose(ordinal.heritability("dam")["fledged"], ordinal.VCV["dam"] / (ordinal.VCV["dam"] + 2))
    long = CHICKS[:100].melt("dam", ["tarsus", "back"], "trait", "y")
    assert quick("y ~ trait", long, random="us(trait):dam").heritability("dam").columns.tolist() == ["back", "tarsus"]


def test_a_large_matrix_on_few_data_does_not_sink_to_zero():
    """In the wrong coordinates its prior has a funnel at every zero variance."""
    gibbs, auto = (
        quick(
            "cbind(tarsus, back) ~ trait - 1",
            CHICKS[:120],
            random="us(trait:sex):dam",
            sampler=sampler,
            nitt=nitt,
            burnin=2000,
        ).VCV
        for sampler, nitt in (("gibbs", 30_000), ("auto", 8000))
    )
    for name in gibbs.columns[:16:5]:
        assert_same_mean(np.sqrt(auto[name]), np.sqrt(gibbs[name]), name)


def test_breeding_values_need_no_stored_draws(means_of_draws):
    plain, stored = (quick("tarsus ~ sex", pedigree=PEDIGREE, random="animal", chains=2, pr=pr) for pr in (False, True))
    values, draws = plain.breeding_values(), stored.Sol.iloc[:, 2:]
    assert plain.Sol.shape[1] == 2
    assert ("animal." + values.index).tolist() == draws.columns.tolist()
    np.testing.assert_allclose(values[["mean", "sd"]], np.column_stack([draws.mean(), draws.std(ddof=0)]), atol=1e-12)


def test_the_summary_as_text_and_html():
    summary = quick("tarsus ~ g", CHICKS.assign(g=np.where(CHICKS.sex == "Fem", "!", "<b>")), random="dam").summary()
    assert summary.fixed.columns.tolist() == ["post.mean", "l-95% CI", "u-95% CI", "eff.samp", "R-hat", "pMCMC"]
    assert summary.fixed.loc["g<b>", "pMCMC"] == 1 / 200
    for part in ("Iterations = 101:300", "G-structure: ~dam", "R-structure: ~units", "dam: sd half-t", "[default]"):
        assert part in str(summary)
    assert "g&lt;b&gt;" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()


def test_highest_density_interval():
    draws = stats.expon.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    np.testing.assert_allclose(np.ravel(highest_density(draws)), [0, stats.expon.ppf(0.95)], atol=0.01)


def test_arviz_gets_labelled_draws_and_agrees_on_diagnostics(bivariate):
    import arviz

    name = "traitback:traittarsus.animal"
    exported = bivariate.to_arviz()
    np.testing.assert_array_equal(exported.posterior["VCV"].sel(component=name), by_chain(bivariate.VCV[name]))
    draws = by_chain(bivariate.VCV)
    np.testing.assert_allclose(r_hat(draws), arviz.rhat(exported)["VCV"], rtol=1e-6)
    np.testing.assert_allclose(effective_size(draws), arviz.ess(exported)["VCV"], rtol=0.01)


@both_samplers
def test_deviance_and_dic_with_missing_responses(sampler):
    data, R = CHICKS[:60].copy(), np.array([[1.5, 0.6], [0.6, 0.8]])
    data.loc[:9, "back"] = data.loc[5:14, "tarsus"] = np.nan
    fit = quick("cbind(tarsus, back) ~ trait - 1", data, prior={"R": {"V": R, "fix": 1}}, pl=True, sampler=sampler)
    missing = data[["tarsus", "back"]].isna().to_numpy()

    def deviance(beta, latent):
        residuals = latent.reshape(2, -1).T - beta
        joint = stats.multivariate_normal(cov=R).logpdf(residuals)
        imputed = (stats.norm(scale=np.sqrt(np.diag(R))).logpdf(residuals) * missing).sum(axis=1)
        return -2 * (joint - imputed)[~missing.all(axis=1)].sum()

    draws = [deviance(*pair) for pair in zip(fit.Sol.to_numpy(), fit.Liab.to_numpy(), strict=True)]
    np.testing.assert_allclose(fit.Deviance, draws)
    assert (
        pytest.approx(2 * np.mean(draws) - deviance(fit.Sol.mean().to_numpy(), fit.Liab.mean().to_numpy())) == fit.DIC
    )
    np.testing.assert_allclose(fit.Liab.iloc[0, 15:60], data["tarsus"][15:])


@both_samplers
def test_the_deviance_of_a_mixture_of_families(sampler):
    data = CHICKS[:50].assign(wins=CHICKS.ticks % 3, losses=2)
    families = ["threshold", "gaussian", "poisson", "binomial"]
    fit = quick(
        "cbind(fledged, tarsus, ticks, wins, losses) ~ trait - 1", data, family=families, pl=True, sampler=sampler
    )
    R, latent = fit.VCV.iloc[-1].to_numpy().reshape(4, 4), fit.Liab.iloc[-1].to_numpy().reshape(4, -1)
    beta = fit.Sol.iloc[-1].to_numpy()

    def given_later(j):
        slopes = np.linalg.solve(R[j + 1 :, j + 1 :], R[j + 1 :, j])
        return beta[j] + (latent.T - beta)[:, j + 1 :] @ slopes, np.sqrt(R[j, j] - R[j, j + 1 :] @ slopes)

    chance = stats.norm.sf(0, *given_later(0))
    terms = stats.bernoulli.logpmf(data.fledged, chance) + stats.norm.logpdf(data.tarsus, *given_later(1))
    terms += stats.poisson.logpmf(data.ticks, np.exp(latent[2]))
    terms += data.wins * latent[3] - (data.wins + 2) * np.logaddexp(0, latent[3])
    assert fit.Deviance.iloc[-1] == pytest.approx(-2 * terms.sum())
    assert np.isfinite(fit.DIC)


def test_compare():
    fits = {"none": quick("tarsus ~ 1"), "both": quick("tarsus ~ sex", random="dam"), "sex": quick("tarsus ~ sex")}
    table = pyglmm.compare(fits)
    assert table.index.tolist() == ["both", "sex", "none"]
    assert table["delta"].iloc[0] == 0
    assert_estimate(table.loc["sex", "pD"], 3, table.loc["sex", "mcse"], "pD")
    with pytest.raises(PyglmmError, match="different responses or rows"):
        pyglmm.compare(fits | {"other": quick("back ~ 1")})
    with pytest.warns(PyglmmWarning, match="different families"):
        pyglmm.compare({name: quick("fledged ~ 1", family=name) for name in ("ordinal", "threshold")})


@both_samplers
@pytest.mark.parametrize("family", ["gaussian", ["poisson", "threshold"]])
def test_a_seed_gives_the_same_draws_on_any_workers(sampler, family, monkeypatch):
    """Running until converged takes several rounds, between which an executor rebuilds each chain."""
    monkeypatch.setattr(driver, "_LONGEST_FIRST_ROUND", 30)
    monkeypatch.setattr(driver, "_MOST_DRAWS", 40)
    monkeypatch.setattr(driver, "MOST_ITERATIONS", 200)
    data = CHICKS[:80].assign(score=CHICKS.ticks % 3)
    options = {
        "family": family,
        "sampler": sampler,
        "nitt": None,
        "thin": None,
        "burnin": 150,
        "chains": 2,
        "target_ess": 20,
    }

    def draws(**changes):
        with pytest.warns(PyglmmWarning, match="not converged after 350 iterations"):
            fit = quick("cbind(ticks, score) ~ trait - 1 + us(trait):dam", data, **options | changes)
        return pd.concat([fit.Sol, fit.VCV, fit.CP, fit.Deviance], axis=1).assign(DIC=fit.DIC)

    monkeypatch.setattr(driver, "R_HAT_LIMIT", 0)
    local = draws()
    assert len(local) == 2 * 25
    with ThreadPoolExecutor(1) as one_worker:
        pd.testing.assert_frame_equal(draws(executor=one_worker), local, check_exact=True)
    assert not local.equals(draws(seed=2))
    assert not local.loc[0].equals(local.loc[1])


def test_chains_run_in_other_processes_and_a_fit_pickles():
    local = quick("tarsus ~ sex", random="dam", chains=2)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = quick("tarsus ~ sex", random="dam", chains=2, executor=pool)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(remote)).VCV, local.VCV, check_exact=True)


@both_samplers
@pytest.mark.parametrize(("nitt", "burnin", "thin", "kept"), [(1, 0, 1, 1), (25, 0, 10, 3), (130, None, None, 10)])
def test_stored_iterations_are_mcmcglmms(sampler, nitt, burnin, thin, kept):
    fit = quick("ticks ~ 1", random="dam", family="poisson", sampler=sampler, nitt=nitt, burnin=burnin, thin=thin)
    assert len(fit.Sol) == len(fit.Deviance) == kept
    assert f"Sample size = {kept} " in str(fit.summary())


@both_samplers
def test_without_burnin_the_chain_is_still_right(sampler):
    options = {"family": "poisson", "random": "dam", "sampler": sampler, "nitt": 20_000}
    tuned, untuned = (quick("ticks ~ 1", CHICKS[:100], burnin=burnin, **options).Sol.iloc[:, 0] for burnin in (2000, 0))
    assert_same_mean(untuned, tuned, "intercept")


@both_samplers
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_no_conclusion(sampler, unit):
    rescaled = CHICKS.assign(tarsus=(CHICKS.tarsus + 1000) * unit, hatchdate=CHICKS.hatchdate / unit)
    plain, other = (
        quick("tarsus ~ hatchdate + (hatchdate | dam)", data[:200], sampler=sampler, nitt=20_000)
        for data in (CHICKS, rescaled)
    )
    for ours, theirs in (
        (other.heritability("dam"), plain.heritability("dam")),
        (other.Sol.iloc[:, 1:] / unit**2, plain.Sol.iloc[:, 1:]),
    ):
        assert_same_mean(ours.iloc[:, 0], theirs.iloc[:, 0], "a quantity without units")


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_uncentred_year_and_its_square(solver, rng):
    data = CHICKS.assign(year=rng.integers(2010, 2021, len(CHICKS)))
    fit = quick(
        "tarsus ~ year + I(year^2)",
        data,
        random="dam",
        prior={"G": pyglmm.Fixed(0.2), "R": pyglmm.Fixed(0.8)},
        nitt=3000,
        solver=solver,
    )
    x, same = np.vander(data.year - 2015.0, 3), data.dam.to_numpy()[:, None] == data.dam.to_numpy()
    weighted = np.linalg.solve(0.2 * same + 0.8 * np.eye(len(data)), x)
    covariance = np.linalg.inv(x.T @ weighted)
    mean = (covariance @ weighted.T @ data.tarsus)[0]
    assert_mean(fit.Sol.iloc[:, 2], mean, "curvature")
    assert_mean((fit.Sol.iloc[:, 2] - mean) ** 2, covariance[0, 0], "its variance")


@both_samplers
def test_start_does_not_move_a_fixed_variance(sampler):
    fit = quick(
        "tarsus ~ 1", random="dam", prior={"R": {"V": 1, "fix": 1}}, start={"R": 3, "G": {"G1": 50}}, sampler=sampler
    )
    assert (fit.VCV["units"] == 1).all()
    assert fit.VCV["dam"].mean() < 1


@both_samplers
def test_models_without_fixed_effects(sampler):
    assert quick("tarsus ~ 0", sampler=sampler).VCV["units"].mean() == pytest.approx(
        (CHICKS.tarsus**2).mean(), rel=0.05
    )
    assert quick("tarsus ~ 0", random="dam", sampler=sampler).summary().fixed.empty


OFF_CENTRE = {"G": {"dam": {"V": 1, "nu": 1, "alpha.mu": 1, "alpha.V": 1}}}  # an expansion that is not a half-t


@pytest.mark.parametrize(
    ("options", "description"),
    [
        ({}, "marginal, builtin"),
        ({"solver": "pcg"}, "Gibbs with interweaving, pcg"),
        ({"prior": OFF_CENTRE}, "spectral in dam"),
        ({"prior": OFF_CENTRE, "solver": "builtin"}, "Gibbs with interweaving, builtin"),
    ],
)
def test_auto_chooses_from_the_structure(options, description):
    assert description in str(quick("tarsus ~ 1", random="dam", **options).summary())


def test_any_frame_or_file_gives_the_same_draws_and_is_left_alone():
    data = CHICKS.set_index("hatchdate")
    before = data.copy()
    sources = data, pyglmm.datasets.path("cross_fostering"), polars.DataFrame(CHICKS.to_dict("list"))
    first, *others = (quick("tarsus ~ sex", source, random="dam").VCV for source in sources)
    assert all(first.equals(other) for other in others)
    pd.testing.assert_frame_equal(data, before)


def test_an_interrupt_returns_the_draws_so_far(monkeypatch):
    advance = chain.Chain.advance

    def interrupted(self, until, thin):
        yield from advance(self, 150, thin)
        raise KeyboardInterrupt

    whole = quick("tarsus ~ 1")
    monkeypatch.setattr(chain.Chain, "advance", interrupted)
    with pytest.warns(PyglmmWarning, match="interrupted.*50 draws"):
        part = quick("tarsus ~ 1")
    assert (whole.complete, part.complete) == (True, False)
    np.testing.assert_array_equal(part.Sol, whole.Sol[:50])


def test_a_chain_that_leaves_the_numbers_stops_and_says_where():
    improper = {"prior": {"G": [{"V": 1, "nu": 0}]}, "start": {"G": 1e-305}}
    with pytest.warns(PyglmmWarning) as caught:
        fit = quick("tarsus ~ 1", random="sex", sampler="gibbs", nitt=100_000, burnin=0, **improper)
    require_of_draws(not fit.complete, "a variance that falls to zero, and does not wander up to an ordinary size")
    assert "not finite arose in chain 0 at iteration" in str(caught[-1].message)
    assert np.isfinite(fit.VCV).all(axis=None)


def test_progress_is_shown_only_if_asked(capsys):
    quick("tarsus ~ 1")
    assert capsys.readouterr() == ("", "")
    quick("tarsus ~ 1", verbose=True)
    assert "300/300" in capsys.readouterr().err


def test_heavy_packages_are_imported_only_when_needed():
    code = (
        "import sys, pyglmm; print({'arviz', 'bed_reader', 'h5py', 'matplotlib', 'scipy.special'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
