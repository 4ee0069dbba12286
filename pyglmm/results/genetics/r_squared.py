"""Marginal and conditional R²: the shares of variance due to the fixed effects, and to those and the random ones.

On the latent scale they are Nakagawa and Schielzeth's (2013), with Johnson's (2014) mean variance for random slopes,
and the distribution-specific variances of Nakagawa, Johnson and Schielzeth (2017).
"""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import scipy

from pyglmm.errors import one_of
from pyglmm.model.checks.support import require
from pyglmm.model.families.base import integrate
from pyglmm.model.families.parameters import NOISE_VARIANCE
from pyglmm.model.families.quadrature import normal_nodes, roots
from pyglmm.model.families.zeros import Inflated
from pyglmm.progress import stage
from pyglmm.results.genetics.observed import ObservedMoments, over_draws
from pyglmm.results.genetics.populations import Names, Population, across, labelled
from pyglmm.results.genetics.shares import SCALES
from pyglmm.results.genetics.variances import (
    family_variances,
    random_parts,
    share_of,
    summed_variances,
    variances,
)
from pyglmm.results.posterior import Posterior
from pyglmm.support import features

_HIGHEST_DEGREE, _MOST_POLYNOMIALS = 15, 150  # in the expansion of an expected response
_SINGULAR = 1e-7  # of the largest latent standard deviation
_KINDS = "marginal", "conditional"


def r_squared(posterior: Posterior, scale: str, by: Names) -> pd.DataFrame:
    one_of(scale, "scale", SCALES)
    require(posterior.model, features.R_SQUARED)

    def within(population: Population) -> pd.DataFrame:
        found = (_latent if scale == "latent" else _observed)(posterior, population)
        columns = labelled([(trait, kind) for trait in found for kind in _KINDS], ["trait", "R²"])
        return posterior.frame(np.hstack(list(found.values())), columns if len(found) > 1 else columns.droplevel(0))

    return across(posterior, by, None, within)


def _latent(posterior: Posterior, population: Population) -> dict[str, np.ndarray]:
    """Give each trait's draws of the marginal and the conditional R² on the latent scale."""
    model, traits = posterior.model, posterior.model.responses.trait
    fixed = np.column_stack([_fixed_variance(posterior, population, code) for code in range(len(traits.levels))])
    random = sum(variances(posterior, part, population) for part in random_parts(model))
    noise = family_variances(posterior, population)
    for j, response in enumerate(model.responses.each):
        codes = traits.codes[response.records[:, 0]]
        if (constant := response.family.distribution_variance) is None:
            noise[:, codes] = over_draws(posterior, population, j, (), _distribution_variance)
        else:
            noise[:, codes] += constant
    total = fixed + noise + summed_variances(posterior, population)
    shares = np.stack([share_of(fixed, total), share_of(fixed + random, total)], axis=2)
    return dict(zip(traits.levels, shares.swapaxes(0, 1), strict=True))


@stage("Taking the variance of the fixed effects")
def _fixed_variance(posterior: Posterior, population: Population, trait: int) -> np.ndarray:
    records = population.records(trait)
    predictors = population.fixed_part(posterior, records, offset=False)
    # Without its first value taken away, a constant predictor could have a variance from the rounding of its mean.
    return np.array([np.var(values - values[0], ddof=1) if len(records) > 1 else np.nan for values in predictors])


def _distribution_variance(moments: ObservedMoments) -> np.ndarray:
    """Carry the variance of the response, given its latent variables, back to the scale of each of those."""
    family, given = moments.family, moments.given
    if isinstance(family, Inflated):
        count = replace(given, latent=given.latent[:1])
        alone = replace(moments, family=family.count, given=count, covariance=moments.covariance[:, :1, :1])
        noise = family.count.distribution_variance or _distribution_variance(alone)
        return np.append(noise, NOISE_VARIANCE[family.zero_part.link])
    if not family.measured:
        below, centre, above = (np.log(family.expect(replace(given, latent=0 * given.latent + h))) for h in (-1, 0, 1))
        if np.allclose(slope := above - centre, centre - below):  # a log link, for the lognormal approximation
            variance = family.variance(replace(given, latent=(np.log(moments.mean) - centre) / slope))
            return np.log1p(variance / moments.mean**2) / slope**2 @ moments.weights
    return integrate(family.variance, given, moments.covariance) @ moments.weights / moments.slopes[0] ** 2


def _observed(posterior: Posterior, population: Population) -> dict[str, np.ndarray]:
    """Give each outcome's draws of the marginal and the conditional R² on the scale of the data."""
    parts = random_parts(posterior.model)

    def shares(moments: ObservedMoments) -> np.ndarray:
        random = _variance_within_rows(moments) @ moments.weights if parts else 0
        return np.column_stack([moments.fixed_variance, moments.fixed_variance + random]) / moments.variance[:, None]

    found: dict[str, np.ndarray] = {}
    for j, response in enumerate(posterior.model.responses.each):
        draws = over_draws(posterior, population, j, parts, shares, same_exposure=True)
        found |= dict(zip(response.data.traits, draws.swapaxes(0, 1), strict=False))
    return found


def _variance_within_rows(moments: ObservedMoments) -> np.ndarray:
    """Give outcomes × rows of the variance of the expected response that the random effects cause."""
    if moments.family.closed_form:
        deviations, chances = moments.deviations()
        return deviations**2 @ chances
    # A quadrature within a quadrature would be too slow here. Take axes on which the latent variables are independent,
    # and the random effects have the share ρᵢ of axis i, and expand the expected response in Hermite polynomials. By
    # Mehler's formula, the effects explain Π ρᵢ^kᵢ of the variance of a term that has the degree kᵢ along axis i.
    root = roots(moments.covariance)
    whiten = np.linalg.pinv(root, _SINGULAR)
    shares, axes = np.linalg.eigh(whiten @ moments.chosen_covariance @ whiten.swapaxes(1, 2))
    (nodes, chances), (degrees, projection) = normal_nodes(shares.shape[1], wide=True), _expansion(shares.shape[1])
    values = moments.family.expect(moments.shifted(root @ axes @ nodes)).reshape(-1, len(root), len(chances))
    values -= (values @ chances)[..., None]
    terms = (values @ projection) ** 2
    higher = (values**2 @ chances - terms.sum(axis=2)) * shares.mean(axis=1) ** (degrees.max() + 1)
    return (terms * np.prod(shares[:, None] ** degrees, axis=2)).sum(axis=2) + higher


@cache
def _expansion(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose orthonormal Hermite polynomials in so many variables.

    Give terms × variables of their degrees, and nodes × terms of the matrix that turns a function's values at the
    quadrature's nodes into its coefficients.
    """
    most = max(k for k in range(1, _HIGHEST_DEGREE + 1) if k == 1 or math.comb(size + k, k) <= _MOST_POLYNOMIALS)
    products = combinations_with_replacement(range(size + 1), most)  # the last variable stands for a factor of 1
    degrees = np.array([np.bincount(product, minlength=size + 1)[:size] for product in products])
    nodes, chances = normal_nodes(size, wide=True)
    each = np.polynomial.hermite_e.hermevander(nodes.T, most) / np.sqrt(scipy.special.factorial(np.arange(most + 1)))
    basis = each[:, np.arange(size), degrees].prod(axis=2)
    return degrees, np.linalg.solve(basis.T * chances @ basis, basis.T * chances).T
