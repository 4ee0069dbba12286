"""Fields under every scheme, and a field as the residual of counts, against dense covariance matrices."""

import functools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats
from support.integration import assert_weighted
from support.monte_carlo import assert_estimate
from support.oracles import assert_mean, normal_prior, prior_draws, quick
from support.seeds import monte_carlo_rng

import pyglmm
from pyglmm import PyglmmError

FIELD = "ar1(col):ar1(row)"

# One plot of the 3 × 3 is absent, and each trait has a gap. Where a is high, so is the count n.
DATA = pd.DataFrame(
    {
        "col": [2, 0, 0, 1, 1, 2, 0, 2],
        "row": [0, 0, 1, 0, 2, 1, 2, 2],
        "a": [-0.9, 1.2, 1.0, np.nan, 0.3, -1.1, 1.4, -0.5],
        "n": [0, 3, np.nan, 1, 1, 0, 4, 0],
        "g": [0, 1, 2, 0, 1, 2, 0, 1],
        "w": [1, 3, 0.5, 2, 1, 3, 0.5, 2],
    }
)
ONE, TWO = {"V": 0.6, "nu": 6}, {"V": 0.6 * np.eye(2), "nu": 6}
MODELS = {
    "random": {"formula": "a ~ 1", "random": f"g + {FIELD}", "rcov": "units", "weights": "w"},
    "residual": {"formula": "a ~ 1", "random": "g", "rcov": FIELD, "weights": "w"},
    "random, on counts": {"formula": "n ~ 1", "random": f"g + {FIELD}", "rcov": "units", "family": "poisson"},
    "residual of counts": {"formula": "n ~ 1", "random": "g", "rcov": FIELD, "family": "poisson"},
    "residual of both": {
        "formula": "cbind(a, n) ~ 1",
        "random": "g",
        "rcov": f"us(trait):{FIELD}",
        "family": ["gaussian", "poisson"],
        "weights": ["w", None],
    },
}


def traits_of(name):
    return "an" if "both" in name else "n" if "counts" in name else "a"


def fit_of(name, **options):
    prior = {"B": normal_prior(1, 0.5), "G": pyglmm.IW(**ONE), "R": TWO if "both" in name else ONE}
    return quick(**{"data": DATA, "prior": prior, "pl": True} | MODELS[name] | options)


def plot_correlations(rho_col, rho_row):
    """Give the correlations between the rows of the data, for each of some pairs of parameters."""
    cols, rows = (abs(np.subtract.outer(*[DATA[axis].to_numpy()] * 2)) for axis in ("col", "row"))
    return np.power.outer(rho_col, cols) * np.power.outer(rho_row, rows)


def given_gaussian_records(traits, mean, covariance, repeats, rng):
    """Draw from each of some normal distributions, whose first rows are the records, given the Gaussian responses.

    Returns rows × distributions × repeats of values, and for each draw the log density of all the responses.
    """
    y, (count, size, _) = DATA[list(traits)].to_numpy().ravel(order="F"), covariance.shape
    is_count = np.repeat([trait == "n" for trait in traits], len(DATA))
    gaussian, counts = np.flatnonzero(~np.isnan(y) & ~is_count), np.flatnonzero(~np.isnan(y) & is_count)
    order, seen = np.append(gaussian, np.setdiff1d(np.arange(size), gaussian)), len(gaussian)
    root, standard = np.linalg.cholesky(covariance[:, order][:, :, order]), rng.normal(size=(count, size, repeats))
    standard[:, :seen] = np.linalg.solve(root[:, :seen, :seen], y[gaussian, None] - mean)
    values = (mean + root @ standard).transpose(1, 0, 2)[np.argsort(order)]
    log_density = stats.norm.logpdf(standard[:, :seen, :1]) - np.log(root[:, range(seen), range(seen), None])
    of_counts = np.tensordot(y[counts], values[counts], 1) - np.exp(values[counts]).sum(axis=0)
    return values, log_density.sum(axis=1) + of_counts - special.gammaln(y[counts] + 1).sum()


def covariances(name, variances):
    """Give the covariance matrices of the records' residuals, and of their random effects, from the columns of VCV."""
    traits, is_random = traits_of(name), name.startswith("random")
    of_g, *matrix, rho_col, rho_row = variances[: len(variances) - is_random]
    scales = np.concatenate([DATA.w**-0.5 if trait == "a" else np.ones(len(DATA)) for trait in traits])
    groups, matrix = np.tile(DATA.g, len(traits)), np.reshape(matrix, (len(traits), len(traits), -1))
    field = np.einsum("ijd,dpq->dipjq", matrix, plot_correlations(rho_col, rho_row)).reshape(-1, *[len(scales)] * 2)
    of_groups = np.multiply.outer(of_g, np.equal.outer(groups, groups))
    if is_random:
        return np.multiply.outer(variances[-1], np.diag(scales**2)), of_groups + field
    return field * np.outer(scales, scales), of_groups


@functools.lru_cache(maxsize=1)
def weighted_draws(name, stream, count=25_000):
    """Draw the (co)variances from their priors. Give the columns of VCV, Liab and Sol, and each draw's log weight."""
    rng = np.random.default_rng(stream)
    priors = [ONE, TWO if "both" in name else ONE, *[ONE] * name.startswith("random")]
    of_g, of_field, *nugget = (prior_draws(prior, count, rng).reshape(count, -1).T for prior in priors)
    variances = np.vstack([of_g, of_field, rng.uniform(-1, 1, (2, count)), *nugget])
    with_intercept = 0.5 + np.pad(sum(covariances(name, variances)), [(0, 0), (0, 1), (0, 1)])
    values, log_weights = given_gaussian_records(traits_of(name), 0, with_intercept, 1, rng)
    return np.vstack([variances, values[..., 0]]), log_weights[:, 0]


SCHEMES = {
    "random": "gibbs interweaving hybrid adaptive collapsed spectral marginal-hamiltonian strata",
    "residual": "gibbs interweaving collapsed marginal-hamiltonian strata",
    "random, on counts": "interweaving collapsed spectral",
    "residual of counts": "auto",
    "residual of both": "auto",
}


@pytest.mark.parametrize(("name", "sampler"), [(name, each) for name, all_ in SCHEMES.items() for each in all_.split()])
def test_the_posterior_is_that_of_weighted_draws_from_the_prior(name, sampler):
    fit = fit_of(name, sampler=sampler, nitt=30_000 if "both" in name else 6000, burnin=1000)
    expected, log_weights = weighted_draws(name, monte_carlo_rng().integers(2**60))
    found = pd.concat([fit.VCV, fit.Liab, fit.Sol], axis=1)
    for (label, draws), values in zip(found.items(), expected, strict=True):
        for power in (1, 2) if np.ptp(draws) > 1e-9 else ():
            assert_weighted(np.tanh(draws) ** power, np.tanh(values) ** power, log_weights, f"{label}^{power}")


@pytest.mark.parametrize("terms", [{"random": FIELD, "rcov": "units"}, {"random": "g", "rcov": FIELD}])
def test_an_expansion_that_no_step_would_move_is_refused(terms):
    with pytest.raises(PyglmmError, match="expansion that is not a half-t with a field"):
        fit_of("residual", prior={"G": ONE | {"alpha.mu": 3, "alpha.V": 1}}, **terms)


@pytest.fixture(scope="module")
def both():
    return fit_of("residual of both", nitt=1600, burnin=1000, pr=True)


def parts_of(fit):
    """Give draws × records of the predictor, and draws × records × records of the residuals' covariances."""
    predictor = fit.Sol[["(Intercept)"]].to_numpy() + fit.Sol[[f"g.{g}" for g in np.tile(DATA.g, 2)]].to_numpy()
    return predictor, covariances("residual of both", fit.VCV.to_numpy().T)[0]


def test_the_deviance_is_conditional_on_the_latent_variables_of_the_counts(both):
    assert list(both.Sol) == ["(Intercept)", "g.0", "g.1", "g.2"]
    gaussian, counts = np.flatnonzero(DATA.a.notna()), len(DATA) + np.flatnonzero(DATA.n.notna())
    np.testing.assert_allclose(both.Liab[gaussian] - DATA.a[gaussian], 0, atol=1e-12)
    (predictors, residuals), latents = parts_of(both), both.Liab.to_numpy()
    for draw in (0, 300, -1):

        def log_density(records, draw=draw):
            normal = stats.multivariate_normal(predictors[draw, records], residuals[draw][np.ix_(records, records)])
            return normal.logpdf(latents[draw, records])

        expected = stats.poisson.logpmf(DATA.n.dropna(), np.exp(latents[draw, counts])).sum()
        expected += log_density(np.append(gaussian, counts)) - log_density(counts)
        assert both.Deviance.iloc[draw] == pytest.approx(-2 * expected)


def test_predictions_and_heritability_treat_the_field_as_a_residual(both):
    predictors, residuals = parts_of(both)
    variances, of_counts = np.diagonal(residuals, axis1=1, axis2=2), slice(len(DATA), None)
    predicted = both.predict(marginal=None)["fit"]
    np.testing.assert_allclose(predicted["a"], predictors[:, : len(DATA)].mean(axis=0))
    np.testing.assert_allclose(predicted["n"], np.exp(predictors + variances / 2)[:, of_counts].mean(axis=0))
    expected = both.VCV["g"] / (both.VCV["g"] + both.VCV["traitn:traitn.col:row"])
    np.testing.assert_allclose(both.heritability("g")["n"], expected)


def test_simulated_counts_covary_with_the_gaussian_trait_and_with_their_neighbours(both):
    """The chance that a count is 0 is bounded, unlike its mean. Its expected products come from dense draws."""
    predictors, residuals = (np.repeat(part, 30, axis=0) for part in parts_of(both))
    rng = monte_carlo_rng()
    dense = predictors + np.matvec(np.linalg.cholesky(residuals), rng.normal(size=predictors.shape))
    dense[:, len(DATA) :] = rng.poisson(np.exp(dense[:, len(DATA) :]))
    simulated = both.simulate(len(both.VCV), marginal=None, seed=1).to_numpy().T
    for first, second in [(1, 1), (2, 2), (1, 2), (1, 9), (2, 9), (9, 9), (9, 10)]:
        ours, theirs = (
            np.tanh(y[:, first] - (first > 7)) * np.tanh(y[:, second] - (second > 7)) for y in (simulated, dense)
        )
        assert_mean(ours, theirs.mean(), f"records {first} and {second}", theirs.std() / len(theirs) ** 0.5)


def test_the_map_shows_the_residuals_that_the_counts_carry(both):
    figure = both.plot("field")
    means = (both.Liab.to_numpy() - parts_of(both)[0]).mean(axis=0).reshape(2, -1)
    for axes, trait, values in zip((axes for axes in figure.axes if axes.get_title()), "an", means, strict=True):
        expected = DATA.assign(e=np.where(DATA[trait].isna(), np.nan, values)).pivot(
            index="row", columns="col", values="e"
        )
        np.testing.assert_allclose(axes.collections[0].get_array().filled(np.nan), expected, atol=1e-9)
    pyplot.close(figure)


def test_the_marginal_dic_and_the_evidence_integrate_the_field_out():
    name, rng = "residual of counts", monte_carlo_rng()
    fit = fit_of(name, nitt=3000, burnin=1000, thin=5)
    table = pd.concat([fit.VCV, fit.Sol], axis=1).to_numpy()

    def deviances(rows, repeats):
        covariance = sum(covariances(name, rows[:, :-1].T))
        log_weights = given_gaussian_records("n", rows[:, -1, None, None], covariance, repeats, rng)[1]
        return -2 * special.logsumexp(log_weights, b=1 / repeats, axis=1)

    each, at_means = deviances(table, 2000), deviances(np.tile(table.mean(axis=0), (20, 1)), 10_000)
    expected, error = 2 * each.mean() - at_means.mean(), at_means.std() / 20**0.5
    assert_estimate(fit.marginal_DIC, expected, fit.marginal_DIC.mcse, "marginal DIC", expected_error=error)

    weights, evidence = np.exp(weighted_draws(name, rng.integers(2**60))[1]), fit.log_evidence()
    error = stats.sem(weights) / weights.mean()
    assert_estimate(evidence, np.log(weights.mean()), evidence.mcse, "evidence", expected_error=error)


@pytest.mark.parametrize(
    ("name", "sampler"), [("residual of both", "auto"), ("random", "gibbs"), ("residual", "collapsed")]
)
def test_a_saved_fit_goes_on_as_if_it_had_not_stopped(name, sampler, tmp_path):
    fit_of(name, sampler=sampler, nitt=117, pr=True).save(tmp_path / "fit.nc")
    extended, longer = (
        pyglmm.load(tmp_path / "fit.nc").extend(23, verbose=False),
        fit_of(name, sampler=sampler, nitt=140, pr=True),
    )
    for table in ("Sol", "VCV", "Liab"):
        pd.testing.assert_frame_equal(getattr(extended, table), getattr(longer, table), check_exact=True)
    assert pytest.approx(longer.DIC) == extended.DIC
