"""Users' matrices, genetic groups and several trees, in fits; and the tools for pedigrees."""

import numpy as np
import pandas as pd
import pytest
from support.monte_carlo import assert_estimate, assert_within
from support.oracles import (
    assert_mean,
    assert_posterior,
    both_samplers,
    grid,
    log_inverse_gamma,
    random_pedigree,
    sample,
)

import pyglmm
from pyglmm import PyglmmError

PRIOR = {"G": [{"V": 0.5, "nu": 5}], "R": pyglmm.Fixed(0.5)}


class Exact:
    """y = Xβ + u + e, with β flat, u ~ N(0, v A) and the residual variance of `PRIOR`."""

    def __init__(self, y, X, A):
        self.y, self.X, self.A = np.asarray(y), X, A
        self.nodes, self.weights = grid(self.log_density, [0], points=41)

    def solve(self, x):
        inverse = np.linalg.inv(np.exp(x[0])[:, None, None] * self.A + 0.5 * np.eye(len(self.y)))
        information = self.X.T @ inverse @ self.X
        beta = np.linalg.solve(information, (self.X.T @ inverse @ self.y)[:, :, None])[:, :, 0]
        return inverse, information, beta, (inverse @ (self.y - beta @ self.X.T)[:, :, None])[:, :, 0]

    def log_density(self, x):
        inverse, information, _, weighted = self.solve(x)
        likelihood = (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1] - weighted @ self.y) / 2
        return likelihood + log_inverse_gamma(x[0], 0.5, 5)

    def means(self):
        """Return the posterior means of β and of u."""
        _, _, beta, weighted = self.solve(self.nodes)
        return self.weights @ beta, self.weights * np.exp(self.nodes[0]) @ weighted @ self.A


@both_samplers
@pytest.mark.parametrize("markers", [4, 40])
def test_a_covariance_matrix_as_it_is(markers, sampler, rng):
    genotypes = rng.integers(3, size=(14, markers)) - 1.0
    genotypes[13] = genotypes[2] if markers == 4 else genotypes[13]  # a clone
    A, ids = genotypes @ genotypes.T / markers, [f"line{i}" for i in range(14)]
    related = pyglmm.relationship(pd.DataFrame(A, ids, ids))
    data = pd.DataFrame({"y": genotypes[:, 0] + rng.normal(size=14), "id": ids})
    fit = sample("y ~ 1", data, sampler, 23_000, random="id", ginverse={"id": related}, prior=PRIOR, pr=True)
    exact = Exact(data.y, np.ones((14, 1)), A)
    assert_posterior([np.log(fit.VCV["id"])], exact.nodes, exact.weights)
    for name, mean in zip(ids, exact.means()[1], strict=True):
        assert_mean(fit.Sol[f"id.{name}"], mean, name)
    assert_within(fit.breeding_values()["sd"].to_numpy() / fit.Sol.iloc[:, 1:].std(), 1, 0.03, "standard deviations")
    if markers == 4:
        np.testing.assert_allclose(fit.Sol["id.line2"], fit.Sol["id.line13"], atol=1e-9)
        with pytest.raises(PyglmmError, match="singular"):
            _ = related.inverse
    else:
        np.testing.assert_allclose(related.inverse @ A, np.eye(14), atol=1e-9)


def test_a_matrix_that_is_no_covariance_is_refused():
    with pytest.raises(PyglmmError, match="negative eigenvalue"):
        pyglmm.relationship([[1, 2], [2, 1]], ids="ab")


@both_samplers
def test_genetic_groups_are_fixed_effects_inside_the_breeding_values(sampler, rng):
    pedigree, A = random_pedigree(rng, 24, founders=8)
    labels = ["old", "new", "imported"]
    for parent in ("dam", "sire"):
        pedigree[parent] = pedigree[parent].fillna(pd.Series(rng.choice(labels, 24)))
    shares = dict(zip(labels, np.eye(3), strict=True))
    for animal, dam, sire in pedigree.itertuples(index=False):
        shares[animal] = (shares[dam] + shares[sire]) / 2
    Q = np.array([shares[animal] for animal in pedigree["id"]])
    data = pd.DataFrame({"y": Q @ [0, 2, -1] + rng.normal(size=24), "animal": pedigree["id"]})
    related = pyglmm.inverse_a(pedigree, groups=labels)
    fit = sample("y ~ 1", data, sampler, 23_000, pedigree=related, random="animal", prior=PRIOR, pr=True)
    exact = Exact(data.y, np.column_stack([np.ones(24), Q[:, 1:]]), A)
    beta, u = exact.means()
    assert_posterior([np.log(fit.VCV["animal"])], exact.nodes, exact.weights)
    assert_mean(fit.Sol["animal.new"], beta[1], "a group")
    assert_mean(fit.Sol["animal.a20"], u[20] + Q[20, 1:] @ beta[1:], "a breeding value")
    with pytest.raises(PyglmmError, match=r"groups 'new'.*confounded"):
        sample("y ~ share", data.assign(share=Q[:, 1]), sampler, pedigree=related, random="animal")


TREES = ["((A:1,B:1):3,((C:1,D:1):1,E:2):2);", "((E:3,(A:0.1,C:0.1,X:0.1):2.9):1,(B:1,D:1):3);"]


@both_samplers
def test_several_trees_are_pooled_with_equal_weights(sampler, tmp_path):
    (tmp_path / "trees.nwk").write_text("\n".join(TREES))
    data = pd.DataFrame({"y": [2.1, 1.7, -1.5, -0.9, 0.2, 1.4, 2.2, -1.1, -1.8, 0], "animal": list("ABCDE") * 2})
    fit = pyglmm.fit(
        "y ~ 1",
        data,
        tmp_path / "trees.nwk",
        random="animal",
        prior=PRIOR,
        sampler=sampler,
        chains=3,
        target_ess=8000,
        seed=1,
        pr=True,
        verbose=False,
    )
    assert fit.breeding_values().index.sort_values().tolist() == list("ABCDE")
    assert "from 4 chains" in str(fit.summary())
    assert fit.summary().random["R-hat"].item() < 1.01
    for chain in range(4):
        related = pyglmm.inverse_a(TREES[chain % 2], nodes=list("ABCDE"))
        exact = Exact(data.y, np.ones((10, 1)), np.tile(np.linalg.inv(related.inverse.toarray()), (2, 2)))
        assert_posterior([np.log(fit.VCV.loc[chain, "animal"])], exact.nodes, exact.weights)
        assert_mean(fit.Sol.loc[chain, "animal.C"], exact.means()[1][2], "a species")


@pytest.mark.parametrize("make_base", [False, True])
def test_pruning_keeps_relationships(make_base, rng):
    pedigree, A = random_pedigree(rng, 80, founders=16, unknown=0.1)
    keep = [79, 70, 55, 54]
    pruned = pyglmm.prune_ped(pedigree, [f"a{i}" for i in keep], make_base)
    found = pyglmm.inverse_a(pruned, nodes=[f"a{i}" for i in keep])
    np.testing.assert_allclose(np.linalg.inv(found.inverse.toarray()), A[np.ix_(keep, keep)], atol=1e-10)
    links = pruned[["dam", "sire"]].stack().value_counts().reindex(pruned["id"], fill_value=0).to_numpy()
    links = (links + pruned[["dam", "sire"]].notna().sum(axis=1))[~pruned["id"].isin(found.ids)]
    assert links.min() == (2 if make_base else 1)


def test_simulated_breeding_values_have_covariance_g_times_a(rng):
    family, A = random_pedigree(rng, 6, founders=2)
    copies, G = 5000, np.array([[1, 0.5], [0.5, 2]])
    many = [
        [name if pd.isna(name) else f"{name}_{copy}" for name in row]
        for copy in range(copies)
        for row in family.to_numpy()
    ]
    pedigree = pd.DataFrame(many, columns=family.columns)
    values = pyglmm.rbv(pedigree[::-1], G, seed=1).loc[pedigree["id"]].to_numpy().reshape(copies, 12)
    expected = np.kron(A, G)
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / copies)
    assert_estimate(values.T @ values / copies, expected, error, "covariances")


def test_simulated_values_follow_groups_and_trees():
    pedigree = pd.DataFrame({"id": list("abc"), "dam": [None, None, "a"], "sire": None})
    values = pyglmm.rbv(pedigree, 1e-12, ggroups=list("xyy"), gmeans={"x": 4, "y": 10}, seed=1)
    np.testing.assert_allclose(values[0], [4, 10, 7], atol=1e-4)
    tips = pyglmm.rbv("((A:1e-10,B:1e-10):1,C:1);", 1, nodes="TIPS", seed=1)[0]
    assert abs(tips["A"] - tips["B"]) < 1e-4 < abs(tips["A"] - tips["C"])
