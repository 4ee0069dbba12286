"""A hetgaussian trait beside traits of other families, to which a random term couples it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp
from support.oracles import assert_posterior, grid, log_inverse_gamma, normal_nodes, normal_prior, pinned, quick, sample

import pyglmm

FORMULA = "cbind(y, z) ~ trait - 1 + us(trait):g"
G = np.array([[1.0, 0.2, 0.6], [0.2, 0.5, 0.45], [0.6, 0.45, 0.9]])  # of the mean of y, its log variance, and z


def with_products(values):
    """Add the products of z's parameter with the other two, whose means depend on how the traits are coupled."""
    return np.vstack([values, values[:2] * values[2]])


@pytest.fixture(scope="module")
def grouped():
    """Give data with a gap in each trait, and the posterior of the intercepts and the log residual variance of z."""
    rng = np.random.default_rng(3)
    effects = rng.multivariate_normal(np.zeros(3), G, 5).T[:, :, None]
    y, z = rng.normal(effects[0], np.exp(effects[1] / 2), (5, 4)), rng.normal(effects[2], 0.7, (5, 4))
    y[0, 0] = z[1, 2] = np.nan
    nodes, weights = normal_nodes(16)
    shifts = G[1, :, None] / np.sqrt(G[1, 1]) * nodes  # the expected effects, given that on the log variance
    rest = G - np.outer(G[1], G[1]) / G[1, 1]

    def log_density(x):
        means = x[:3, :, None] + shifts[:, None]
        noise = np.exp(means[1]), np.exp(x[3])[:, None]
        value = log_inverse_gamma(x[3], 0.5, 8) - (x[:3] ** 2).sum(axis=0) / 4
        for rows in zip(y, z, strict=True):  # a group's two averages are bivariate normal, and the rest is independent
            rows = [row[~np.isnan(row)] for row in rows]
            within = sum((len(r) - 1) * np.log(v) + len(r) * r.var() / v for r, v in zip(rows, noise, strict=True))
            a, b = rows[0].mean() - means[0], rows[1].mean() - means[2]
            var_a, var_b, cov = rest[0, 0] + noise[0] / len(rows[0]), rest[2, 2] + noise[1] / len(rows[1]), rest[0, 2]
            det = var_a * var_b - cov**2
            between = np.log(det) + (a * a * var_b - 2 * a * b * cov + b * b * var_a) / det
            value += logsumexp(-(within + between) / 2, b=weights, axis=1)
        return value

    data = pd.DataFrame({"y": y.ravel(), "z": z.ravel(), "g": np.repeat(list("abcde"), 4)})
    return data, *grid(log_density, [0, 0, 0, -1], points=13, reach=6)


@pytest.mark.parametrize(("scheme", "rcov"), [("marginal", None), ("non-centred", "idh(at.level(trait, 3)):units")])
def test_beside_a_gaussian_trait(grouped, scheme, rcov, force):
    force(scheme)
    data, nodes, weights = grouped
    prior = {"B": normal_prior(3), "G": pyglmm.Fixed(G), "R": {"V": 0.5, "nu": 8}}
    fit = sample(FORMULA, data, "auto", 16_000, family=["hetgaussian", "gaussian"], prior=prior, rcov=rcov)
    draws = np.vstack([fit.Sol.to_numpy().T, np.log(fit.VCV.iloc[:, -1])])
    assert_posterior(with_products(draws), with_products(nodes), weights)


@pytest.mark.parametrize(
    ("family", "log_likelihood"),
    [
        ("threshold", lambda z, latent: stats.norm.logcdf((2 * z - 1) * latent)),
        ("poisson", lambda z, latent: stats.poisson.logpmf(z, np.exp(latent))),
    ],
)
def test_beside_a_discrete_trait(family, log_likelihood):
    data = pd.DataFrame({"y": [0.4, 1.9, -0.3, np.nan, 1.1], "z": [1, 1, 0, 1, 1], "g": "only"})

    def log_density(effects):
        of_y = stats.norm.logpdf(data.y.dropna().to_numpy()[:, None], effects[0], np.exp(effects[1] / 2))
        of_z = log_likelihood(data.z.to_numpy()[:, None], effects[2])
        return stats.multivariate_normal(cov=G).logpdf(effects.T) + of_y.sum(axis=0) + of_z.sum(axis=0)

    prior = {"B": pinned([0, 0, 0]), "G": pyglmm.Fixed(G)}
    fit = sample(FORMULA, data, "auto", 16_000, family=["hetgaussian", family], prior=prior, rcov="0", pr=True)
    nodes, weights = grid(log_density, [0, 0, 0])
    assert_posterior(with_products(fit.Sol.to_numpy().T[3:]), with_products(nodes), weights)


def test_results_give_each_trait_its_kind_of_noise(grouped, tmp_path):
    data = grouped[0]
    options = {"family": ["gaussian", "hetgaussian"], "pr": True, "nitt": 160}
    quick("cbind(z, y) ~ trait - 1 + us(trait):g", data, **options).save(tmp_path / "fit.nc")
    fit = pyglmm.load(tmp_path / "fit.nc")
    traits, residual = ["z", "y", "logvar_y"], fit.VCV.iloc[:, -1].to_numpy()
    between = {trait: fit.VCV[f"trait{trait}:trait{trait}.g"] for trait in traits}
    noise = {"z": residual, "y": np.exp(fit.Sol["traitlogvar_y"] + between["logvar_y"] / 2)}
    shares = fit.heritability("g")
    for trait in noise:
        np.testing.assert_allclose(shares[trait], between[trait] / (between[trait] + noise[trait]))

    z, y, log_variance = (
        fit.Sol[[f"trait{trait}"]].to_numpy() + fit.Sol[[f"trait{trait}.g.{level}" for level in data.g]].to_numpy()
        for trait in traits
    )
    rows = (
        stats.norm.logpdf(data.z, z, np.sqrt(residual)[:, None]),
        stats.norm.logpdf(data.y, y, np.exp(log_variance / 2)),
    )
    np.testing.assert_allclose(fit.log_likelihood(), np.nansum(rows, axis=0))
    np.testing.assert_allclose(fit.predict(marginal=None).squeeze(), np.append(z.mean(axis=0), y.mean(axis=0)))
    assert "No latent residual" not in str(fit.summary())
