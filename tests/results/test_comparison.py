"""The pointwise likelihood against direct integration, and cross-validation against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.family_cases import CASES
from support.monte_carlo import assert_within
from support.oracles import normal_nodes, normal_prior, pinned, quick

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot identify")
CHICKS = pyglmm.datasets.cross_fostering()[0]
MEAN, R = np.array([0.4, -0.5]), np.array([[0.2, -0.05], [-0.05, 0.6]])
BRIEF = {"nitt": 4, "burnin": 0}


@pytest.mark.parametrize("name", CASES)
def test_every_familys_residual_is_integrated_out(name):
    case, size = CASES[name], CASES[name].latents
    prior = {"B": pinned(MEAN[:size]), "R": pyglmm.Fixed(R[:size, :size])}
    terms = "trait - 1 + us(trait):units" if size > 1 else "1"
    fit = quick(f"{case.left} ~ {terms}", case.data, family=name.split()[0], prior=prior, **BRIEF)
    z, weights = normal_nodes(40 if size > 1 else 150)
    places = np.indices([len(z)] * size).reshape(size, -1)
    latent = MEAN[:size, None] + np.linalg.cholesky(R[:size, :size]) @ z[places]
    exact = special.logsumexp(case.each_row(*latent), axis=1, b=weights[places].prod(axis=0))
    np.testing.assert_allclose(fit.log_likelihood().iloc[-1], exact, atol=2e-3)


def test_a_count_far_from_its_mean():
    y = np.array([0, 3, 5000, 200_000])
    fit = quick(
        "y ~ 1", pd.DataFrame({"y": y}), family="poisson", prior={"B": pinned([1]), "R": pyglmm.Fixed(4)}, **BRIEF
    )
    axis = np.linspace(-15, 15, 300_001)
    exact = special.logsumexp(stats.poisson.logpmf(y[:, None], np.exp(axis)) + stats.norm.logpdf(axis, 1, 2), axis=1)
    np.testing.assert_allclose(fit.log_likelihood().iloc[-1], exact + np.log(1e-4), atol=2e-3)


def test_correlated_liabilities_beside_a_measurement_and_missing_values():
    data = CHICKS[:30].assign(score=CHICKS.ticks % 3)
    data.loc[0, "tarsus"] = data.loc[1, "score"] = data.loc[2, ["tarsus", "fledged", "score"]] = np.nan
    families, matrix = ["threshold", "threshold", "gaussian"], np.array([[1, 0.6, 0.3], [0.6, 1, -0.2], [0.3, -0.2, 2]])
    options = {"family": families, "prior": {"R": pyglmm.Fixed(matrix)}, "pr": True, **BRIEF}
    fit = quick("cbind(fledged, score, tarsus) ~ trait - 1", data, **options)
    mean, edges = fit.Sol.iloc[-1].to_numpy(), np.array([[-9, 0, 9, 9], [-9, 0, fit.CP.iloc[-1, 0], 9]])
    assert 2 not in fit.log_likelihood()
    for row in (0, 1, 3, 4, 5):
        *classes, y = data.loc[row, ["fledged", "score", "tarsus"]]
        low, high = np.transpose(
            [(-9, 9) if np.isnan(k) else e[int(k) : int(k) + 2] for k, e in zip(classes, edges, strict=True)]
        )
        slopes = 0 * mean[:2] if np.isnan(y) else matrix[2, :2] / 2
        rest = stats.multivariate_normal(
            mean[:2] + slopes * np.nan_to_num(y - mean[2]), matrix[:2, :2] - 2 * np.outer(slopes, slopes)
        )
        exact = np.log(rest.cdf(high, lower_limit=low)) + np.nan_to_num(stats.norm.logpdf(y, mean[2], 2**0.5))
        assert fit.log_likelihood().iloc[-1][row] == pytest.approx(exact, abs=3e-3)


def test_rows_with_correlated_residuals_are_one_unit_and_sampling_errors_are_integrated_out():
    long = CHICKS[:20].melt("animal", ["tarsus", "back"], "which", "y").assign(v=np.linspace(0.1, 1, 40))
    fit = quick(
        "y ~ 1", long, rcov="us(which):animal", mev="v", prior={"B": pinned([0]), "R": pyglmm.Fixed(R)}, **BRIEF
    )
    pair = long.loc[[23, 3]]
    assert fit.log_likelihood().columns.tolist() == list(range(20))
    assert fit.log_likelihood().iloc[0][3] == pytest.approx(
        stats.multivariate_normal(cov=R + np.diag(pair["v"])).logpdf(pair["y"])
    )


@pytest.fixture(scope="module")
def normal_model():
    """With known variances, and each row's exact predictive density given some of the others."""
    data = CHICKS[:60]
    prior = {"B": normal_prior(1), "G": pyglmm.Fixed(0.3), "R": pyglmm.Fixed(0.8)}
    same, y = data["dam"].to_numpy()[:, None] == data["dam"].to_numpy(), data["tarsus"].to_numpy()
    covariance = 2 + 0.3 * same + 0.8 * np.eye(60)

    def exact(row, seen):
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, row])
        return stats.norm.logpdf(
            y[row], slopes @ y[seen], np.sqrt(covariance[row, row] - slopes @ covariance[seen, row])
        )

    return data, quick("tarsus ~ 1", data, random="dam", prior=prior, nitt=4100, pr=True), exact


def test_loo(normal_model):
    _, fit, exact = normal_model
    result = fit.loo()
    assert_within(result.pointwise["elpd"], [exact(i, np.arange(60) != i) for i in range(60)], 0.08, "elpd")
    assert result.elpd == pytest.approx(result.pointwise["elpd"].sum())
    assert fit.to_arviz(log_likelihood=True).log_likelihood["y"].shape == (1, 4000, 60)


@pytest.mark.parametrize("group", [None, "dam"])
def test_kfold(normal_model, group):
    data, fit, exact = normal_model
    table = fit.kfold(3, group, verbose=False).pointwise
    folds = table["fold"].to_numpy()
    assert_within(table["elpd"], [exact(i, folds != folds[i]) for i in range(60)], 0.1, "elpd")
    assert (table["fold"].groupby(data["dam"]).nunique() == 1).all() == bool(group)


@pytest.mark.parametrize("criterion", ["loo", "kfold"])
def test_cross_validation_compares_across_families(criterion):
    """`ordinal` and `threshold` are one model, though their DICs differ."""
    models = {
        "threshold": {"formula": "fledged ~ hatchdate", "family": "threshold"},
        "ordinal": {"formula": "fledged ~ hatchdate", "family": "ordinal"},
        "no date": {"formula": "fledged ~ 1", "family": "threshold"},
    }
    fits = pyglmm.fit_all(models, data=CHICKS[:400], nitt=700, thin=1, chains=1, seed=1, verbose=False)
    table = pyglmm.compare(fits, criterion, folds=3, verbose=False)
    assert table.index[-1] == "no date"
    assert table["elpd_diff"].iloc[1] > -0.5
    assert abs(table.loc["ordinal", "DIC"] - table.loc["threshold", "DIC"]) > 10


def test_loo_says_when_it_cannot_be_trusted():
    data = CHICKS[:30].assign(tarsus=[50, *CHICKS.tarsus[1:30]])
    with pytest.warns(PyglmmWarning, match="unreliable for 1 of 30 rows .* Use kfold"):
        quick("tarsus ~ 1", data, nitt=1100).loo()


def test_a_dic_that_is_mostly_noise():
    """Only the sum of these two variances is known, so the deviance wanders."""
    data = CHICKS.assign(chick=range(len(CHICKS)))
    fits = {seed: quick("tarsus ~ sex + (1 | chick)", data, seed=seed) for seed in (1, 2, 3)}
    with pytest.warns(PyglmmWarning, match="Monte Carlo error is too large"):
        pyglmm.compare(fits)


def test_only_criteria_that_the_fits_have_are_recommended():
    data, genotypes = pyglmm.datasets.orchard()
    fits = {
        family: quick("round(abs(height)) ~ 1", data, family=family, markers=pyglmm.Ridge(genotypes), nitt=120)
        for family in ("gaussian", "poisson")
    }
    with pytest.warns(PyglmmWarning, match='Do not rank them by it. Use criterion="kfold"'):
        pyglmm.compare(fits)


def test_what_cannot_be_compared():
    plain = quick("tarsus ~ sex", CHICKS)
    with pytest.raises(PyglmmError, match="different orders"):
        pyglmm.compare({"a": plain, "b": quick("tarsus ~ sex", CHICKS[::-1])}, "loo")
    with pytest.warns(PyglmmWarning, match="Only some of these fits have mev"):
        pyglmm.compare({"a": plain, "b": quick("tarsus ~ sex", CHICKS, mev=np.full(len(CHICKS), 0.1))})
    with pytest.raises(PyglmmError, match="Without one of the folds, 'sexMale' cannot be estimated"):
        plain.kfold(2, "sex")
    with pytest.raises(PyglmmError, match="In the model 'b': The data have no column 'age'"):
        pyglmm.fit_all({"a": {"formula": "tarsus ~ 1"}, "b": {"formula": "tarsus ~ age"}}, data=CHICKS)
