"""The schemes that only "auto" can choose, each forced on models whose posterior is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.integration import assert_gaussian_posterior, assert_weighted, draws_of
from support.monte_carlo import assert_estimate, require_of_draws
from support.oracles import (
    assert_posterior,
    assert_same_mean,
    category_chances,
    grid,
    log_inverse_gamma,
    mean_and_error,
    normal_nodes,
    normal_prior,
    quick,
    random_pedigree,
)
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm.latent.layout import Layout
from pyglmm.latent.record_table import find_table
from pyglmm.model.build import build_model

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot identify")

RNG = np.random.default_rng(4)
PEDIGREE, A = random_pedigree(RNG, 14)
IDS = PEDIGREE["id"].to_numpy()
KINSHIP = pd.DataFrame(A, IDS, IDS)
MARKERS = RNG.normal(size=(14, 5))
SINGULAR = pd.DataFrame(MARKERS @ MARKERS.T / 5, IDS, IDS)
ROW = np.arange(10)
DATA = pd.DataFrame(
    RNG.multivariate_normal(np.zeros(5), 0.4 + 0.6 * np.eye(5), 10, method="cholesky"), columns=list("abcxz")
).assign(animal=IDS[2:12], pen=list("pqrs" * 3)[:10], nest=list("tttuuuvvww"), sex=list("FM" * 5), v=0.1 + ROW / 20)
REPEATS = DATA.assign(animal=IDS[[3, 3, 3, 5, 7, 7, 8, 9, 9, 11]])
GAPS = REPEATS.assign(a=DATA.a.mask(ROW % 4 == 1), b=DATA.b.mask(np.isin(ROW, [2, 5, 6])))
EMPTY_PEN = DATA.assign(a=DATA.a.mask(DATA.pen == "p"), b=DATA.b.mask(DATA.pen == "p"))
LONG = DATA.melt(["animal", "pen"], ["a", "b"], "site", "y").drop([0, 4, 8, 11, 13, 15, 19])

TWO = "cbind(a, b) ~ trait - 1"
WISHART, SCALAR = {"V": [[0.5, 0.15], [0.15, 0.5]], "nu": 6}, {"V": 0.5, "nu": 6}
DIAGONAL = {"V": 0.5 * np.eye(2), "nu": 6}
ANY_EXPANSION = WISHART | {"alpha.mu": [1, -0.5], "alpha.V": [[0.3, 0.1], [0.1, 0.5]]}
CORRELATED = {"mu": [1, -1, 0.5, 0], "V": 0.1 * np.eye(4) + 0.15}
GENOMIC = {"pedigree": None, "ginverse": {"animal": pyglmm.relationship(SINGULAR)}}


def case(random="us(trait):animal", G=(WISHART,), R=WISHART, B=None, **options):
    prior = {"G": list(G), "R": R} | ({"B": B} if B else {})
    pedigree = PEDIGREE if "animal" in random else None
    return {"formula": TWO, "data": DATA, "pedigree": pedigree, "random": random, "prior": prior} | options


def by_site(random, G):
    return case(random, [G], SCALAR, formula="y ~ site", data=LONG)


CROSSED = "us(trait):animal + us(trait):pen"
TWO_DENSE, MATES = "us(trait):animal + us(trait):mate", IDS[[1, 4, 6, 4, 2, 10, 12, 13, 1, 0]]
BOTH_GENOMIC = {"pedigree": None, "ginverse": dict.fromkeys(["animal", "mate"], pyglmm.relationship(SINGULAR))}
CASES = {
    "complete": case(),
    "default priors": case(prior=None, data=REPEATS),  # without replicates R nears 0, where all three mix slowly
    "replicates": case(data=REPEATS),
    "gaps": case(data=GAPS),
    "singular": case(data=REPEATS, **GENOMIC),
    "singular with gaps": case(data=GAPS, **GENOMIC),
    "two singular terms": case(TWO_DENSE, [WISHART] * 2, data=GAPS.assign(mate=MATES), **BOTH_GENOMIC),
    "two singular terms, default priors": case(
        "animal + idv(site):mate", prior=None, formula="y ~ site", data=LONG.assign(mate=LONG.animal), **BOTH_GENOMIC
    ),
    "one effect for both traits": case("animal", [SCALAR], data=GAPS),
    "singular, a residual variance for each site": case(
        "animal + idh(site):animal", [SCALAR, DIAGONAL], DIAGONAL, formula="y ~ site", data=LONG, rcov="idh(site):units"
    )
    | GENOMIC,
    "a residual variance for each sex": case("pen", [SCALAR], DIAGONAL, formula="a ~ x", rcov="idh(sex):units"),
    "independent levels": case("us(trait):pen"),
    "a level with no response": case("us(trait):pen", data=EMPTY_PEN),
    "idh": case("idh(trait):animal", [DIAGONAL], DIAGONAL, rcov="idh(trait):units", data=GAPS),
    "idv": case("idv(trait):animal", [SCALAR], data=REPEATS),
    "long": by_site("us(site):animal", WISHART),
    "long, idh, related": by_site("idh(site):animal", DIAGONAL),
    "long, us": by_site("us(site):pen", WISHART),
    "long, idh": by_site("idh(site):pen", DIAGONAL),
    "long, idv": by_site("idv(site):pen", SCALAR),
    "covariates": case(formula=f"{TWO} + at.level(trait, 1):x + z + offset(3 * v)", B=CORRELATED),
    "covariates with gaps": case(formula=f"{TWO} + trait:x + offset(3 * v)", B=CORRELATED, data=GAPS),
    "mev": case(mev=["v", "v"]),
    "any expansion": case(G=[ANY_EXPANSION], data=GAPS),
    "crossed": case(CROSSED, [WISHART] * 2, data=GAPS, formula=f"{TWO} + trait:x + offset(3 * v)", B=CORRELATED),
    "crossed, default priors": case(CROSSED, prior=None, data=GAPS),
    "crossed, any expansion": case(CROSSED, [WISHART, ANY_EXPANSION], data=GAPS),
}
COVERED = {
    "spectral": [name for name in CASES if name not in ("long, idh", "long, idv")],
    "marginal-hamiltonian": ["default priors", "singular with gaps", "long, idh", "long, idv", "crossed"],
    "strata": ["default priors", "singular with gaps", "long, idh", "mev", "covariates with gaps", "crossed"],
    "collapsed": [name for name in CASES if name.startswith("crossed")],
    "non-centred": ["default priors", "singular with gaps", "idv", "crossed"],
}
each_scheme = pytest.mark.parametrize("scheme", COVERED)


def run(nitt=8000, **options):
    return quick(**{"nitt": nitt, "burnin": 400, "pr": True} | options)


@pytest.mark.parametrize(("scheme", "name"), [(scheme, name) for scheme, names in COVERED.items() for name in names])
def test_a_gaussian_posterior(scheme, name, force):
    force(scheme)
    assert_gaussian_posterior(run(**CASES[name]), SINGULAR if "singular" in name else KINSHIP)


@each_scheme
@pytest.mark.parametrize("default", [False, True], ids=["inverse-Wishart", "default"])
def test_two_variances_against_quadrature(scheme, default, force):
    """The default gives each standard deviation a half-t with 3 degrees of freedom, scaled by the trait's."""
    force(scheme)
    prior = {"B": normal_prior(1), "G": {"pen": pyglmm.Fixed(0.2)} | ({} if default else {"animal": SCALAR})}
    prior |= {} if default else {"R": SCALAR}
    fit = run(20_000, formula="a ~ 1", data=REPEATS, pedigree=PEDIGREE, random="animal + pen", prior=prior)
    y, pens = REPEATS.a.to_numpy(), pd.get_dummies(REPEATS.pen).to_numpy(float)
    parts = [KINSHIP.loc[REPEATS.animal, REPEATS.animal], np.eye(10)]

    def log_density(x):
        whole = 2 + 0.2 * pens @ pens.T + np.tensordot(np.exp(x.T), parts, 1)
        half_t = stats.t.logpdf(np.exp(x / 2), 3, scale=REPEATS.a.std(ddof=0)) + x / 2
        log_prior = half_t if default else log_inverse_gamma(x, 0.5, 6)
        return log_prior.sum(axis=0) - (np.linalg.slogdet(whole)[1] + np.linalg.inv(whole) @ y @ y) / 2

    nodes, weights = grid(log_density, [0, 0], points=61, reach=9)
    assert_posterior(np.sqrt(fit.VCV[["animal", "units"]].to_numpy().T), np.exp(nodes / 2), weights)


@pytest.mark.parametrize("name", ["replicates", "singular"])
def test_every_breeding_value_with_known_variances(name, force, means_of_draws):
    """Most of the ids have no record. With complete data and nothing but β to wait for, draws are independent."""
    force("spectral")
    G, R = np.array([[1, 0.6], [0.6, 0.8]]), np.array([[0.5, -0.2], [-0.2, 0.7]])
    prior = {"B": normal_prior(2), "G": [pyglmm.Fixed(G)], "R": pyglmm.Fixed(R)}
    fit = run(10_400, **CASES[name] | {"prior": prior, "pr": False})
    before = np.kron(G, SINGULAR if name == "singular" else KINSHIP)
    design = np.kron(np.eye(2), REPEATS.animal.to_numpy()[:, None] == IDS)
    whole = design @ before @ design.T + np.kron(R, np.eye(10)) + np.kron(2 * np.eye(2), np.ones((10, 10)))
    gain = before @ design.T @ np.linalg.inv(whole)
    mean, sd = gain @ np.append(REPEATS.a, REPEATS.b), np.sqrt(np.diag(before - gain @ design @ before))
    found = fit.breeding_values().loc[IDS]
    found_mean, found_sd = (np.append(found["a", part], found["b", part]) for part in ("mean", "sd"))
    assert_estimate(found_mean, mean, sd / np.sqrt(10_000), "means")
    assert_estimate(found_sd, sd, sd / np.sqrt(2 * 10_000), "standard deviations")


@pytest.mark.filterwarnings("ignore:No level of units has both")
@pytest.mark.parametrize(
    ("formula", "random", "rcov"),
    [
        (TWO, "us(trait):nest", "idh(trait:sex):units"),
        (TWO, "us(trait):nest", "us(trait:at.level(sex, 1)):units + us(trait:at.level(sex, 2)):units"),
        ("a ~ 1", "us(sex):nest", "us(sex):units"),  # a nest's sons and daughters share a row, but not a residual
        ("a ~ 1", "idh(sex):pen", "units"),  # a pen of one sex has no effect for the other
        ("a ~ 1", "us(1 + x):nest", "units"),
    ],
)
def test_what_is_not_a_grid(formula, random, rcov):
    layout = Layout(build_model(formula, DATA, random=random, rcov=rcov))
    assert find_table(layout, layout.model.random[0]) is None


def test_a_residual_variance_for_each_column_is_a_grid(force):
    force("spectral")
    options = case("us(sex):nest", R=DIAGONAL, formula="a ~ sex", rcov="idh(sex):units")
    assert_gaussian_posterior(run(**options), None)


@pytest.mark.parametrize("scheme", ["marginal-hamiltonian", "strata", "collapsed"])
def test_genetic_groups(scheme, force):
    force(scheme)
    pedigree = PEDIGREE.copy()
    pedigree.loc[[1, 3], ["dam", "sire"]] = "imported"
    shares = {"imported": 1.0}
    for animal, dam, sire in pedigree.itertuples(index=False):
        shares[animal] = (shares.get(dam, 0) + shares.get(sire, 0)) / 2
    fit = run(**CASES["crossed"] | {"pedigree": pyglmm.inverse_a(pedigree, groups=["imported"])})
    assert_gaussian_posterior(fit, KINSHIP, pd.Series(shares).to_frame())


@pytest.mark.parametrize("scheme", ["spectral", "non-centred"])
def test_factors_in_their_turned_frame(scheme, force):
    force(scheme)
    G, R = {"V": 0.5 * np.eye(3), "nu": 8, "loading.V": [0.1, 0.6, 0.3]}, {"V": 0.5 * np.eye(3), "nu": 8}
    fit = run(**case("fa(trait, 2):animal", [G], R, formula="cbind(a, b, c) ~ trait - 1", data=DATA[:7]))
    turned, _ = fit._posterior.job.sampler().pilot.tunings[0].parameters.priors.values()
    assert not np.allclose(np.abs(turned.frame), np.eye(3), atol=0.1)
    assert_gaussian_posterior(fit, KINSHIP)


SPARSE = REPEATS.melt(["animal", "pen", "x", "v"], ["a", "b", "c"], "site", "y").drop(
    [0, 4, 5, 8, 9, *range(11, 24, 2), 26]
)
FACTORS, BY_SITE = {"V": 0.5 * np.eye(3), "nu": 8, "loading.V": [0.1, 0.6, 0.3]}, {"V": 0.5 * np.eye(3), "nu": 8}
SPARSE_TESTING = {
    "a variance for each site": case("fa(site, 2):animal", [FACTORS], BY_SITE, rcov="idh(site):units"),
    "singular, with a second term": case("fa(site, 1):animal + pen", [FACTORS, SCALAR], SCALAR, **GENOMIC),
    "with an offset and a prior mean": case("fa(site, 1):animal", [FACTORS], SCALAR, CORRELATED),
}


@pytest.mark.parametrize("name", SPARSE_TESTING)
def test_factor_scores(name):
    """Lines have replicates at some sites and no record at others, and most ids have none at all."""
    options = {"formula": "y ~ site + x + offset(3 * v)", "data": SPARSE.assign(y=SPARSE.y.mask(SPARSE.index == 2))}
    fit = run(**SPARSE_TESTING[name] | options, sampler="factor-scores")
    assert_gaussian_posterior(fit, SINGULAR if "singular" in name else KINSHIP)


def test_three_correlated_liabilities(force):
    """They share one factor, over which the chances are integrated. The middle one has a cutpoint."""
    force("non-centred")
    loadings, (nodes, weights) = np.array([0.8, 0.7, -0.6]), normal_nodes(20)
    counts = np.array([[[2, 5], [1, 2], [1, 0]], [[1, 1], [3, 2], [5, 1]]])

    def log_density(x):
        each = (
            category_chances(x[j] + loading * nodes[:, None], [np.exp(x[3])] * (j == 1), np.sqrt(1 - loading**2))
            for j, loading in enumerate(loadings)
        )
        return np.tensordot(counts, np.log(np.einsum("anx,bnx,cnx,n->abcx", *each, weights)), 3) + x[3]

    data = pd.DataFrame(np.repeat(np.argwhere(counts >= 0), counts.ravel(), axis=0), columns=list("abc"))
    prior = {"B": normal_prior(3, 1e10), "R": pyglmm.Fixed(np.outer(loadings, loadings) + np.diag(1 - loadings**2))}
    fit = run(formula="cbind(a, b, c) ~ trait - 1", data=data, family="threshold", prior=prior)
    expected = grid(log_density, [0, 0.3, 0, 0], points=11, reach=5.5)
    assert_posterior([*fit.Sol.to_numpy().T, np.log(fit.CP.iloc[:, 0])], *expected)


@pytest.mark.parametrize("default", [False, True], ids=["inverse-Wishart", "default"])
@pytest.mark.parametrize(
    ("scheme", "family"), [("non-centred", "poisson"), ("non-centred", "hetgaussian"), ("spectral", "poisson")]
)
def test_non_gaussian_records_of_relatives(scheme, family, default, force):
    """Everything is drawn from the prior, and weighted by the likelihood of a few records."""
    force(scheme)
    counts, count = family == "poisson", 150_000
    data = REPEATS[1:7].assign(y=[0, 1, 4, 2, 1, 0] if counts else [-0.3, 0.2, 1.9, -1.2, 0.9, 0.1])
    size, dense = 1 if counts else 2, SINGULAR + 0.2 * np.eye(14)
    prior = {} if default else {"G": [SCALAR], "R": SCALAR} if counts else {"G": [WISHART]}
    model = {"formula": "y ~ 1 + (1 | animal)" if counts else "y ~ trait - 1 + us(trait):animal", "family": family}
    related = {"animal": pyglmm.relationship(dense)}
    fit = run(data=data, prior=prior | {"B": normal_prior(size, 0.3)}, ginverse=related, **model)

    rng = monte_carlo_rng()
    G, *R = (draws_of(component.prior, count, rng) for component in fit._model.components)
    beta = 0.3**0.5 * rng.normal(size=(count, size, 1))
    effects = np.linalg.cholesky(G) @ rng.normal(size=(count, size, 14)) @ np.linalg.cholesky(dense).T
    latent = (beta + effects[:, :, KINSHIP.index.get_indexer(data.animal)]).clip(-100, 100)
    if counts:
        latent = (latent[:, 0] + np.sqrt(R[0][:, 0]) * rng.normal(size=(count, 6))).clip(-100, 100)
        log_weights = (data.y.to_numpy() * latent - np.exp(latent)).sum(axis=1)
    else:
        log_weights = stats.norm.logpdf(data.y, latent[:, 0], np.exp(latent[:, 1] / 2)).sum(axis=1)
    ours = np.column_stack([fit.VCV, fit.Sol.iloc[:, :size], fit.Sol.filter(regex=r"\.a5$")])
    theirs = np.column_stack([matrix.reshape(count, -1) for matrix in (G, *R, beta, effects[:, :, 5])])
    for j, power in np.ndindex(ours.shape[1], 2):
        values = (np.tanh(draws[:, j]) ** (power + 1) for draws in (ours, theirs))
        assert_weighted(*values, log_weights, f"power {power + 1} of parameter {j}")


MIXED = case(
    formula="cbind(yes, grade, count, b) ~ trait - 1",
    random="idv(trait):animal + pen",
    G=[SCALAR] * 2,
    R=pyglmm.Fixed(0.5 + 0.5 * np.eye(4)),
    B=normal_prior(4),
    data=GAPS.assign(yes=1 * (DATA.x > 0), grade=(ROW % 3 + 0 * GAPS.a), count=ROW % 4),
    family=["threshold", "threshold", "poisson", "gaussian"],
)
RUNS = {
    "batches": ("spectral", CASES["replicates"]),
    "two rotations": ("spectral", CASES["two singular terms"]),
    "spectral, any expansion": ("spectral", CASES["any expansion"]),
    **{scheme: (scheme, CASES["crossed"]) for scheme in COVERED},
    **{f"{scheme}, liabilities": (scheme, MIXED) for scheme in ("spectral", "collapsed", "non-centred")},
}


@pytest.mark.parametrize("name", [name for name in RUNS if "expansion" not in name])
def test_the_deviance_and_latent_variables_are_those_of_gibbs(name, force):
    scheme, options = RUNS[name]
    force(scheme)
    ours, gibbs = (run(20_000, **options, pl=True, sampler=sampler) for sampler in ("auto", "gibbs"))
    assert_same_mean(ours.Deviance, gibbs.Deviance, "deviance")
    # DIC is twice the mean deviance less that at the means, whose error is no larger than the mean's.
    our_error, gibbs_error = (3 * mean_and_error(fit.Deviance)[1] for fit in (ours, gibbs))
    assert_estimate(ours.DIC, gibbs.DIC, our_error, "DIC", expected_error=gibbs_error)
    found, reference = (pd.concat([fit.Liab, fit.CP, np.tanh(fit.VCV)], axis=1) for fit in (ours, gibbs))
    for label, theirs in reference.items():
        if np.ptp(theirs) == 0:
            np.testing.assert_array_equal(found[label], theirs.iloc[0])
            continue
        for power in (1, 2):
            assert_same_mean(found[label] ** power, theirs**power, f"power {power} of {label}")


def advanced(chain, until):
    list(chain.advance(until, 1))
    return chain.snapshot()


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_chain_has_the_draws_of_an_unbroken_one(name, force):
    """Burn-in refits the metric at iterations 50 and 100, and a batch has 32 iterations."""
    scheme, options = RUNS[name]
    force(scheme)
    job = run(402, **options, pl=True)._posterior.job
    unbroken = advanced(job.chain(0, 120), 200)
    for stop in (30, 50, 110, 120, 133, 152):
        resumed = advanced(job.chain(0, 120, advanced(job.chain(0, 120), stop)), 200)
        np.testing.assert_array_equal(resumed.draws, unbroken.draws, f"stopped at {stop}")
        np.testing.assert_array_equal(resumed.sums, unbroken.sums)


def test_batches_take_over_from_another_sampler_at_any_iteration(force):
    force("spectral")
    job = run(402, **CASES["replicates"])._posterior.job
    older = replace(advanced(job.chain(0, 120), 133), revision=0)
    taken_over = advanced(job.chain(0, 120, older), 200)
    assert not taken_over.failed
    assert len(np.unique(taken_over.draws[:, 0])) == 80


@pytest.mark.parametrize("name", ["batches", *COVERED])
def test_a_chain_with_no_burnin_begins_at_the_start_that_is_given(name, force):
    """The start is plausible. From a far one, steps that no burn-in has shortened may all be rejected."""
    scheme, options = RUNS[name]
    force(scheme)
    G, R = np.array([[1, 0.3], [0.3, 0.7]]), np.array([[0.4, -0.2], [-0.2, 0.8]])
    fit = run(60, **options, burnin=0, start={"G": [G] * len(options["prior"]["G"]), "R": R})
    assert np.isfinite(fit.VCV).all(axis=None)
    require_of_draws((fit.VCV.nunique() > 10).all(), "more than ten values of each (co)variance")
    first = fit._posterior.job.chain(0, 0).loop.state.covariances
    for term in fit._model.terms:
        np.testing.assert_allclose(first[fit._model.cells(term)], G if term in fit._model.random else R)
