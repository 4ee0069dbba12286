"""`ou(animal)`, against dense covariance matrices that are made from the distances along the tree."""

import dendropy
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.monte_carlo import assert_estimate
from support.oracles import (
    assert_gradient,
    assert_mean,
    assert_posterior,
    grid,
    log_inverse_gamma,
    normal_prior,
    quick,
    sample,
)

import pyglmm
from pyglmm import PyglmmError
from pyglmm.compiled.random import Random
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import new_state
from pyglmm.model.build import build_model
from pyglmm.results.tables import covariance_values
from pyglmm.sampling.targets.collapsed import Collapsed
from pyglmm.sampling.targets.coordinates import Parameterisation, transform

# The first has three branches at its root, and a tip with no record. Both are 4 deep.
TREE = "((a:1,b:1):3,((c:0.5,d:0.5,e:0.5):2,f:2.5):1.5,((g:0.2,h:0.2):2.8,(i:1.2,j:1.2):1.8):1);"
OTHER = "(((a:2,c:2):1,(b:1,d:1):2):1,((e:1,f:1,g:1):0.5,(h:0.3,(i:0.1,j:0.1):0.2):1.2):2.5);"
RNG = np.random.default_rng(4)
ONCE = pd.DataFrame(RNG.normal(size=(9, 3)), columns=["y", "z", "x"]).assign(animal=list("ihgfedcba"))
ONCE["y"] += np.repeat([1.5, -1.0, 0.0], [3, 4, 2])
TWICE = pd.concat([ONCE, ONCE.assign(y=ONCE.y + RNG.normal(size=9), z=ONCE.x.mask(ONCE.index < 2))], ignore_index=True)


def correlations(alpha, data, tree=TREE, depth=4):
    read = dendropy.Tree.get(data=tree, schema="newick")
    distance, tips = read.phylogenetic_distance_matrix(), [read.taxon_namespace.get_taxon(a) for a in data.animal]
    return np.exp(-np.multiply.outer(alpha, [[distance(first, second) / depth for second in tips] for first in tips]))


def one_trait(v, data, **tree):
    return v["animal"] * correlations(v["animal.alpha"], data, **tree) + v.get("units", 0) * np.eye(len(data))


def two_traits(matrices):
    return lambda v, data: sum(np.kron(*pair) for pair in matrices(v, data)) + v["units:trait"] * np.eye(2 * len(data))


TWO = {"formula": "cbind(y, z) ~ x", "rcov": "units:trait"}
MODELS = {
    "a random term": (TWICE, {"random": "ou(animal)"}, one_trait),
    "in lme4's notation, for the tips alone": (TWICE, {"random": "(1 | ou(animal))", "nodes": "TIPS"}, one_trait),
    "the residual": (ONCE, {"rcov": "ou(animal)"}, one_trait),
    "unscaled": (TWICE, {"random": "ou(animal)", "scale": False}, lambda v, data: one_trait(v, data, depth=1)),
    "the second of two trees": (
        TWICE,
        {"random": "ou(animal)", "pedigree": [TREE, OTHER]},
        lambda v, data: one_trait(v, data, tree=OTHER),
    ),
    "us": (
        TWICE,
        TWO | {"random": "us(trait):ou(animal)"},
        two_traits(
            lambda v, data: [
                ([[v[f"trait{i}:trait{j}.animal"] for j in "yz"] for i in "yz"], correlations(v["animal.alpha"], data))
            ]
        ),
    ),
    "idh": (
        TWICE,
        TWO | {"random": "idh(trait):ou(animal)"},
        two_traits(
            lambda v, data: [
                (np.diag(unit) * v[f"trait{t}.animal"], correlations(v[f"trait{t}.animal.alpha"], data))
                for t, unit in zip("yz", np.eye(2), strict=True)
            ]
        ),
    ),
    "idv": (
        TWICE,
        TWO | {"random": "idv(trait):ou(animal)"},
        two_traits(lambda v, data: [(np.eye(2) * v["trait.animal"], correlations(v["trait.animal.alpha"], data))]),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_is_the_dense_one(name, rng):
    data, options, covariance = MODELS[name]
    model = build_model(
        **{"formula": "y ~ x", "data": data, "pedigree": TREE, "prior": {"B": normal_prior(2)}} | options
    )
    layout, names = Layout(model, model.variants - 1), [name for term in model.terms for name in term.entries]
    state, parameters = new_state(layout, Random.seeded(0)), Parameterisation.of(layout)
    collapsed = Collapsed.of(state, parameters, LatentGaussian(layout, "builtin"), gradients=True)
    y, X, target = (
        data[list(model.responses.trait.levels)].to_numpy().T.ravel(),
        model.fixed.design.toarray(),
        collapsed.target().target,
    )
    seen, gaps = ~np.isnan(y), []
    for position in rng.normal(size=(3, parameters.dimension)):
        found = target.log_density_at(position) - transform(collapsed.coordinates)
        v = dict(zip(names, covariance_values(model, state.covariances[None])[0], strict=True))
        V = (2 * X @ X.T + covariance(v, data))[np.ix_(seen, seen)]
        gaps.append(found - stats.multivariate_normal(cov=V).logpdf(y[seen]))
    assert np.ptp(gaps) < 1e-7
    assert_gradient(target, position, rng)


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_the_posterior_and_the_evidence_agree_with_quadrature(sampler):
    prior = {"B": normal_prior(1), "G": {"V": 1, "nu": 4}, "R": {"V": 0.5, "fix": 1}}
    fit = sample("y ~ ou(animal)", TWICE, sampler, 10_000, pedigree=TREE, prior=prior)

    def log_density(x):
        V = 2 + np.exp(x[0])[:, None, None] * correlations(np.exp(x[1]), TWICE) + 0.5 * np.eye(len(TWICE))
        log_prior = log_inverse_gamma(x[0], 1, 4) + np.log(4) + stats.norm(np.log(2), 2).logpdf(x[1])
        y = TWICE.y.to_numpy()
        return log_prior - (np.linalg.slogdet(2 * np.pi * V)[1] + np.linalg.solve(V, y) @ y) / 2

    nodes, weights = grid(log_density, [0, 0], points=41)
    assert_posterior(np.log(fit.VCV[["animal", "animal.alpha"]]).to_numpy().T, nodes, weights)
    volume = np.sqrt(np.linalg.det(np.cov(nodes, ddof=0))) / np.var(np.arange(41))  # of a cell of the even grid
    evidence = fit.log_evidence()
    assert_estimate(evidence, np.log(np.exp(log_density(nodes)).sum() * volume), evidence.mcse, "the evidence")


@pytest.mark.parametrize("place", ["random", "rcov"])
def test_simulated_species_have_the_correlations_of_their_distances(place):
    prior = {"B": {"mu": [0], "V": 1e-12}, "G" if place == "random" else "R": pyglmm.Fixed(2)}
    fit = quick("y ~ 1", ONCE, TREE, prior=prior, nitt=3100, **{place: "ou(animal)"})
    new = pd.DataFrame({"animal": list("ijac")})
    simulated = fit.simulate(3000, new, seed=1).to_numpy()
    expected = 2 * correlations(fit.VCV["animal.alpha"].to_numpy(), new).mean(axis=0)
    for j in (1, 2, 3):
        assert_mean(simulated[0] * simulated[j], expected[0, j], f"the covariance with species {j}")


def test_a_prediction_keeps_the_effect_of_a_species_that_has_no_record(tmp_path):
    quick("y ~ ou(animal)", TWICE, TREE, pr=True).save(tmp_path / "fit.nc")
    fit = pyglmm.load(tmp_path / "fit.nc")
    expected = fit.Sol["(Intercept)"] + fit.Sol["animal.j"]
    assert fit.predict(pd.DataFrame({"animal": ["j"]}), marginal=None)["fit"][0] == pytest.approx(expected.mean())
    np.testing.assert_allclose(
        fit.phylogenetic_signal().iloc[:, 0], fit.VCV["animal"] / fit.VCV[["animal", "units"]].sum(axis=1)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pedigree": None}, "needs a tree for 'animal'"),
        (
            {"pedigree": pd.DataFrame({"id": list("abcdefghi"), "dam": [None] * 8 + ["a"], "sire": None})},
            "needs a tree",
        ),
        ({"random": "ou(animal):x"}, "only factor"),
        ({"random": "ou(animal + x)"}, "takes the column"),
        ({"random": "ou(animal) + animal"}, "in the model twice"),
        ({"random": None, "rcov": "ou(animal)"}, "Each species can have one record"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(PyglmmError, match=message):
        quick(**{"formula": "y ~ 1", "data": TWICE, "pedigree": TREE, "random": "ou(animal)"} | options)
