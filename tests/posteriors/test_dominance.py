"""Dominance relationships, and the samplers of Mathew et al. (2012)."""

import numpy as np
import pandas as pd
import pytest
from support.oracles import (
    assert_posterior,
    assert_same_mean,
    grid,
    log_inverse_gamma,
    normal_prior,
    sample,
    tabular_a,
)

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.relatedness import dominance as module

pytestmark = pytest.mark.filterwarnings("ignore:Dominance relationships assume no inbreeding")


def frame(dams, sires):
    ids = np.array([*(f"a{i}" for i in range(len(dams))), None])
    return pd.DataFrame({"id": ids[:-1], "dam": ids[dams], "sire": ids[sires]})


def defined(dams, sires):
    a = np.pad(tabular_a(dams, sires), (0, 1))
    d = (a[np.ix_(dams, dams)] * a[np.ix_(sires, sires)] + a[np.ix_(dams, sires)] * a[np.ix_(sires, dams)]) / 4
    np.fill_diagonal(d, 1)
    return d


def computed(dams, sires, **options):
    """The package's dominance matrix, read from public attributes, for the pedigree with its rows reversed."""
    related = pyglmm.dominance(frame(dams, sires)[::-1], **options)
    places = related.ids.get_indexer(frame(dams, sires)["id"])
    return np.linalg.inv(related.inverse.toarray())[np.ix_(places, places)]


def overlapping(rng, size, founders):
    """Draw parents with inbreeding, selfing, full sibs, reciprocal crosses and single unknown parents."""
    pairs = [(-1, -1)] * founders
    while len(pairs) < size:
        pair = rng.integers(-1, len(pairs), 2)
        pairs += [pair, pair[::-1]][: rng.integers(1, 3)]
    return np.array(pairs).T


# Two brothers marry two sisters, and so do their offspring's lines a generation later.
COUSINS = np.array([(-1, -1)] * 4 + [(0, 1), (0, 1), (2, 3), (2, 3), (4, 6), (4, 6), (5, 7), (7, 5), (4, 7)]).T


def test_full_sibs_and_double_first_cousins():
    d = computed(*COUSINS)
    np.testing.assert_allclose(d[8, [8, 9, 10, 11, 12, 4]], [1, 1 / 4, 1 / 16, 1 / 16, 1 / 8, 0], atol=1e-12)
    np.testing.assert_allclose(d, defined(*COUSINS), atol=1e-12)


@pytest.mark.parametrize("generations", [None, 50])
@pytest.mark.parametrize("seed", range(6))
def test_d_is_its_definition_on_tangled_pedigrees(seed, generations):
    parents = overlapping(np.random.default_rng(seed), 45, founders=10)
    np.testing.assert_allclose(computed(*parents, generations=generations), defined(*parents), atol=1e-9)


def test_generations_limit_the_ties():
    full_sibs = np.where(defined(*COUSINS) >= 1 / 4, defined(*COUSINS), 0)
    np.testing.assert_allclose(computed(*COUSINS, generations=0), full_sibs, atol=1e-12)
    np.testing.assert_allclose(computed(*COUSINS, generations=1), defined(*COUSINS), atol=1e-12)


def test_only_ancestors_that_tie_families_are_kept():
    line = np.array([(-1, -1)] * 8 + [(0, 1), (2, 3), (4, 5), (6, 7), (8, 9), (10, 11), (12, 13)]).T
    assert len(pyglmm.dominance(frame(*line), generations=9).ids) == 15 + 7


def test_a_deep_pedigree_stays_sparse_and_says_what_was_left_out(monkeypatch):
    monkeypatch.setattr(module, "_MOST_DIRECT", 10)
    monkeypatch.setattr(module, "_PAIRS_PER_FAMILY", 8)
    pedigree = pyglmm.datasets.herd()[1]
    with pytest.warns(PyglmmWarning) as caught:
        related = pyglmm.dominance(pedigree)
    assert "animals here are inbred" in str(caught[0].message)
    assert "behind the parents, and older ones left out" in str(caught[1].message)
    assert related.inverse.nnz < 100 * len(pedigree)


def test_pedigrees_that_have_no_dominance_matrix():
    with pytest.raises(PyglmmError, match="two known parents"):
        pyglmm.dominance(frame([-1, 0], [-1, -1]))
    with pytest.raises(PyglmmError, match="'a2', 'a3' are too inbred"):
        pyglmm.dominance(frame([-1, 0, 1, 2], [-1, 0, 1, 2]))


@pytest.fixture(scope="module")
def small():
    """A small pedigree with records, and the posterior of the three log variances by quadrature."""
    rng = np.random.default_rng(3)
    dams, sires = np.hstack([COUSINS, np.tile(COUSINS[:, 8:], 3)])
    matrices = np.array([tabular_a(dams, sires), defined(dams, sires), np.eye(len(dams))])
    y = np.linalg.cholesky(matrices.sum(axis=0)) @ rng.normal(size=len(dams))
    y[5] = np.nan
    seen = ~np.isnan(y)

    def log_density(x):
        covariance = np.tensordot(np.exp(x.T), matrices[:, seen][:, :, seen], 1) + 2
        likelihood = np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, y[seen]) @ y[seen]
        return log_inverse_gamma(x, 1, 4).sum(axis=0) - likelihood / 2

    pedigree = frame(dams, sires)
    return pedigree.assign(animal=pedigree["id"], dom=pedigree["id"], y=y), grid(log_density, np.zeros(3), points=19)


def fit_small(data, sampler, **options):
    vague, pedigree = pyglmm.InverseWishart(1, 4), data[["id", "dam", "sire"]]
    options |= {
        "ginverse": {"dom": pyglmm.dominance(pedigree)},
        "prior": {"B": normal_prior(1), "G": vague, "R": vague},
    }
    return sample("y ~ 1", data, sampler, 80_000, pedigree=pedigree, random="animal + dom", **options)


@pytest.mark.parametrize(
    ("sampler", "burnin"), [("auto", 1000), ("gibbs", 1000), ("hybrid", 1000), ("adaptive", 5000), ("adaptive", 0)]
)
def test_samplers_agree_with_quadrature(small, sampler, burnin):
    fit = fit_small(small[0], sampler, burnin=burnin)
    assert_posterior(np.log(fit.VCV.to_numpy().T), *small[1])


def test_the_adapted_phase_draws_the_effects_and_accepts_as_theory_says(small):
    adaptive, gibbs = (fit_small(small[0], sampler, pr=True) for sampler in ("adaptive", "gibbs"))
    for name in ("animal.a8", "dom.a8"):
        assert_same_mean(adaptive.Sol[name], gibbs.Sol[name], name)
    stayed = (adaptive.VCV["units"].diff() == 0).mean() ** 0.5  # every other iteration is stored
    assert 0.2 < 1 - stayed < 0.45


def test_the_hybrid_sampler_fits_other_families():
    data = pyglmm.datasets.cross_fostering()[0][:120]
    hybrid, auto = (
        sample("cbind(ticks, fledged) ~ trait - 1", data, sampler, 30_000, family=["poisson", "threshold"]).Sol
        for sampler in ("hybrid", "auto")
    )
    for name in auto:
        assert_same_mean(hybrid[name], auto[name], name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "adaptive", "family": "poisson"}, "not Gaussian. These can: 'auto', .*'gibbs', 'hybrid'.$"),
        ({"sampler": "adaptive", "solver": "pcg"}, 'solver="pcg". These can'),
        ({"sampler": "nx"}, "any family but hetgaussian. These can: 'auto', .*'gibbs', 'hybrid', 'adaptive'.$"),
        (
            {"sampler": "gibbs", "family": "hetgaussian"},
            "These can: 'auto', 'marginal', 'non-centred', 'lh', 'nx', 'nxlh'.$",
        ),
    ],
)
def test_a_sampler_that_cannot_fit_the_model_names_those_that_can(options, message):
    formula = "ticks ~ trait" if options.get("family") == "hetgaussian" else "ticks ~ 1"
    with pytest.raises(PyglmmError, match=message):
        pyglmm.fit(formula, pyglmm.datasets.cross_fostering()[0], random="dam", **options)
