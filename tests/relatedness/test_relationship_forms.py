"""Products with a relationship matrix in each of its forms, and that a dense one is inverted only on demand."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import block_diag, lapack
from support.oracles import quick, random_pedigree

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning, limits
from pyglmm.compiled.random import Random
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.model.build import build_model
from pyglmm.relatedness import forms, hard_calls, relationship
from pyglmm.relatedness.matrices import from_inverse

TREES = ["((A:1,B:1):3,((C:1,D:1):1,E:2):2);", "((E:3,(A:0.1,C:0.1,X:0.1):2.9):1,(B:1,D:1):3);"]
IDS = [f"a{i}" for i in range(40)]


def covariance_matrix(rng, rank=60):
    factor = rng.normal(size=(40, rank))
    return factor @ factor.T / rank


def pedigree(rng):
    return random_pedigree(rng, 40, founders=10)[0].sample(frac=1, random_state=1)


def grouped(rng):
    return pyglmm.inverse_a(pedigree(rng).fillna({"dam": "old", "sire": "new"}), groups=["old", "new"])


def dominance(rng):
    with warnings.catch_warnings(action="ignore", category=PyglmmWarning):
        return pyglmm.dominance(pedigree(rng), generations=1)


# How to make each, and whether it is dense and whether it is independent.
KINDS = {
    "pedigree": (lambda rng: pyglmm.inverse_a(pedigree(rng)), False, False),
    "some of a pedigree": (lambda rng: pyglmm.inverse_a(pedigree(rng), nodes=IDS[25:]), False, False),
    "genetic groups": (grouped, False, False),
    "dominance": (dominance, False, False),
    "trees": (lambda _: pyglmm.inverse_a(TREES), False, False),
    "matrix": (lambda rng: pyglmm.relationship(covariance_matrix(rng), IDS), True, False),
    "singular": (lambda rng: pyglmm.relationship(covariance_matrix(rng, 25), IDS), True, False),
    "families": (lambda _: pyglmm.relationship(np.kron(np.eye(20), [[1, 0.5], [0.5, 1]]), IDS), False, False),
    "identity": (lambda _: pyglmm.relationship(np.eye(40), IDS), False, True),
    "dense inverse": (lambda rng: (covariance_matrix(rng), IDS), True, False),
    "sparse inverse": (lambda rng: (pyglmm.inverse_a(pedigree(rng)).inverse, IDS), False, False),
    "inverse of the identity": (lambda _: (sparse.eye_array(40), IDS), False, True),
}


def records(ids, rng):
    return pd.DataFrame({"id": np.repeat(ids, 2), "half": ["a", "b"] * len(ids), "y": rng.normal(size=2 * len(ids))})


@pytest.mark.parametrize("random", ["id", "idv(half):id"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_components_products_are_those_of_its_inverted_precision(kind, random, rng):
    make, dense, independent = KINDS[kind]
    related = make(rng)
    data = records(IDS if isinstance(related, tuple) else list(related.ids[:40]), rng)
    component, residual = build_model("y ~ 0", data, random=random, ginverse={"id": related}).components
    assert (component.dense, component.independent) == (dense, independent)
    assert (residual.dense, residual.independent) == (False, True)
    for form, variant in [(residual, 0), *((component, variant) for variant in range(component.variants))]:
        root = form.root(variant).toarray()
        random = root.any(axis=1)  # all but the genetic groups
        assert (form.levels, form.rank) == (len(root), random.sum())
        np.testing.assert_allclose(form.precision(variant).toarray(), root.T @ root, atol=1e-9)
        a = np.zeros_like(root)
        a[np.ix_(random, random)] = np.linalg.inv((root.T @ root)[np.ix_(random, random)])
        mixed = sparse.random_array((7, form.levels), density=0.4, rng=rng)
        for weights in (mixed, sparse.eye_array(form.levels, format="csr")[::-2], sparse.csr_array((0, form.levels))):
            np.testing.assert_allclose(form.covariance(variant, weights), a @ weights.T, atol=1e-9)


@pytest.mark.parametrize("rank", [25, 60])
def test_a_matrix_comes_back_from_its_blocks_its_entries_and_its_factor(rank, rng, monkeypatch):
    monkeypatch.setattr(relationship, "_MOST_CELLS", 300)  # several batches
    a, every = covariance_matrix(rng, rank), np.arange(40)
    related, (rows, columns) = pyglmm.relationship(a, IDS), rng.integers(40, size=(2, 100))
    np.testing.assert_allclose(related.between(every[::3], every), a[::3], atol=1e-9)
    np.testing.assert_allclose(related.entries(rows, columns), a[rows, columns], atol=1e-9)
    factor = related.pass_down(np.eye(related.unknowns))
    np.testing.assert_allclose(factor @ factor.T, a, atol=1e-9)
    assert (pickle.loads(pickle.dumps(related)).root() != related.root()).nnz == 0


def test_the_unknowns_of_a_singular_matrix_are_the_ids_that_lapack_pivots_on(rng):
    """Saved fits hold the unknowns, so the choice must never change."""
    a = covariance_matrix(rng, 25)
    basis = lapack.dpstrf(a, lower=1, tol=1e-8 * a.max())[1][:25] - 1
    loadings = pyglmm.relationship(a, IDS).loadings.toarray()
    np.testing.assert_array_equal(loadings[basis], np.eye(25))
    np.testing.assert_allclose(loadings, a[:, basis] @ np.linalg.inv(a[np.ix_(basis, basis)]), atol=1e-8)


def test_two_forms_of_one_matrix_are_the_same(rng):
    related = pyglmm.inverse_a(pedigree(rng))
    a = np.linalg.inv(related.inverse.toarray())
    assert related.same_as(pyglmm.relationship(a, related.ids))
    assert not related.same_as(pyglmm.relationship(a + block_diag(1e-5, np.zeros((39, 39))), related.ids))
    assert not related.same_as(pyglmm.relationship(a, related.ids[::-1]))


@pytest.mark.parametrize("blend", [0, 0.01])
@pytest.mark.parametrize("imperfect", [0, 30, 200])
def test_genomic_relationships_from_hard_calls_gaps_and_dosages(imperfect, blend, rng, monkeypatch):
    monkeypatch.setattr(hard_calls, "_MARKERS", 150)
    counts = rng.binomial(2, rng.uniform(0.2, 0.95, 200), (141, 200)).astype(float)
    counts[3, 0:imperfect:2], counts[5, 1:imperfect:2] = np.nan, 0.37
    with warnings.catch_warnings(action="ignore", category=PyglmmWarning):
        related = pyglmm.genomic_relationship(pyglmm.read_genotypes(counts, range(141)), blend=blend)
    p, every = np.nanmean(counts, axis=0) / 2, np.arange(141)
    z = np.nan_to_num(counts - 2 * p)
    expected = (1 - blend) * z @ z.T / (2 * p @ (1 - p)) + blend * np.eye(141)
    np.testing.assert_allclose(related.between(every, every), expected, rtol=0, atol=1e-13 if blend else 1e-10)
    assert related.unknowns == (141 if blend else 140)
    np.testing.assert_array_equal(related.matrix, related.matrix.T)


def refuse(*_):
    raise AssertionError("the relationship was inverted")


def test_a_genomic_model_is_set_up_and_read_back_without_an_inverse(rng, monkeypatch, tmp_path):
    related = pyglmm.genomic_relationship(pyglmm.read_genotypes(rng.integers(3, size=(40, 90)), IDS))
    data = records(IDS[:30], rng)
    fit = quick("y ~ 1", data, random="id", ginverse={"id": related}, sampler="gibbs")
    monkeypatch.setattr(forms, "inverse_of_lower", refuse)
    fit.save(tmp_path / "fit.nc")
    for again in (pyglmm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(again.breeding_values(), fit.breeding_values())
        pd.testing.assert_frame_equal(again.predict(), fit.predict())
        np.testing.assert_array_equal(again.simulate(marginal="id", seed=1), fit.simulate(marginal="id", seed=1))
    monkeypatch.setattr(forms, "pivoted_cholesky", refuse)
    new_state(Layout(build_model("y ~ 1", data, random="id", ginverse={"id": related})), Random.seeded(1))


def test_only_a_sampler_that_builds_the_equations_needs_room_for_them(rng, monkeypatch):
    monkeypatch.setattr(limits, "memory_at_hand", lambda: 1e8)
    data = pd.DataFrame({"id": np.repeat(IDS, 60), "site": [f"s{i}" for i in range(60)] * 40, "y": rng.random(2400)})
    related = pyglmm.relationship(covariance_matrix(rng), IDS)
    layout = Layout(build_model("y ~ 1", data, random="us(site):id", ginverse={"id": related}))
    with pytest.raises(PyglmmError, match="2,401 equations of this model"):
        LatentGaussian(layout, "auto")


def typical(related):
    return related.typical_of(np.arange(5, len(related.ids)))


@pytest.mark.parametrize("count", [6, 100])
@pytest.mark.parametrize("inbred", [False, True])
def test_the_spread_of_a_kernel_is_that_of_its_markers_in_any_coding(rng, count, inbred):
    counts = rng.binomial(2 - inbred, rng.uniform(0.1, 0.9, count), (40, count)) * (1.0 + inbred)
    for markers in (counts, counts - 1, 2 - counts, counts - counts.mean(axis=0)):
        kernel = markers @ markers.T
        forms = [pyglmm.relationship(kernel, IDS)]
        if np.linalg.matrix_rank(kernel) == len(IDS):
            forms.append(from_inverse((np.linalg.inv(kernel), IDS), "ginverse"))
        for related in forms:
            assert typical(related).spread == pytest.approx(counts[5:].var(axis=0).sum())


def test_heritability_and_the_default_prior_are_the_same_for_any_coding_of_markers(rng):
    counts = rng.binomial(2, rng.uniform(0.1, 0.9, 60), (40, 60))
    data = pd.DataFrame({"id": IDS, "y": counts[:, :5].sum(axis=1) + rng.normal(size=40)})
    spread, priors = counts.var(axis=0).sum(), []
    for markers in (counts, counts - 1, counts - counts.mean(axis=0)):
        fit = quick("y ~ (1 | id)", data, ginverse={"id": pyglmm.relationship(markers @ markers.T, IDS)}, nitt=110)
        genetic = spread * fit.VCV["id"]
        np.testing.assert_allclose(fit.heritability()["y"], genetic / (genetic + fit.VCV["units"]))
        priors.append(fit._model.random[0].components[0].prior.describe())
    assert len(set(priors)) == 1


def test_a_pedigree_or_tree_given_as_a_matrix_keeps_its_base_population(rng):
    tips = pyglmm.inverse_a("(((A:1,B:1,C:1,D:1):1,(E:1,F:1,G:1):1):8,H:10);", nodes="TIPS")
    for related in (pyglmm.inverse_a(pedigree(rng)), tips):
        inverse = related.inverse.toarray()
        a = np.linalg.inv(inverse)
        clones = np.append(np.arange(len(a)), len(a) - 1)
        for form in (
            pyglmm.relationship(a, related.ids),
            pyglmm.relationship(a[np.ix_(clones, clones)], [*related.ids, "clone"]),
            from_inverse((inverse.round(8), related.ids), "ginverse"),
        ):
            assert typical(form).spread == pytest.approx(form.diagonal()[5:].mean())
        assert typical(related).spread == 1
