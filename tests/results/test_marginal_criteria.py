"""The marginal DIC, the evidence, leave-one-out and the DIC's integrated mean, against dense algebra and quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import structure_cases
from support.family_cases import CASES, DISPERSED
from support.monte_carlo import assert_estimate, assert_within
from support.oracles import (
    normal_nodes,
    normal_prior,
    pinned,
    prior_draws,
    quick,
    random_pedigree,
)
from support.seeds import monte_carlo_rng
from support.structure_cases import STRUCTURES, V3, repeated

import pyglmm
from pyglmm import Fixed, HalfT, PyglmmError, PyglmmWarning
from pyglmm.results.comparison.marginal import correction, dic, evidence, loo

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot identify")
CHICKS = pyglmm.datasets.cross_fostering()[0]
BRIEF = {"nitt": 100, "burnin": 0, "sampler": "gibbs"}


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    for module, name, count in (evidence, "_MOST", 500), (dic, "_MOST", 1000), (loo, "_MOST", 1000):
        monkeypatch.setattr(module, name, count)
    monkeypatch.setattr(correction, "_MOST_DRAWS", 100)


def assert_near(estimate, exact, error=0.0, most=0.3):
    """Hold an `Estimate` against its exact value by the error that it reports, which must be at most `most`."""
    assert_within(estimate.mcse, 0, most, "reported error")
    assert_estimate(estimate, exact, estimate.mcse + 2e-7, "estimate", expected_error=error)  # allow for rounding


def left_out(y, covariance):
    """Each element's log density given the others, for each of some covariance matrices."""
    precision = np.linalg.inv(covariance)
    diagonal = np.diagonal(precision, axis1=-2, axis2=-1)
    return stats.norm.logpdf(precision @ y / diagonal, 0, diagonal**-0.5)


class AnimalModel:
    """One record for each of 40 animals, with its posterior on a grid of the two standard deviations."""

    def __init__(self):
        rng = np.random.default_rng(3)
        self.pedigree, A = random_pedigree(rng, 40)
        X = np.column_stack([np.ones(40), rng.normal(size=40)])
        y = X @ [1, 0.5] + rng.multivariate_normal(np.zeros(40), A + 0.5 * np.eye(40))
        self.data = pd.DataFrame({"animal": self.pedigree["id"], "x": X[:, 1], "y": y})
        self.prior = {"B": {"mu": [0.5, 0], "V": [4, 1]}, "G": [HalfT(1, 3)], "R": HalfT(1, 3)}
        log_sds = np.array(np.meshgrid(*[np.arange(-9, 1.5, 0.25)] * 2)).reshape(2, -1).T
        self.variances, self.A, self.X, self.y, self.gap = np.exp(2 * log_sds), A, X, y, y - 0.5
        self.V = self.variances[:, 0, None, None] * A + self.variances[:, 1, None, None] * np.eye(40)
        self.whole = self.V + X @ np.diag([4, 1]) @ X.T
        self.Q = np.linalg.inv(self.whole)
        log_prior = (np.log(2 * 0.25) + stats.t.logpdf(np.exp(log_sds), 3) + log_sds).sum(axis=1)
        terms = log_prior - (np.linalg.slogdet(2 * np.pi * self.whole)[1] + self.Q @ self.gap @ self.gap) / 2
        self.log_evidence, self.log_weights = special.logsumexp(terms), special.log_softmax(terms)
        self.weights = np.exp(self.log_weights)

    def fit(self, **options):
        return quick("y ~ x", self.data, self.pedigree, random="animal", prior=self.prior, **options)

    def dic(self, noise, at_means):
        """The DIC of a deviance whose residuals have these covariances, and at the posterior means the last one."""
        residuals = noise @ self.Q @ self.gap
        second = noise - noise @ self.Q @ noise + residuals[:, :, None] * residuals[:, None]
        deviance = np.linalg.slogdet(2 * np.pi * noise)[1] + (np.linalg.inv(noise) * second).sum(axis=(1, 2))
        return 2 * self.weights @ deviance + 2 * stats.multivariate_normal(cov=at_means).logpdf(
            self.weights @ residuals
        )


@pytest.fixture(scope="module")
def animals():
    return AnimalModel()


@pytest.mark.parametrize("options", [{"nitt": 4500, "burnin": 500}, {"nitt": 60_000, "thin": 15, "sampler": "gibbs"}])
def test_an_animal_model_against_a_grid(animals, options, tmp_path, monkeypatch):
    monkeypatch.setattr(dic, "_MOST", 4000)
    animals.fit(**options).save(tmp_path / "fit.nc")
    fit = pyglmm.load(tmp_path / "fit.nc")
    assert_near(fit.log_evidence(), animals.log_evidence, most=0.1)
    assert_near(fit.marginal_DIC, animals.dic(animals.V, np.tensordot(animals.weights, animals.V, 1)))
    exact = -special.logsumexp(animals.log_weights[:, None] - left_out(animals.gap, animals.whole), axis=0)
    found = fit.loo()
    assert_within(found.elpd, exact.sum(), 0.4, "elpd")
    assert_within(found.pointwise["elpd"], exact, 0.1, "pointwise elpd")


def test_a_noisy_dic_is_integrated_over_the_variances(animals):
    fit, R = animals.fit(nitt=1100, burnin=500), animals.variances[:, 1, None, None] * np.eye(40)
    error = pyglmm.compare({"only": fit})["mcse"].item()
    assert_within(error, 0, fit.Deviance.std() / np.sqrt(len(fit.Deviance)), "reported error")
    assert_estimate(fit.DIC, animals.dic(R, np.tensordot(animals.weights, R, 1)), error, "DIC")


def two_traits(data, relationship, G, R, **options):
    """A fit with known variances, and for its observed records their row, design and covariance given β."""
    data = data.assign(x=np.sin(range(len(data))))
    data.loc[:3, "a"] = data.loc[2:6, "b"] = np.nan
    prior = {"B": normal_prior(4), "G": [Fixed(G)], "R": Fixed(R)}
    fit = quick("cbind(a, b) ~ trait - 1 + trait:x + us(trait):animal", data, prior=prior, **BRIEF | options)
    y, size = np.concatenate([data["a"], data["b"]]), len(data)
    X = np.hstack([np.kron(np.eye(2), column[:, None]) for column in (np.ones(size), data["x"].to_numpy())])
    V, seen = np.kron(G, relationship) + np.kron(R, np.eye(size) / options.get("weights", 1)), ~np.isnan(y)
    if "mev" in options:
        V += np.diag(options["mev"])
    return fit, np.tile(np.arange(size), 2)[seen], y[seen], X[seen], V[np.ix_(seen, seen)]


def related(kind, rng):
    """Ids, their relationship matrix, and the arguments of `fit` that say so."""
    if kind == "tree":
        A = np.kron(np.eye(2), [[1, 0.7, 0.4, 0.4], [0.7, 1, 0.4, 0.4], [0.4, 0.4, 1, 0.5], [0.4, 0.4, 0.5, 1]])
        tree = "(((a:.3,b:.3):.3,(c:.5,d:.5):.1):.4,((e:.3,f:.3):.3,(g:.5,h:.5):.1):.4);"
        return list("abcdefgh") * 2, np.tile(A, (2, 2)), {"pedigree": pyglmm.read_tree(tree)}
    if kind == "singular":
        genotypes = pd.DataFrame(rng.binomial(2, 0.5, (20, 7)), [f"g{j}" for j in range(20)])
        centred, p = genotypes - genotypes.mean(), genotypes.mean() / 2
        A = (centred @ centred.T).to_numpy() / (2 * p @ (1 - p))
        return genotypes.index, A, {"ginverse": {"animal": pyglmm.genomic_relationship(genotypes, blend=0)}}
    pedigree, A = random_pedigree(rng, 40)
    known = {"mev": {"mev": np.linspace(0.1, 0.4, 60)}, "weights": {"weights": np.linspace(0.2, 9, 30)}}
    return (
        pedigree["id"][10:],
        A[10:, 10:],
        {"pedigree": pedigree} | known.get(kind, {}),
    )


@pytest.mark.parametrize("kind", ["pedigree", "independent residuals", "mev", "weights", "tree", "singular"])
def test_two_traits_with_missing_records_and_known_variances_are_exact(kind, rng):
    ids, A, options = related(kind, rng)
    R = np.diag([0.7, 2]) + (kind != "independent residuals") * 0.5
    data = pd.DataFrame({"animal": list(ids), "a": rng.normal(size=len(A)), "b": rng.normal(2, 2, len(A))})
    rcov = "idh(trait):units" if kind == "independent residuals" else "us(trait):units"
    fit, row, y, X, V = two_traits(data, A, np.array([[1, -0.4], [-0.4, 0.6]]), R, rcov=rcov, **options)
    whole = V + 2 * X @ X.T

    def log_density(kept):
        return stats.multivariate_normal(cov=whole[np.ix_(kept, kept)]).logpdf(y[kept])

    assert fit.log_evidence() == pytest.approx(log_density(row >= 0))
    assert fit.log_evidence().mcse == 0
    exact = {left: log_density(row >= 0) - log_density(row != left) for left in np.unique(row)}
    assert fit.loo().pointwise["elpd"].to_dict() == pytest.approx(exact)
    deviance, beta = lambda b: -2 * stats.multivariate_normal(cov=V).logpdf(y - b @ X.T), fit.Sol.to_numpy()
    assert fit.marginal_DIC == pytest.approx(2 * deviance(beta).mean() - deviance(beta.mean(axis=0)))


def test_genetic_groups_are_fixed_effects(rng):
    rows = [(f"a{j}", "old" if j < 4 else "new" if j < 8 else f"a{j - 8}", None) for j in range(16)]
    inverse = pyglmm.inverse_a(pd.DataFrame(rows, columns=["id", "dam", "sire"]), groups=["old", "new"])
    data = pd.DataFrame({"animal": [row[0] for row in rows], "y": rng.normal(size=16)})
    prior = {"B": normal_prior(1), "G": [Fixed(1)], "R": Fixed(0.5)}
    fit = quick("y ~ 1", data, random="animal", ginverse={"animal": inverse}, prior=prior, pr=True, **BRIEF)
    X = np.column_stack([np.ones(16), np.kron([[0.5], [0.25]], np.repeat(np.eye(2), 4, axis=0)) * 1])
    normal = stats.multivariate_normal(cov=np.kron([[1, 0.5], [0.5, 1]], np.eye(8)) + 0.5 * np.eye(16))
    means = fit.Sol[["(Intercept)", "animal.old", "animal.new"]].to_numpy() @ X.T - data["y"].to_numpy()
    assert fit.marginal_DIC == pytest.approx(2 * normal.logpdf(means.mean(axis=0)) - 4 * normal.logpdf(means).mean())
    with pytest.raises(PyglmmError, match=r"genetic groups, as in animal.*prior is flat"):
        fit.log_evidence()


def test_an_effect_that_covaries_with_a_residual(rng):
    data = pd.DataFrame({"y": rng.normal(size=18), "id": np.arange(18) // 3, "kind": list("ssr") * 6})
    joint, spread = np.array([[1, 0.4], [0.4, 0.7]]), np.eye(2)[[0, 0, 1]]
    prior = {"B": pinned([0]), "R": [{"V": joint, "fix": 1, "covu": True}, Fixed(0.4)]}
    random, rcov = "us(at.level(kind, 's')):id", "us(at.level(kind, 'r')):id + idh(at.level(kind, 's')):units"
    fit = quick("y ~ 1", data, random=random, rcov=rcov, prior=prior, **BRIEF)
    normal = stats.multivariate_normal(cov=spread @ joint @ spread.T + np.diag([0.4, 0.4, 0]))
    exact = normal.logpdf(data["y"].to_numpy().reshape(6, 3)).sum()
    assert [fit.log_evidence(), fit.marginal_DIC] == pytest.approx([exact, -2 * exact])


def test_several_trees_are_equally_likely_beforehand(rng):
    trees = ["((a:1,b:1):1,(c:1,d:1):1);", "((a:1,c:1):1,(b:1,d:1):1);"]
    data = pd.DataFrame({"animal": list("abcd") * 2, "y": [2, 2.2, -1, -1.5, 1.7, 2.5, -0.8, -1]})
    options = {"random": "animal", "prior": {"B": normal_prior(1), "G": [Fixed(1)], "R": Fixed(0.5)}, **BRIEF}
    each = [quick("y ~ 1", data, pyglmm.read_tree(tree), **options).log_evidence() for tree in trees]
    pooled = quick("y ~ 1", data, [pyglmm.read_tree(tree) for tree in trees], **options)
    assert each[0] > each[1] + 1
    assert pooled.log_evidence() == pytest.approx(np.logaddexp(*each) - np.log(2))
    assert np.isfinite([pooled.marginal_DIC, pooled.loo().elpd]).all()


EXPANDED = {"V": V3 + 0.3, "nu": 5, "alpha.mu": [1, 0, -0.5], "alpha.V": 0.2 + 0.5 * np.eye(3)}
PRIORS = STRUCTURES | {"expanded": ("us(t)", EXPANDED, lambda rng: prior_draws(EXPANDED, structure_cases.COUNT, rng))}


@pytest.mark.parametrize("name", PRIORS)
def test_the_evidence_under_each_structure_is_the_priors_mean_likelihood(name, rng, monkeypatch):
    monkeypatch.setattr(structure_cases, "COUNT", 10_000)
    monkeypatch.setattr(evidence, "_WALKERS", 60)
    function, entry, define = PRIORS[name]
    values = rng.multivariate_normal(np.zeros(3), 0.3 + 0.7 * np.eye(3), 4)
    options = {"prior": {"B": normal_prior(3), "G": [entry], "R": Fixed(0.3)}, "sampler": "gibbs"}
    fit = quick("y ~ t - 1", repeated(values), random=f"{function}:id", nitt=6100, thin=6, **options)
    likelihood = np.exp(
        structure_cases.log_likelihood(values, define(monte_carlo_rng()) + 0.3 * np.eye(3), 2)
        - 6 * np.log(2 * np.pi)
        - 1.5 * np.log(4)
    )
    assert_near(fit.log_evidence(), np.log(likelihood.mean()), likelihood.std() / likelihood.mean() / 100, most=0.08)


def by_quadrature(log_likelihood, groups, sd):
    """The log likelihood of rows that share normal effects, and each row's log density given the others."""
    z = np.linspace(-6, 6, 121)
    weights = 0.1 * stats.norm.pdf(z)
    each = log_likelihood(sd * z)
    sums = pd.DataFrame(each).groupby(groups).sum().to_numpy()
    whole = special.logsumexp(sums, axis=1, b=weights)
    return whole.sum(), whole[groups] - special.logsumexp(sums[groups] - each, axis=1, b=weights)


@pytest.mark.parametrize(
    ("family", "residual"),
    [("threshold", 1), ("categorical", 1), ("poisson", 0.5), ("poisson", 0), ("negbinomial", 0), ("student", 0)],
)
def test_other_families_against_quadrature(family, residual, rng):
    groups, (z, weights) = np.arange(90) // 3, normal_nodes(40 if residual else 1)
    latent = 0.3 + 1.2 * rng.normal(size=30)[groups] + residual**0.5 * rng.normal(size=90)
    binary, fixed = (
        family in ("threshold", "categorical"),
        (CASES | DISPERSED)[family].parameters if not residual else {},
    )
    y = 1 * (latent > 0) if binary else rng.poisson(np.exp(latent))
    if family == "student":
        y = latent + 0.8 * rng.standard_t(9, 90)

    def log_likelihood(effects):
        if family == "threshold":
            return stats.norm.logcdf((2 * y[:, None] - 1) * (0.3 + effects))
        at = 0.3 + effects[:, None] + residual**0.5 * z
        if binary:
            return special.logsumexp(special.log_expit((2 * y[:, None, None] - 1) * at), axis=2, b=weights)
        return special.logsumexp(
            [(CASES | DISPERSED)[family].log_likelihood(k, at, *fixed.values()) for k in y], axis=2, b=weights
        )

    prior = {"B": pinned([0.3]), "G": [Fixed(1.44)]} | ({"R": Fixed(residual)} if residual else {"D": fixed or None})
    data, rcov = pd.DataFrame({"y": y, "g": groups}), "units" if residual else "0"
    fit = quick("y ~ 1", data, random="g", rcov=rcov, family=family, prior=prior, nitt=100, burnin=0)
    whole, each = by_quadrature(log_likelihood, groups, 1.2)
    assert_near(fit.log_evidence(), whole, most=0.15)
    assert_near(fit.marginal_DIC, -2 * whole)
    assert_within(fit.loo().elpd, each.sum(), 0.4, "elpd")
    assert "expectation propagation" in repr(fit.log_evidence())


def test_the_evidence_of_counts_integrates_over_their_dispersion(rng):
    y = rng.negative_binomial(2, 0.3, 30)
    prior = {"B": normal_prior(1), "D": {"size": {"shape": 3, "rate": 1}}}
    fit = quick("y ~ 1", pd.DataFrame({"y": y}), family="negbinomial", prior=prior, nitt=300)
    mean, log_size = np.meshgrid(np.arange(0, 3, 0.04), np.arange(-2, 4, 0.08))
    size = np.exp(log_size)
    each = stats.nbinom.logpmf(y[:, None, None], size, size / (size + np.exp(mean)))
    terms = each.sum(axis=0) + stats.norm.logpdf(mean, 0, 2**0.5) + stats.gamma.logpdf(size, 3) + log_size
    assert_near(fit.log_evidence(), special.logsumexp(terms) + np.log(0.04 * 0.08))
    exact = special.logsumexp(terms) - special.logsumexp(terms - each, axis=(1, 2))
    assert_within(fit.loo().elpd, exact.sum(), 0.4, "elpd")


def test_a_liability_and_a_count_beside_a_measurement(rng):
    """The three traits share one effect in each nest, and the first and last have correlated residuals."""
    data = pd.DataFrame({"a": rng.integers(0, 2, 24), "b": rng.poisson(2, 24), "c": rng.normal(size=24)})
    data.loc[0, "a"] = data.loc[1, "c"] = data.loc[2, "b"] = np.nan
    R, groups, (z, weights) = np.array([[1, 0, 0.5], [0, 0.3, 0], [0.5, 0, 1]]), np.arange(24) // 3, normal_nodes(40)
    options = {
        "family": ["threshold", "poisson", "gaussian"],
        "prior": {"B": pinned([0]), "G": [Fixed(0.49)], "R": Fixed(R)},
    }
    fit = quick("cbind(a, b, c) ~ 1", data.assign(g=groups), random="g", rcov="us(trait):units", **options | BRIEF)

    def log_likelihood(u):
        a, b, c = data.to_numpy().T[:, :, None]
        liability = np.where(np.isnan(c), u, (u + 0.5 * (c - u)) / 0.75**0.5)
        count = stats.poisson.pmf(b[..., None], np.exp(u[:, None] + 0.3**0.5 * z)) @ weights
        terms = stats.norm.logcdf((2 * a - 1) * liability), np.log(count + 1e-300), stats.norm.logpdf(c, u)
        return np.nansum(terms, axis=0)

    whole, each = by_quadrature(log_likelihood, groups, 0.7)
    assert_near(fit.log_evidence(), whole, most=0.05)
    assert_within(fit.loo().pointwise["elpd"], each, 0.03, "pointwise elpd")


@pytest.fixture(scope="module")
def nests():
    """Chicks differ between nests and not genetically, but nestmates are full sibs."""
    rng, nest = np.random.default_rng(0), np.arange(200) // 4
    chicks = pd.DataFrame({"animal": [f"c{j}" for j in range(200)], "dam": 1000 + nest, "sire": 2000 + nest // 5})
    data = chicks.assign(nest=nest, x=rng.normal(size=200), y=1.5 * rng.normal(size=50)[nest] + rng.normal(size=200))
    founders = pd.DataFrame({"animal": [*range(1000, 1050), *range(2000, 2010)]})
    pedigree = pd.concat([founders, chicks]).astype({"dam": "Int64", "sire": "Int64"})
    options = {"nitt": 1300, "burnin": 500}
    return data, {
        "animal": quick("y ~ 1", data, pedigree, random="animal", **options),
        "nest": quick("y ~ 1", data, random="nest", **options),
        "neither": quick("y ~ 1", data, **options),
    }


def test_compare_warns_that_dic_favours_a_term_with_one_record_to_a_level(nests):
    with pytest.warns(PyglmmWarning, match=r"one record to a level of 'animal'.*marginal_DIC"):
        table = pyglmm.compare(nests[1])
    assert table.columns.tolist() == ["DIC", "delta", "pD", "mcse"]
    assert table.index[0] == "animal"


def test_compare_warns_when_the_marginal_dic_disagrees():
    """Effects that are far too variable fit these pairs well enough, but they make a poor model of new pairs."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"pair": np.arange(120) // 2, "y": 2 * rng.normal(size=60).repeat(2) + rng.normal(size=120)})
    fits = {
        "wide": quick("y ~ 1", data, random="pair", prior={"G": [Fixed(400)], "R": Fixed(1)}),
        "plain": quick("y ~ 1", data),
    }
    with pytest.warns(PyglmmWarning, match=r"marginal DIC.* prefers 'plain' to 'wide'"):
        pyglmm.compare(fits)


@pytest.mark.parametrize(("criterion", "column"), [("marginal_DIC", "marginal_DIC"), ("evidence", "log_evidence")])
def test_compare_by_a_marginal_criterion(nests, criterion, column):
    fits = nests[1]
    table = pyglmm.compare(fits, criterion)
    assert table.index.tolist() == ["nest", "animal", "neither"]
    np.testing.assert_allclose(table["delta"], (table[column] - table[column].iloc[0]).abs())
    value = fits["nest"].marginal_DIC if criterion == "marginal_DIC" else fits["nest"].log_evidence()
    assert table.loc["nest", [column, "mcse", "DIC"]].tolist() == [value, value.mcse, fits["nest"].DIC]
    assert pickle.loads(pickle.dumps(value)).mcse == value.mcse
    with pytest.warns(PyglmmWarning, match=r"too large for the .* to tell 'a' from 'b' .* tied"):
        pyglmm.compare({"a": fits["nest"], "b": fits["nest"]}, criterion)


def test_vague_priors_that_decide_a_bayes_factor(nests):
    data, fits = nests
    assert "flat prior on fixed effects" in repr(fits["neither"].log_evidence())
    with pytest.warns(PyglmmWarning, match="effectively flat prior: 'x'"):
        pyglmm.compare({"slope": quick("y ~ x", data), "none": fits["neither"]}, "evidence")
    vague = quick("y ~ 1", data, random="nest", prior={"G": [{"V": 1, "nu": 0.002}]})
    with pytest.warns(PyglmmWarning, match="'nest', whose prior is nearly improper"):
        pyglmm.compare({"nest": vague, "none": fits["neither"]}, "evidence")


@pytest.mark.filterwarnings("ignore:.*improper", "ignore:Importance sampling is unreliable")
def test_what_has_no_marginal_criterion():
    data = CHICKS[:60].assign(score=CHICKS.ticks % 3)
    improper = quick("tarsus ~ 1", data, prior={"R": {"V": 1, "nu": 0}}, **BRIEF)
    with pytest.raises(PyglmmError, match=r"In the model 'flat': .* the prior of units is improper"):
        pyglmm.compare({"flat": improper}, "evidence")
    assert np.isfinite(improper.marginal_DIC)
    with pytest.raises(PyglmmError, match=r"cutpoints to estimate, as in 'score'.* prior is flat"):
        quick("score ~ 1", data, family="threshold", **BRIEF).log_evidence()
    with pytest.raises(PyglmmError, match=r"at least 100 draws, and there are 20\. extend"):
        quick("tarsus ~ 1", data, nitt=120).log_evidence()
    genotypes = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.5, (60, 5)), data["animal"])
    markers = quick("tarsus ~ 1", data, markers=pyglmm.Ridge(genotypes, id="animal"))
    with pytest.raises(PyglmmError, match="marker effects does not support marginal_DIC"):
        markers.marginal_DIC  # noqa: B018
    assert "given the effects" in repr(markers.loo())


@pytest.mark.filterwarnings("ignore:The variances")
def test_the_summary_says_when_its_dic_is_too_noisy(nests):
    wandering = quick("tarsus ~ sex + (1 | chick)", CHICKS.assign(chick=range(len(CHICKS))))
    assert "too noisy" in str(wandering.summary())
    assert "too noisy" not in str(nests[1]["neither"].summary())
