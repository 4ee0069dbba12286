"""BayesR, markers on several traits, and the move of their shares, against a sum over every marker's class."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.monte_carlo import assert_estimate
from support.oracles import assert_mean, normal_prior, quick, sample
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import PyglmmError
from pyglmm.model.build import build_model
from pyglmm.sampling.steps.markers.scheme import MarkerMoves

pytestmark = pytest.mark.filterwarnings("ignore:In the genotypes", "ignore:.* missing calls in the new genotypes")
TRAITS = ["a", "b"]
RESIDUAL = np.array([[1.0, -0.5], [-0.5, 1.5]])
RATIOS = 0, 0.01, 0.1, 1


class Trial:
    """Three markers in strong linkage, and two traits. Ids have several rows or none, and rows lack either trait."""

    def __init__(self):
        rng = np.random.default_rng(4)
        x = rng.binomial(2, 0.4, (45, 3)).astype(float)
        for j in (1, 2):
            x[:, j] = np.where(rng.random(45) < 0.8, x[:, j - 1], x[:, j])
        x[::4, 0] = np.nan
        self.genotypes = pyglmm.read_genotypes(x, [f"a{i}" for i in range(45)])
        self.calls, self.x = x, np.nan_to_num(x - np.nanmean(x, axis=0))
        self.individual = rng.integers(45, size=60)
        y = np.outer(self.x[self.individual, 1], [0.7, 0.5]) + rng.multivariate_normal([0, 0], RESIDUAL, 60)
        self.complete = pd.DataFrame(np.hstack([y, rng.gamma(3, 0.4, (60, 2))]), columns=["a", "b", "wa", "wb"])
        self.complete["id"] = self.genotypes.ids[self.individual]
        self.gaps = self.complete.copy()
        self.gaps.loc[:9, "a"] = self.gaps.loc[8:24, "b"] = np.nan

    def fit(self, term, data, residual, weighted, **options):
        """Uncorrelated residuals share one variance, which puts the records of both traits in one group."""
        traits, fixed = TRAITS[: len(residual)], residual
        if len(traits) > 1 and not residual[0, 1]:
            options["rcov"], fixed = "trait:units", residual[0, 0]
        options |= {"prior": {"B": normal_prior(len(traits)), "R": pyglmm.Fixed(fixed)}, "markers": term, "pr": True}
        if weighted:
            options["weights"] = [f"w{trait}" for trait in traits] if len(traits) > 1 else "wa"
        return sample("cbind(a, b) ~ trait - 1" if len(traits) > 1 else "a ~ 1", data, "auto", 50_000, **options)

    def equations(self, data, residual, weighted):
        """The effects' information and right-hand side, with the intercepts integrated out."""
        size = len(residual)
        y = data[TRAITS[:size]].to_numpy().T.ravel()
        roots = data[["wa", "wb"][:size]].to_numpy().T.ravel() ** (0.5 * weighted)
        noise = np.kron(residual, np.eye(60)) / np.outer(roots, roots) + np.kron(2 * np.eye(size), np.ones((60, 60)))
        seen = ~np.isnan(y)
        design = np.kron(np.eye(size), self.x[self.individual])[seen]
        solved = np.linalg.solve(noise[np.ix_(seen, seen)], design)
        return design.T @ solved, solved.T @ y[seen]


@pytest.fixture(scope="module")
def trial():
    return Trial()


def enumerate_classes(equations, ratios, concentrations, pi, covariances):
    """Sum over every way to put three markers in classes, with the shares integrated out, for each of some Σ.

    Returns the posterior weights, Σ × ways, and the expectations of some quantities given each.
    """
    (information, rhs), ways = equations, np.array(list(itertools.product(range(len(ratios)), repeat=3)))
    counts = (ways[:, :, None] == np.arange(len(ratios))).sum(axis=1)
    free = (concentrations + counts)[:, pi is not None :]
    log_prior = special.gammaln(free).sum(axis=1) - special.gammaln(free.sum(axis=1))
    shares = free / free.sum(axis=1, keepdims=True)
    if pi is not None:
        log_prior += special.xlogy(counts[:, 0], pi) + (3 - counts[:, 0]) * np.log(1 - pi)
        shares = np.column_stack([np.full(len(ways), pi), (1 - pi) * shares])
    variances = np.array(ratios)[ways][:, :, None] * np.eye(3)
    prior = np.einsum("stu,wjk->swtjuk", covariances, variances).reshape(-1, len(ways), len(rhs), len(rhs))
    growth = np.eye(len(rhs)) + prior @ information
    posterior = np.linalg.solve(growth, prior)
    mean = posterior @ rhs
    weights = special.softmax(log_prior + (mean @ rhs - np.linalg.slogdet(growth)[1]) / 2)
    return weights, {
        "ways": ways,
        "shares": shares,
        "mean": mean,
        "products": posterior + mean[..., None] * mean[..., None, :],
    }


def assert_expectation(draws, values, weights, what):
    """If there are many Σ, they are draws from its prior, and so the expectation has an error of its own."""
    expected = np.sum(weights * values)
    assert_mean(draws, expected, what, np.linalg.norm(np.sum(weights * (values - expected), axis=1)))


def assert_enumerated(fit, weights, exact, pi):
    count = exact["mean"].shape[-1]
    effects = fit.Sol.to_numpy()[:, -count:]
    for i in range(count):
        assert_expectation(effects[:, i], exact["mean"][..., i], weights, f"effect {i}")
        for j in range(i + 1):
            assert_expectation(
                effects[:, i] * effects[:, j], exact["products"][..., i, j], weights, f"product {i}, {j}"
            )
    for j in range(3 * (pi != 0)):
        assert_expectation(effects[:, j] != 0, exact["ways"][:, j] > 0, weights, f"inclusion {j}")
    shares = fit.Markers.filter(regex=r"\.(pi|share)")
    for c in range(pi is not None, shares.shape[1]):
        assert_expectation(shares.iloc[:, c], exact["shares"][:, c], weights, shares.columns[c])
    if shares.shape[1] > 1:
        np.testing.assert_allclose(shares.sum(axis=1), 1)


def draw_covariances(term, data, rng, count):
    """From the prior as the docs define it. Returns the scales too."""
    size = len(term.several_traits) or 1
    if term.scale is None:
        formula = "cbind(a, b) ~ trait - 1" if size > 1 else "a ~ 1"
        scales = build_model(formula, data, markers=term).markers[0].typical_scale * rng.chisquare(1, (count, size))
        roots = np.sqrt(scales)[:, :, None] * np.eye(size)
    else:
        scales, roots = None, np.linalg.cholesky(np.atleast_2d(term.scale))
    standard = stats.invwishart(term.nu + size - 1, term.nu * np.eye(size)).rvs(count, rng).reshape(-1, size, size)
    return roots @ standard @ np.swapaxes(roots, -1, -2), scales


@pytest.mark.parametrize(("pi", "only_the_move"), [(None, False), (0.8, False), (0, False), (None, True)])
def test_bayes_r_with_a_known_variance(trial, monkeypatch, pi, only_the_move):
    """The move of the shares draws every marker, so it is a sampler on its own. No sweep then hides its faults."""
    if only_the_move:
        steps = MarkerMoves.steps
        monkeypatch.setattr(MarkerMoves, "steps", lambda *given: steps(*given)[:1] * 3)
    case = trial.gaps, np.eye(1), True
    fit = trial.fit(pyglmm.BayesR(trial.genotypes, pi=pi, nu=1e12, scale=0.8, ratios=RATIOS), *case)
    weights, exact = enumerate_classes(trial.equations(*case), RATIOS, np.ones(4), pi, np.full((1, 1, 1), 0.8))
    assert_enumerated(fit, weights, exact, pi)
    classes = fit.marker_effects()[["class.0.01", "class.0.1", "class.1"]]
    expected = np.tensordot(weights[0], exact["ways"][:, :, None] == [1, 2, 3], 1)
    assert_estimate(classes, expected, 0.5 / np.sqrt(5000), "classes")  # there are at least so many effective draws


CASES = {
    "BayesR": (pyglmm.BayesR, {"ratios": (0, 0.05, 1)}, "gaps", np.eye(1), False),
    "BayesC with weights": (pyglmm.BayesC, {"scale": 0.2}, "gaps", np.eye(1), True),
    "BayesC on two": (pyglmm.BayesC, {"trait": TRAITS}, "gaps", RESIDUAL, True),
    "a scale matrix": (
        pyglmm.BayesC,
        {"trait": TRAITS, "scale": [[0.2, -0.1], [-0.1, 0.3]]},
        "complete",
        RESIDUAL,
        False,
    ),
    "one residual": (pyglmm.BayesC, {"trait": TRAITS, "scale": [0.2, 0.4], "pi": 0.85}, "gaps", np.eye(2), False),
    "Ridge on two": (pyglmm.Ridge, {"trait": TRAITS}, "complete", RESIDUAL, False),
}


@pytest.mark.parametrize("name", CASES)
def test_an_unknown_covariance_matrix(trial, name):
    kind, options, data, residual, weighted = CASES[name]
    term, case = kind(trial.genotypes, nu=6, **options), (getattr(trial, data), residual, weighted)
    pi, concentrations = term.pi if term.selects else 0, np.ones(3) if kind is pyglmm.BayesR else np.array([9, 1])
    covariances, scales = draw_covariances(term, case[0], monte_carlo_rng(), 8000)
    weights, exact = enumerate_classes(trial.equations(*case), term.classes, concentrations, pi, covariances)
    fit = trial.fit(term, *case)
    assert_enumerated(fit, weights, exact, pi)
    for t, draws in enumerate(fit.Markers.filter(like="scale").to_numpy().T if term.scale is None else ()):
        assert_expectation(draws**0.5, scales[:, [t]] ** 0.5, weights, f"scale {t}")
    if kind is pyglmm.Ridge:  # its genomic covariances are those that the effects' matrix implies
        implied = covariances[:, [0], 1] * trial.x.var(axis=0).sum()
        assert_expectation(np.tanh(fit.covariance("markers").iloc[:, 1]), np.tanh(implied), weights, "the covariance")


@pytest.fixture(scope="module")
def three_traits(trial):
    """The term takes two of them, out of order. One is binary, and a random term acts on all."""
    data = trial.gaps.assign(c=trial.complete["wa"], b=np.heaviside(trial.gaps["b"], 0), pen=np.arange(60) % 6)
    options = {"family": ["gaussian", "gaussian", "threshold"], "random": "pen", "pr": True, "chains": 2}
    term = pyglmm.BayesR(trial.genotypes, trait=["b", "a"], ratios=RATIOS, pi=0)
    return quick("cbind(c, a, b) ~ trait - 1", data, markers=term, **options), data


def test_results_follow_from_the_draws_of_the_effects(trial, three_traits):
    fit, data = three_traits
    effects = np.stack([fit.Sol.filter(regex=f"^trait{trait}.markers") for trait in "ba"], axis=1)
    values = effects @ trial.x.T
    recorded = values[:, :, np.unique(trial.individual[data[TRAITS].notna().any(axis=1)])]
    matrices = np.array([np.cov(draw, ddof=0) for draw in recorded])
    np.testing.assert_allclose(fit.covariance("markers"), matrices.reshape(-1, 4), atol=1e-12)
    correlation = matrices[:, 0, 1] / np.sqrt(matrices[:, 0, 0] * matrices[:, 1, 1])
    np.testing.assert_allclose(fit.correlation()["b", "a"], correlation)
    assert fit.summary().correlations.loc["traita:traitb.markers", "post.mean"] == pytest.approx(correlation.mean())
    for t, trait in enumerate("ba"):
        np.testing.assert_allclose(fit.marker_effects()[trait]["mean"], effects[:, t].mean(axis=0))
        np.testing.assert_allclose(fit.breeding_values()[trait]["sd"], values[:, t].std(axis=0))
        whole = fit.window_variances(markers=3).loc[(trait, 0), "variance"]
        assert whole == pytest.approx(values[:, t].var(axis=1).mean())
    pd.testing.assert_frame_equal(fit.breeding_values(genotypes=trial.genotypes), fit.breeding_values())
    rest = fit.VCV["pen"] + fit.covariance("units")["a", "a"]
    np.testing.assert_allclose(fit.heritability()["a"], matrices[:, 1, 1] / (matrices[:, 1, 1] + rest))
    assert (fit.heritability()["c"] == 0).all()
    rest = fit.VCV["pen"] + fit.covariance("units")["a", "b"]
    np.testing.assert_allclose(fit.phenotypic_covariance()["a", "b"], matrices[:, 0, 1] + rest)


def test_prediction_and_plots_on_several_traits(trial, three_traits):
    fit, data = three_traits
    assert fit.Z.columns.equals(fit.Sol.columns[3:])
    means = fit.Sol.mean().to_numpy()
    predicted = fit.predict(marginal=None, type="terms")["fit"].to_numpy()
    np.testing.assert_allclose(predicted, fit.X @ means[:3] + fit.Z @ means[3:], atol=1e-9)
    renamed = pyglmm.read_genotypes(trial.calls, "new " + trial.genotypes.ids)
    new = fit.predict(data.assign(id="new " + data["id"]), genotypes=renamed, marginal=None, type="terms")
    np.testing.assert_allclose(new["fit"], predicted, atol=1e-9)
    assert fit.heritability(scale="observed")["b"].between(0, 1).all()
    assert [axes.get_title() for axes in fit.plot("manhattan").axes] == ["b", "a"]
    assert "markers" in fit.plot("covariance").axes[0].get_title()
    plt.close("all")


def test_a_saved_fit_goes_on_to_the_same_draws(trial, tmp_path):
    term = pyglmm.BayesR(trial.genotypes, trait=TRAITS, scale={"b": 2, "a": 1}, ratios=RATIOS)
    whole, part = (quick("cbind(a, b) ~ trait - 1", trial.gaps, markers=term, nitt=nitt) for nitt in (300, 170))
    part.save(tmp_path / "fit.nc")
    extended = pyglmm.load(tmp_path / "fit.nc").extend(130, verbose=False)
    pd.testing.assert_frame_equal(extended.Markers, whole.Markers, check_exact=True)
    assert "traits a, b, pi ~ Beta(1, 3), flat shares of the ratios 0.01, 0.1, 1" in str(extended.summary())
    assert extended.Markers[["markers.scale.a", "markers.scale.b"]].iloc[0].tolist() == [1, 2]


def test_a_list_of_one_trait_is_that_trait(trial):
    assert pyglmm.BayesB(trial.genotypes, trait=["a"]).trait == "a"


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("BayesB", {"trait": TRAITS}, "BayesB acts on one trait.*use Ridge, BayesC or BayesR"),
        ("Ridge", {"trait": ["a", "a"]}, "each of them once"),
        ("Ridge", {"trait": []}, "one or more"),
        ("Ridge", {"trait": ["a", "z"]}, "no trait 'z'"),
        ("Ridge", {"trait": TRAITS, "scale": [1, 2, 3]}, "one for each of 'a'"),
        ("Ridge", {"trait": TRAITS, "scale": [[1, 2], [2, 1]]}, "positive definite"),
        ("Ridge", {"trait": "a", "scale": -1}, "positive number, not -1"),
        ("BayesC", {"trait": TRAITS, "update": "single_site"}, "no update='single_site'"),
        ("BayesR", {"ratios": (1e-3, 1e-2)}, "start at 0"),
        ("BayesR", {"ratios": (0, 1, 0.1)}, "and rise"),
    ],
)
def test_bad_terms(trial, kind, options, message):
    with pytest.raises(PyglmmError, match=message):
        build_model("cbind(a, b) ~ trait", trial.gaps, markers=getattr(pyglmm, kind)(trial.genotypes, **options))
