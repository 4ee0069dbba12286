"""Marker effects: the samplers against enumeration and closed forms, and what is made of their draws."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.monte_carlo import assert_within
from support.oracles import (
    assert_mean,
    assert_posterior,
    grid,
    normal_prior,
    pinned,
    quick,
    random_pedigree,
    sample,
)
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model.build import build_model
from pyglmm.sampling.diagnostics import effective_size

pytestmark = pytest.mark.filterwarnings("ignore:In the genotypes")
ORCHARD, TREES = pyglmm.datasets.orchard()


def correlated_markers(rng, count, markers):
    """Each copies most of the one before it. A few calls are missing."""
    x = rng.binomial(2, 0.4, (count, markers)).astype(float)
    for j in range(1, markers):
        x[:, j] = np.where(rng.random(count) < 0.75, x[:, j - 1], x[:, j])
    x[rng.random(x.shape) < 0.05] = np.nan
    return pyglmm.read_genotypes(x, [f"a{i}" for i in range(count)]), np.nan_to_num(x - np.nanmean(x, axis=0))


@pytest.fixture(scope="module")
def three():
    """Three markers. Some individuals have two records, some none, and one record is missing."""
    rng = np.random.default_rng(4)
    genotypes, x = correlated_markers(rng, 45, 3)
    individual = rng.integers(45, size=60)
    y = 0.45 * x[individual, 1] + rng.normal(size=60)
    y[0] = np.nan
    return genotypes, pd.DataFrame({"id": genotypes.ids[individual], "y": y}), x[individual[1:]], y[1:]


def enumerated(x, y, variances, log_weights):
    """Over rows of the markers' variances, 0 for no effect, with a unit residual variance and a N(0, 2) intercept.

    Returns the rows' posterior weights, and given each the effects' means and mean squares.
    """
    inverse = np.linalg.inv(np.eye(len(y)) + 2)
    information, pull, sd = x.T @ inverse @ x, x.T @ inverse @ y, np.sqrt(variances)
    precision = np.eye(3) + sd[:, :, None] * information * sd[:, None]
    covariance = sd[:, :, None] * np.linalg.inv(precision) * sd[:, None]
    mean = covariance @ pull
    weights = special.softmax(log_weights + (mean @ pull - np.linalg.slogdet(precision)[1]) / 2)
    return weights, mean, mean**2 + np.diagonal(covariance, axis1=1, axis2=2)


def variance_nodes(nu, scale):
    logs = np.linspace(-4, 7, 23)
    return scale * np.exp(logs), special.log_softmax(-nu / 2 * (logs + np.exp(-logs)))


def fit_three(three, term):
    prior = {"B": normal_prior(1), "R": pyglmm.Fixed(1)}
    return sample("y ~ 1", three[1], "auto", 150_000, markers=term, prior=prior, pr=True)


def assert_effects(fit, variances, weights, mean, square):
    for j, draws in enumerate(fit.Sol.to_numpy().T[1:]):
        assert_mean(draws, weights @ mean[:, j], f"effect {j}")
        assert_mean(draws**2, weights @ square[:, j], f"its square {j}")
        if not variances.all():
            assert_mean(draws != 0, weights @ (variances[:, j] > 0), f"inclusion {j}")


@pytest.mark.parametrize(
    ("kind", "update", "skip"),
    [
        *itertools.product(["BayesB", "BayesC"], ["joint", "single_site", "pseudo_prior"], [True, False]),
        ("BayesA", "joint", True),
        ("Ridge", "joint", True),
    ],
)
def test_updates_agree_with_enumeration(three, kind, update, skip):
    kind, (nodes, log_weights) = getattr(pyglmm, kind), variance_nodes(5, 0.1)
    pi, which = 0.9 * kind.selects, np.array(list(itertools.product([0, 1] if kind.selects else [1], repeat=3)))
    places = np.indices([len(nodes)] * (1 if kind.common else 3)).reshape(-1, len(nodes) ** (1 if kind.common else 3)).T
    variances = (which[:, None] * nodes[places]).reshape(-1, 3)
    log_prior = stats.bernoulli.logpmf(which, 1 - pi).sum(axis=1)[:, None] + log_weights[places].sum(axis=1)
    fit = fit_three(three, kind(three[0], pi=pi, nu=5, scale=0.1, update=update, skip=skip))
    assert_effects(fit, variances, *enumerated(*three[2:], variances, log_prior.ravel()))


@pytest.mark.parametrize("kind", [pyglmm.BayesB, pyglmm.BayesC])
def test_pi_and_the_scale_agree_with_importance_sampling(three, kind):
    term, count, rng = kind(three[0]), 400_000, monte_carlo_rng()
    pi = rng.beta(9, 1, count)
    scale = build_model("y ~ 1", three[1], markers=term).markers[0].typical_scale * rng.chisquare(1, count)
    variances = (
        4 * scale[:, None] / rng.chisquare(4, (count, 1 if kind.common else 3)) * (rng.random((count, 3)) > pi[:, None])
    )
    fit, (weights, mean, _) = fit_three(three, term), enumerated(*three[2:], variances, 0)
    pairs = (
        (fit.Markers["markers.pi"], pi),
        (fit.Markers["markers.scale"] ** 0.5, scale**0.5),
        (fit.Sol.iloc[:, 2], mean[:, 1]),
    )
    for draws, exact in pairs:
        assert_mean(draws, exact @ weights, draws.name, np.linalg.norm(weights * (exact - exact @ weights)))


def test_markers_beside_a_pedigree_a_second_trait_and_unequal_residuals(rng):
    """With every variance known, the posterior is normal."""
    (pedigree, a), (genotypes, x) = random_pedigree(rng, 40), correlated_markers(rng, 40, 4)
    individual, R = rng.integers(36, size=50), np.array([[1, 0.6], [0.6, 2]])
    y = rng.normal(size=(2, 50)) + x[individual, 0]
    y[0, :4] = y[1, 3:12] = np.nan
    data = pd.DataFrame({"animal": pedigree["id"][individual].to_numpy(), "other": y[1], "y": y[0]})
    term = pyglmm.Ridge(genotypes, id="animal", nu=1e9, scale=0.3, trait="y")
    prior = {"B": normal_prior(2), "G": pyglmm.Fixed(0.5), "R": pyglmm.Fixed(R[::-1, ::-1])}
    options = {"random": "idh(at.level(trait, 'y')):animal", "markers": term, "prior": prior, "pedigree": pedigree}
    fit = sample("cbind(other, y) ~ trait - 1", data, "auto", 40_000, pr=True, **options)

    seen, design = ~np.isnan(y.ravel()), np.vstack([x[individual], 0 * x[individual]])
    rest = np.kron(R, np.eye(50)) + np.kron(2 * np.eye(2), np.ones((50, 50)))
    rest[:50, :50] += 0.5 * a[np.ix_(individual, individual)]
    weighted = np.linalg.solve(rest[np.ix_(seen, seen)], design[seen])
    covariance = np.linalg.inv(design[seen].T @ weighted + np.eye(4) / 0.3)
    mean = covariance @ weighted.T @ y.ravel()[seen]
    for j, draws in enumerate(fit.Sol.to_numpy().T[-4:]):
        assert_mean(draws, mean[j], f"effect {j}")
        assert_mean((draws - mean[j]) ** 2, covariance[j, j], f"its variance {j}")
    np.testing.assert_allclose(fit.breeding_values()["mean"], x @ fit.marker_effects()["mean"], atol=1e-12)


@pytest.mark.parametrize("family", ["threshold", "poisson"])
def test_a_marker_for_a_binary_trait_or_a_count(family, rng):
    genotypes, x = correlated_markers(rng, 30, 1)
    y = rng.poisson(np.exp(0.7 * x[:, 0] - 0.3)).clip(0, 1 if family == "threshold" else None)
    z, weights = np.polynomial.hermite_e.hermegauss(30)

    def log_density(b):
        eta = (b[0] + x * b[1])[..., None]
        if family == "threshold":
            rows = stats.norm.logcdf((2 * y[:, None] - 1) * eta[..., 0] / 0.5**0.5)
        else:
            rows = special.logsumexp(
                stats.poisson.logpmf(y[:, None, None], np.exp(eta + 0.5**0.5 * z)), axis=2, b=weights
            )
        return rows.sum(axis=0) - b[0] ** 2 / 4 + stats.t.logpdf(b[1], 6, scale=0.3**0.5)

    options = {
        "markers": pyglmm.BayesA(genotypes, nu=6, scale=0.3),
        "prior": {"B": normal_prior(1), "R": pyglmm.Fixed(0.5)},
    }
    fit = sample(
        "y ~ 1", pd.DataFrame({"id": genotypes.ids, "y": y}), "auto", 60_000, family=family, pr=True, **options
    )
    assert_posterior(fit.Sol.to_numpy().T, *grid(log_density, [0, 0], 41))


def test_gblup_is_ridge_regression():
    data = ORCHARD[:80]
    genotypes = pyglmm.read_genotypes(TREES.to_frame()[:100])
    frequency, prior = genotypes.markers["mean"] / 2, {"R": pyglmm.Fixed(1)}
    ridge = pyglmm.Ridge(genotypes, nu=1e9, scale=1 / (2 * frequency @ (1 - frequency)))
    markers = quick("height ~ site", data, markers=ridge, prior=prior, nitt=4000).breeding_values()
    options = {
        "ginverse": {"id": pyglmm.genomic_relationship(genotypes, blend=0)},
        "prior": prior | {"G": pyglmm.Fixed(1)},
    }
    related = quick("height ~ site", data, random="id", nitt=4000, **options).breeding_values()
    assert_within(markers["mean"], related["mean"], 0.2 * related["sd"], "means")
    assert_within(markers["sd"], related["sd"], 0.12 * related["sd"], "standard deviations")


def test_vanradens_matrix(rng):
    genotypes, x = correlated_markers(rng, 12, 30)
    p = genotypes.markers["mean"] / 2
    expected = 0.99 * x @ x.T / (2 * p @ (1 - p)) + 0.01 * np.eye(12)
    np.testing.assert_allclose(
        np.linalg.inv(pyglmm.genomic_relationship(genotypes).inverse.toarray()), expected, atol=1e-9
    )


@pytest.fixture(scope="module")
def orchard():
    return quick("height ~ site", ORCHARD, markers=pyglmm.BayesB(TREES, pi=0.98), nitt=3000, burnin=500, chains=2)


def test_the_orchard_gives_back_its_simulation(orchard):
    values, effects = orchard.breeding_values(), orchard.marker_effects()
    assert values.index.equals(TREES.ids)
    assert np.corrcoef(values["mean"][400:], ORCHARD["true_value"][400:])[0, 1] > 0.8
    assert abs(orchard.heritability()["height"].mean() - 0.5) < 4 * orchard.heritability()["height"].std()
    assert effects.columns.tolist() == ["mean", "sd", "inclusion"]
    np.testing.assert_allclose(values["mean"], TREES.centred().T @ effects["mean"], atol=1e-12)
    assert effective_size(orchard.Markers.to_numpy().reshape(2, -1, 3))[0] > 200
    assert "BayesB on 1,000 markers, pi = 0.98" in str(orchard.summary())


def test_variance_by_window():
    fit = quick("height ~ site", ORCHARD, markers=pyglmm.BayesC(TREES, pi=0.9), pr=True)
    windows, effects = fit.window_variances(length=5_000_000), fit.Sol.to_numpy()[:, 2:]
    assert windows["markers"].tolist() == [49, 50, 50, 50, 1] * 5
    assert windows.loc[6, ["chromosome", "first", "last"]].tolist() == ["2", "m250", "m299"]
    assert windows.loc[6, "variance"] == pytest.approx(
        (effects[:, 249:299] @ TREES.centred()[249:299]).var(axis=1).mean()
    )
    np.testing.assert_allclose(fit.Markers["markers.variance"], (effects @ TREES.centred()[:, :400]).var(axis=1))
    assert len(fit.window_variances()) == 50


def test_new_genotypes_are_matched_by_marker_and_allele(orchard):
    """Among two trees many markers do not vary, and this raw file counts the other allele of every second marker."""
    frame = TREES.to_frame().iloc[[7, 3]].round()
    frame.iloc[:, ::2] = 2 - frame.iloc[:, ::2]
    frame.columns = [f"{name}_{'GA'[j % 2]}" for j, name in enumerate(frame)]
    head = pd.DataFrame(0, frame.index, ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]).assign(IID=["new1", "new2"])
    raw = pd.concat([head, frame.iloc[:, ::-1]], axis=1)
    known = orchard.breeding_values().iloc[[7, 3]]
    for genotypes in (raw, pyglmm.read_genotypes(raw)):
        np.testing.assert_allclose(orchard.breeding_values(genotypes=genotypes), known, rtol=0.15)
        np.testing.assert_allclose(orchard.breeding_values(genotypes=genotypes)["mean"], known["mean"])
    rows = pd.DataFrame({"id": ["new1", "tree8"], "site": "hill"})
    first, second = orchard.predict(rows, genotypes=raw)["fit"]
    assert first == pytest.approx(second)
    with pytest.raises(PyglmmError, match=r"'m1' have other alleles.*T/ and had A/G"):
        orchard.breeding_values(genotypes=raw.rename(columns={"m1_G": "m1_T"}))
    with pytest.raises(PyglmmError, match="lack 1 of the fitted markers: 'm1'"):
        orchard.breeding_values(genotypes=raw.iloc[:, :-1])
    with pytest.warns(PyglmmWarning, match="2,000 missing calls"):
        blank = orchard.breeding_values(genotypes=TREES.to_frame()[:2] * np.nan)
    assert (blank["mean"] == 0).all()
    with pytest.warns(PyglmmWarning, match="run from -1 to 1, and the fitted ones from 0 to 2"):
        orchard.breeding_values(genotypes=TREES.to_frame()[:2] - 1)
    with pytest.raises(PyglmmError, match="need newdata"):
        orchard.predict(genotypes=raw)


def test_the_order_of_the_genotyped_ids_does_not_matter():
    options = {"prior": {"B": pinned([12])}, "nitt": 20, "burnin": 0}
    frames = TREES.to_frame(), TREES.to_frame().sample(frac=1, random_state=1)
    plain, shuffled = (
        quick("height ~ 1", ORCHARD, markers=pyglmm.BayesB(f), **options).breeding_values() for f in frames
    )
    pd.testing.assert_frame_equal(shuffled.loc[plain.index], plain, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pyglmm.BayesB(TREES, pi=1), "probability of no effect"),
        (lambda: pyglmm.Ridge(TREES, pi=0.9), "use BayesC"),
        (lambda: pyglmm.BayesB(TREES, update="jiont"), "Did you mean 'joint'"),
        (lambda: quick("height ~ 1", ORCHARD, markers=TREES), "takes a term"),
        (lambda: quick("height ~ 1", ORCHARD, markers=pyglmm.BayesB(TREES, id="tree")), "column 'tree'"),
        (
            lambda: quick("height ~ 1", ORCHARD.replace("tree3", "oak"), markers=pyglmm.BayesB(TREES)),
            r"'oak' \(row 3\)",
        ),
        (lambda: quick("cbind(height, true_value) ~ trait", ORCHARD, markers=pyglmm.BayesB(TREES)), "trait="),
        (lambda: quick("height ~ 1", ORCHARD, markers=pyglmm.BayesB(TREES), sampler="adaptive"), "marker effects"),
    ],
)
def test_bad_marker_terms(make, message):
    with pytest.raises(PyglmmError, match=message):
        make()
