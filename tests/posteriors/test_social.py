"""Direct and social effects, and sires with maternal grandsires, against the dense covariance of the records."""

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_estimate
from support.oracles import pinned, quick, random_pedigree

import pyglmm
from pyglmm import Fixed, PyglmmError, PyglmmWarning

RNG = np.random.default_rng(5)
PEDIGREE, A = random_pedigree(RNG, 40, founders=10)
PENS = RNG.permutation(np.repeat(np.arange(9), [4, 4, 4, 4, 4, 4, 3, 2, 1]))
DIRECT = np.eye(40)[10:]
SOCIAL = (PENS[:, None] == PENS) @ DIRECT - DIRECT
TERM, G = "str(animal + mm(mate1 + mate2 + mate3))", np.array([[2.0, -0.3], [-0.3, 0.5]])
MATES = pd.DataFrame([dict(zip(["mate1", "mate2", "mate3"], PEDIGREE["id"][row > 0], strict=False)) for row in SOCIAL])
DATA = MATES.assign(animal=PEDIGREE["id"][10:].to_numpy(), y=RNG.normal(size=30), z=RNG.normal(size=30))
DATA["size"] = np.bincount(PENS)[PENS]
DESIGN = np.hstack([DIRECT, SOCIAL])
BRIEF = {"nitt": 20, "burnin": 0}


def assert_blup(mean, design, prior, y, draws):
    """Hold the means of independent draws against the BLUPs of a model with no mean and a residual variance of 1."""
    covariance = np.linalg.inv(design.T @ design + np.linalg.inv(prior))
    assert_estimate(mean, covariance @ design.T @ y, np.sqrt(np.diag(covariance) / draws), "effects")


@pytest.fixture(scope="module")
def fit():
    prior = {"B": pinned([0]), "G": Fixed(G), "R": Fixed(1)}
    return quick("y ~ 1", DATA, PEDIGREE, random=TERM, prior=prior, nitt=4100)


def test_the_effects_of_unequal_groups_are_blups(fit):
    social = "mate1+mate2+mate3"
    assert list(fit.VCV) == ["animal.animal", f"{social}.animal", f"animal.{social}", f"{social}.{social}", "units"]
    means = np.concatenate([fit.breeding_values(name)["mean"] for name in ("animal", "mate1")])
    assert_blup(means, DESIGN, np.kron(G, A), DATA["y"], 4000)
    for name in ("mate3", "mate1 + mate2 + mate3", "mm(mate1 + mate2 + mate3)"):
        pd.testing.assert_frame_equal(fit.breeding_values(name), fit.breeding_values()[social])
    total = fit.selection({"animal": 1, social: 3})["mean"][PEDIGREE["id"]]
    np.testing.assert_allclose(total, means[:40] + 3 * means[40:])


def test_the_total_heritable_variance_is_bijmas(fit):
    mates = np.arange(4)
    by_size = fit.total_heritability(by="size").mean()
    np.testing.assert_allclose(by_size["variance"], G[0, 0] + 2 * mates * G[0, 1] + mates**2 * G[1, 1])
    base = A - np.diag(np.diag(A) - 1)  # inbreeding does not count in a share of variance
    phenotypic = np.diag(DESIGN @ np.kron(G, base) @ DESIGN.T).mean() + 1
    weights = np.array([1, SOCIAL.sum(axis=1).mean()])
    np.testing.assert_allclose(fit.total_heritability()["T2"], weights @ G @ weights / phenotypic)
    np.testing.assert_allclose(fit.heritability(), G[0, 0] / phenotypic)


def test_one_factor_has_a_share_on_the_observed_scale(fit):
    """For a Gaussian trait it is the latent share, but that inbreeding counts."""
    phenotypic = np.diag(DESIGN @ np.kron(G, A) @ DESIGN.T).mean() + 1
    brief = quick("y ~ 1", DATA, PEDIGREE, random=TERM, prior=fit._model.specification.prior, **BRIEF)
    for name, design, variance in (("animal", DIRECT, G[0, 0]), ("mate1", SOCIAL, G[1, 1])):
        expected = variance * np.diag(design @ A @ design.T).mean() / phenotypic
        np.testing.assert_allclose(brief.heritability(name, scale="observed"), expected, rtol=1e-5)


def test_a_saved_fit_predicts_new_groups(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = pyglmm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.total_heritability(), fit.total_heritability())
    regrouped = pd.DataFrame({"animal": ["a1", "a30"], "mate1": ["a30", "a1"], "mate2": ["a2", None], "mate3": None})
    draws = again.predict(regrouped, marginal=None, draws=True)
    direct, social = (fit.breeding_values(name)["mean"] for name in ("animal", "mate1"))
    expected = [direct["a1"] + social["a30"] + social["a2"], direct["a30"] + social["a1"]]
    assert_estimate(draws.mean(), expected, draws.std() / np.sqrt(len(draws)), "predictions")


def test_two_traits_have_a_matrix_of_four_effects():
    root = np.random.default_rng(1).normal(size=(4, 6))
    matrix, weights = root @ root.T, np.array([1, SOCIAL.sum(axis=1).mean()])
    prior = {"G": Fixed(matrix), "R": Fixed(np.eye(2))}
    fit = quick("cbind(y, z) ~ trait - 1", DATA, PEDIGREE, random=f"us(trait):{TERM}", prior=prior, **BRIEF)
    np.testing.assert_array_equal(fit.Z.toarray(), np.kron(np.eye(2), DESIGN))
    np.testing.assert_allclose(fit.total_heritability()["z", "variance"], weights @ matrix[2:, 2:] @ weights)
    assert list(fit.breeding_values("mate1").columns.unique(0)) == ["y", "z"]


def test_a_mate_coded_zero_is_none_and_an_animal_among_its_mates_draws_a_warning():
    prior = {"G": Fixed(G), "R": Fixed(1)}
    fit = quick("y ~ 1", DATA.fillna("0"), PEDIGREE, random=TERM, prior=prior, **BRIEF)
    np.testing.assert_array_equal(fit.Z.toarray(), DESIGN)
    with pytest.warns(PyglmmWarning, match="animal is among its own mates"):
        quick("y ~ 1", DATA.assign(mate3=DATA["animal"]), PEDIGREE, random=TERM, prior=prior, **BRIEF)


@pytest.mark.parametrize("term", ["mm(sire + 0.5 * mgs)", "mm(sire + mgs * 0.5)", "mm(sire + mgs / 2)"])
def test_a_record_has_its_sire_and_half_of_its_maternal_grandsire(term, rng):
    bulls = pd.DataFrame({"id": list("abcde"), "sire": [None, None, *"abc"], "mgs": [None, None, *"bcb"]})
    sires, grandsires = rng.integers(5, size=30), rng.integers(6, size=30)
    names = np.array(list("abcde0"))
    data = pd.DataFrame({"sire": names[sires], "mgs": names[grandsires], "y": rng.normal(size=30)})
    ginverse, prior = {"sire": pyglmm.inverse_a(bulls)}, {"G": Fixed(1), "R": Fixed(1)}
    fit = quick("y ~ 1", data, random=term, ginverse=ginverse, prior=prior, **BRIEF)
    np.testing.assert_array_equal(fit.Z.toarray(), np.eye(5)[sires] + np.eye(6, 5)[grandsires] / 2)
    assert list(fit.breeding_values().index) == list("abcde")
    with pytest.raises(PyglmmError, match="needs a term such as str"):
        fit.total_heritability()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("mm(animal + size * mate1)", "with a positive number"),
        ("mm(animal + mate1 / 0)", "with a positive number"),
        ("mm(animal + str(mate1 + mate2))", "with a positive number"),
        ("str(animal + 0.5 * mate1)", "may be an mm"),
        ("str(animal + mm(mate1))", "two or more columns"),
        ("str(animal - mm(mate1 + mate2))", "Only mm"),
    ],
)
def test_other_ways_of_joining_are_refused(term, message):
    with pytest.raises(PyglmmError, match=message):
        quick("y ~ 1", DATA, PEDIGREE, random=term)
