import dendropy
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.oracles import random_pedigree

from pyglmm import PyglmmError, PyglmmWarning, inverse_a
from pyglmm.relatedness.matrices import from_inverse


def covariance(relationship, ids):
    places = relationship.ids.get_indexer(ids)
    return np.linalg.inv(relationship.inverse.toarray())[np.ix_(places, places)]


@pytest.mark.parametrize("seed", range(12))
def test_pedigrees_in_any_order_agree_with_the_tabular_method(seed):
    rng = np.random.default_rng(seed)
    pedigree, a = random_pedigree(rng, 10 + 10 * seed)
    shuffled = pedigree.sample(frac=1, random_state=seed)
    found = inverse_a(shuffled[["sire", "id", "dam"]])
    assert found.ids.tolist() == shuffled["id"].tolist()
    np.testing.assert_allclose(covariance(found, pedigree["id"]), a, atol=1e-9)
    np.testing.assert_allclose(found.inbreeding[pedigree["id"]], np.diag(a) - 1, atol=1e-12)


def test_selfing():
    line = pd.DataFrame({"id": [1, 2, 3], "dam": [0, 1, 2], "sire": [0, 1, 2]})
    assert inverse_a(line).inbreeding.tolist() == [0, 0.5, 0.75]


def test_a_subset_keeps_its_relationships(rng):
    pedigree, a = random_pedigree(rng, 30)
    found = inverse_a(pedigree, nodes=["a20", "a7", "a29"])
    np.testing.assert_allclose(np.linalg.inv(found.inverse.toarray()), a[np.ix_([20, 7, 29], [20, 7, 29])], atol=1e-10)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", "c", None), ("b", "a", None), ("c", "b", None), ("d", "c", None)], "loop.*a → c → b → a"),
        ([("a", None, None), ("b", "a", "b")], "loop.*b → b"),
        ([("a", None, None), ("b", "a", None), ("b", None, "a")], "different parents for 'b'"),
        ([("a", None, None), (None, "a", None)], "no id in row 2"),
        ([("a", None, None), ("b", None, None)], "No animal.*known parent"),
    ],
)
def test_bad_pedigrees(rows, message):
    with pytest.raises(PyglmmError, match=message):
        inverse_a(pd.DataFrame(rows, columns=["id", "dam", "sire"]))


NEWICK = "((A:1,B:1)95:3,(C:2,D:2,E:2)inner:2,F:4):7;"
SHARED = np.array(
    [
        [4, 3, 0, 0, 0, 0],
        [3, 4, 0, 0, 0, 0],
        [0, 0, 4, 2, 2, 0],
        [0, 0, 2, 4, 2, 0],
        [0, 0, 2, 2, 4, 0],
        [0, 0, 0, 0, 0, 4],
    ]
)


def test_a_tree_gives_shared_path_lengths():
    found = inverse_a(NEWICK)
    assert found.ids.tolist() == ["Node2", "inner", "F", "A", "B", "C", "D", "E"]
    np.testing.assert_allclose(covariance(found, list("ABCDEF")), SHARED / 4, atol=1e-12)
    np.testing.assert_allclose(covariance(inverse_a(NEWICK, scale=False), list("ABCDEF")), SHARED, atol=1e-12)
    tips = inverse_a(dendropy.Tree.get(data=NEWICK, schema="newick"), nodes="TIPS")
    assert len(tips.ids) == 6
    np.testing.assert_allclose(covariance(tips, list("ABCDEF")), SHARED / 4, atol=1e-12)


def test_an_internal_branch_of_no_length_is_a_polytomy():
    resolved = inverse_a("((A:1,B:1):3,((C:2,D:2):0,E:2):2,F:4);", scale=False)
    np.testing.assert_allclose(covariance(resolved, list("ABCDEF")), SHARED, atol=1e-12)


def test_a_tree_without_lengths_gets_grafens():
    with pytest.warns(PyglmmWarning, match="Grafen"):
        found = inverse_a("((A,B),C);")
    np.testing.assert_allclose(covariance(found, list("ABC")), [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("newick", "message"),
    [
        ("((A:1,B:2):1,C:2);", "not ultrametric.*scale=False"),
        ("((A:-1,B):1,C:1);", "above 'A', 'B'"),
        ("((A:1,B:1:1);", "Cannot read"),
    ],
)
def test_bad_trees(newick, message):
    with pytest.raises(PyglmmError, match=message):
        inverse_a(newick)


@pytest.mark.parametrize("size", [6, 80])
def test_a_users_inverse_dense_or_sparse(rng, size):
    pedigree, a = random_pedigree(rng, size)
    inverse, ids = np.linalg.inv(a).round(12), pedigree["id"].tolist()
    frame = pd.DataFrame(inverse, ids, ids).iloc[:, ::-1]
    for source in (frame, (sparse.csr_array(inverse), ids)):
        found = from_inverse(source, "ginverse")
        np.testing.assert_allclose(found.inverse.toarray(), inverse, atol=1e-10)
        assert 1 <= round(found.variance, 9) <= a.max()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.eye(2), "must be the result of inverse_a"),
        ((np.eye(2), ["a"]), "2 × 2 but has 1 ids"),
        ((np.eye(2), [1, "1"]), "repeated"),
        ((np.tril(np.ones((2, 2))), "ab"), "symmetric"),
        ((np.array([[1, 2], [2, 1]]), "ab"), "not positive definite"),
        ((sparse.diags_array([1.0] * 9 + [-1.0]), range(10)), "not positive definite"),
    ],
)
def test_bad_inverses(source, message):
    with pytest.raises(PyglmmError, match=message):
        from_inverse(source, "ginverse")


def test_inbreeding_is_the_same_when_it_is_traced_in_many_slices(rng, monkeypatch):
    monkeypatch.setattr("pyglmm.relatedness.pedigree._VISITS_PER_SLICE", 5)
    pedigree, a = random_pedigree(rng, 150)
    found = inverse_a(pedigree.sample(frac=1, random_state=1)).inbreeding
    np.testing.assert_allclose(found[pedigree["id"]], np.diag(a) - 1, atol=1e-14)
