"""Selection lists, against draws from the dense posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.breeding_cases import CASES, DATA, IDS, PEDIGREE, A, G, dense_posterior, fitted, known
from support.monte_carlo import assert_estimate
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import PyglmmError
from pyglmm.results.breeding.conditionals import conditional_of

INDEX = {"a": 1.0, "b": -2.0}
DOSAGES = pd.DataFrame(np.random.default_rng(2).integers(3, size=(40, 25)), IDS)


def index_posterior(fit, weights, ids, draw=0):
    mean, covariance = dense_posterior(fit, draw)
    sums = np.kron(weights, np.eye(len(mean) // len(weights)))[pd.Index(fit._model.random[0].levels).get_indexer(ids)]
    return sums @ mean, sums @ covariance @ sums.T


def chances(parts, top, count=20_000):
    """Each part is the mean and covariance matrix of a normal distribution. The noise breaks ties at random."""
    rng, size = monte_carlo_rng(), count // len(parts)
    draws = np.vstack([rng.multivariate_normal(*part, size, method="eigh", check_valid="ignore") for part in parts])
    return ((-draws + 1e-5 * rng.normal(size=draws.shape)).argsort().argsort() < top).mean(axis=0)


def assert_chances(found, expected, count):
    """The arcsine of the root of a proportion has the same standard error everywhere."""
    ours, theirs = (np.arcsin(np.sqrt(chance)) for chance in (found["probability"], expected))
    assert_estimate(ours, theirs, 0.5 / np.sqrt(count), "chances", expected_error=0.5 / np.sqrt(20_000))


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("gaps and weights", [1, -2]),
        ("independent traits", [1, 3]),
        ("maternal", [1, 0.5]),
        ("genomic", [-1, 2]),
        ("singular", [1, -2]),
        ("singular with gaps", [0, 1]),
        ("unrelated", [1, 1, 1, 1, 1, 1]),
    ],
)
def test_the_index_and_its_probabilities_with_known_variances(name, weights):
    fit = fitted(CASES[name])
    found = fit.selection(weights, top=5, term=fit._model.random[0].label, draws=4000)
    mean, covariance = index_posterior(fit, weights, found.index)
    np.testing.assert_allclose(found[["mean", "sd"]].T, [mean, np.sqrt(covariance.diagonal())], atol=1e-7)
    assert found["mean"].is_monotonic_decreasing
    assert found["probability"].sum() == pytest.approx(5)
    assert_chances(found, chances([(mean, covariance)], 5), 4000)


@pytest.mark.parametrize("name", ["genomic", "singular", "gaps and weights"])
def test_the_draws_of_an_index_have_its_posterior_covariances(name):
    """Ranks hardly feel an error that all candidates share, such as that of the fixed effects. The sum does."""
    fit, count = fitted(CASES[name]), 40_000
    posterior, term = fit._posterior, fit._model.random[0]
    conditional = conditional_of(posterior, term, sparse.csr_array([[1.0, -2]]), 0)
    conditional.condition(posterior.stored(posterior.layout.covariances)[0])
    mean, covariance = index_posterior(fit, [1, -2], term.levels)
    gaps = conditional.draws(monte_carlo_rng(), count) - mean
    found, expected = (
        np.append(gaps.var(axis=0), gaps.sum(axis=1).var()),
        np.append(covariance.diagonal(), covariance.sum()),
    )
    assert_estimate(found, expected, expected * np.sqrt(2 / count) + 1e-9, "variances")


@pytest.fixture(scope="module")
def fit():
    return fitted(CASES["gaps and weights"], formula="cbind(a, b) ~ trait")


def test_candidates_are_ranked_among_themselves(fit):
    found = fit.selection(INDEX, top=0.25, among=[*IDS[20:], IDS[25]])
    assert sorted(found.index) == sorted(IDS[20:])
    assert_chances(found, chances([index_posterior(fit, [1, -2], found.index)], 5), found.attrs["draws"])
    prior = pd.Series(A.diagonal(), IDS)[found.index] * (np.array([1, -2]) @ G @ [1, -2])
    np.testing.assert_allclose(found["reliability"], (1 - found["sd"] ** 2 / prior).clip(0))
    pd.testing.assert_frame_equal(fit.selection(pd.Series(INDEX)[::-1], top=5, among=pd.Series(IDS[20:])), found)


def test_clones_share_a_place():
    found = fitted(CASES["singular"]).selection(INDEX, top=1, among=IDS[[0, -1]], draws=50)
    np.testing.assert_allclose(found["probability"], 0.5)


def test_a_genetic_group_is_no_candidate():
    assert sorted(fitted(CASES["groups"]).selection(draws=10).index) == sorted(IDS)


def test_estimated_variances_are_averaged_over():
    fit = fitted(CASES["gaps and weights"], prior=None)
    found = fit.selection([1, -2], top=5, draws=4000)
    parts = [index_posterior(fit, [1, -2], found.index, draw) for draw in range(len(fit.VCV))]
    means, variances = np.swapaxes([(mean, covariance.diagonal()) for mean, covariance in parts], 0, 1)
    np.testing.assert_allclose(found["mean"], means.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(found["sd"] ** 2, variances.mean(axis=0) + means.var(axis=0))
    assert_chances(found, chances(parts, 5), 4000)


@pytest.mark.parametrize(("name", "weights"), [("gaps and weights", [1, -2]), ("unrelated", [1] * 6)])
def test_the_chains_run_on_for_draws_that_were_not_stored(name, weights, means_of_draws, monkeypatch, tmp_path):
    """With known variances, the block Gibbs sampler's draws are independent."""
    monkeypatch.setattr("pyglmm.sampling.run.job._SAMPLES", 0)
    fit = fitted(CASES[name], nitt=1010, chains=2)
    options = {"top": 5, "term": fit._model.random[0].label}
    found = fit.selection(weights, **options)
    assert fit._posterior.samples[:, :, 0].size < 200 < 1000 <= found.attrs["draws"]
    mean, covariance = index_posterior(fit, weights, found.index)
    assert_estimate(found["sd"] / np.sqrt(covariance.diagonal()), 1, 1 / np.sqrt(2 * 1000), "standard deviations")
    assert_chances(found, chances([(mean, covariance)], 5), 1000)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pyglmm.load(tmp_path / "fit.nc").selection(weights, **options), found)


@pytest.fixture(scope="module")
def markers():
    term = pyglmm.BayesC(DOSAGES, id="animal", pi=0.5)
    return fitted(CASES["pedigree"], markers=term, sampler="auto", nitt=1010, pr=True)


def test_markers_and_new_genotypes(markers):
    found = markers.selection(-1, top=4)
    expected = markers.breeding_values().loc[found.index]
    np.testing.assert_allclose(found.iloc[:, :3], expected * [-1, 1, 1])
    young = DOSAGES.set_axis("young" + DOSAGES.index)
    new = markers.selection(-1, top=4, genotypes=young)
    np.testing.assert_allclose(new.loc["young" + found.index], found, atol=1e-9)


def test_markers_on_several_traits():
    term = pyglmm.Ridge(DOSAGES, id="animal", trait=["a", "b"])
    fit = fitted({"formula": "cbind(a, b) ~ trait"}, markers=term, sampler="auto", nitt=210, pr=True)
    found, centred = fit.selection(INDEX, top=4, draws=200).loc[IDS], (DOSAGES - DOSAGES.mean()).to_numpy()
    effects = sum(weight * fit.Sol.filter(like=f"trait{name}.markers.").to_numpy() for name, weight in INDEX.items())
    draws, afresh = effects @ centred.T, (effects**2).mean() * (centred**2).sum(axis=1)
    expected = [draws.mean(axis=0), draws.std(axis=0), (1 - draws.var(axis=0) / afresh).clip(0)]
    np.testing.assert_allclose(found.iloc[:, :3].T, expected, atol=1e-9)


def test_terms_add_up(markers):
    found = markers.selection(top=4, term=["markers", "animal"]).loc[IDS]
    centred = (DOSAGES - DOSAGES.mean()).to_numpy()
    draws = markers.Sol.filter(like="markers.").to_numpy() @ centred.T + markers.Sol["animal." + IDS].to_numpy()
    # The moments of an animal that has neither records nor recorded descendants are less noisy than its draws'.
    recorded, moments = np.isin(IDS, DATA["animal"]), np.array([draws.mean(axis=0), draws.std(axis=0)])
    np.testing.assert_allclose(found.loc[recorded, ["mean", "sd"]].T, moments[:, recorded])
    assert_estimate(found[["mean", "sd"]].T, moments, moments[1] / len(draws) ** 0.5, "the moments of all animals")
    np.testing.assert_allclose(found["probability"], ((-draws).argsort().argsort() < 4).mean(axis=0))


def test_a_factor_of_direct_and_social_effects_is_picked_by_its_name():
    data = DATA.assign(mate1=np.roll(IDS, 3)[np.arange(60) % 40], mate2=DATA["dam"])
    data = data[(data["animal"] != data["mate1"]) & (data["animal"] != data["mate2"])]
    fit = fitted(CASES["pedigree"], data=data, random="str(animal + mm(mate1 + mate2))", prior=known(G))
    both = fit.breeding_values()
    total = fit.selection({"animal": 1, "mate1+mate2": 2}, draws=5)["mean"]
    np.testing.assert_allclose(total[both.index], both.xs("mean", axis=1, level=1) @ [1, 2])
    for label, name in zip(both.columns.unique(0), ["animal", "mate1"], strict=True):
        pd.testing.assert_frame_equal(fit.breeding_values(name), both[label])
    options = {"random": "us(trait):str(animal + mm(mate1 + mate2))", "prior": known(np.kron(G, G), residual=G)}
    two = fitted(CASES["gaps and weights"] | options, data=data)
    assert two.breeding_values("mate2").columns.unique(0).tolist() == ["a", "gappy"]
    np.testing.assert_array_equal(two.breeding_values("mate2")["gappy"], two.breeding_values().iloc[:, -3:])
    assert fitted(CASES["maternal"]).breeding_values("animal").shape == (len(PEDIGREE), 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": None}, "a weight for each of 'a', 'b'"),
        ({"weights": {"A": 1}}, "no breeding values of 'A'.*Did you mean 'a'"),
        ({"weights": {"a": np.nan}}, "weight of 'a' must be a finite number"),
        ({"weights": {"a": "1"}}, "weight of 'a' must be a finite number"),
        ({"weights": [0, 0]}, "Every weight"),
        ({"top": 0}, "top must be"),
        ({"top": 2.5}, "top must be"),
        ({"top": 41}, "only 40 candidates"),
        ({"among": ["a1", "a100"]}, "no breeding values: 'a100'"),
        ({"among": []}, "no ids"),
        ({"among": ["a1", None]}, "missing ids"),
        ({"among": DATA["x"] > 0}, "True and False"),
        ({"among": DATA}, "a column of ids"),
        ({"term": "units"}, "residual term"),
        ({"genotypes": DOSAGES}, "marker effects"),
        ({"draws": 0}, "draws must be"),
    ],
)
def test_bad_arguments_are_named(fit, options, message):
    with pytest.raises(PyglmmError, match=message):
        fit.selection(**{"weights": INDEX} | options)
