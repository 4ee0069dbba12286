"""Counts whose rate has a gamma distribution."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from pyglmm.compiled import kernel
from pyglmm.compiled.gamma import log_rising_ratio
from pyglmm.compiled.special import softplus
from pyglmm.model.families.base import Column, Given, Kernel, Likelihood, Observations
from pyglmm.model.families.counts import Poisson
from pyglmm.model.families.links import log_any_success
from pyglmm.model.families.parameters import dispersion_parameter


@kernel
def negative_binomial(data: Likelihood) -> None:
    """y holds the count and the density's constant."""
    size = 1 / data.dispersion[0]
    log_size = math.log(size)
    for i in range(len(data.log_density)):
        count, log_mean = data.y[0, i], data.latent[0, i]
        hazard, chance = softplus(log_mean - log_size)
        constant = log_rising_ratio(size, count)[0] + data.y[1, i]
        data.log_density[i] = count * log_mean - (count + size) * hazard + constant
        data.slope[0, i] = count - (count + size) * chance


@kernel
def truncated_negative_binomial(data: Likelihood) -> None:
    """A zero is as likely as no success in `size` trials whose odds are the mean over the size."""
    negative_binomial(data)
    size = 1 / data.dispersion[0]
    log_size = math.log(size)
    for i in range(len(data.log_density)):
        value, slope = log_any_success(data.latent[0, i] - log_size, size)
        data.log_density[i] -= value
        data.slope[0, i] -= slope


class NegativeBinomial(Poisson):
    """The mean is μ = eˡ, and the variance μ + μ² / size."""

    named_parameters = *Poisson.named_parameters, dispersion_parameter("size")

    def read(self, columns: Sequence[Column]) -> Observations:
        return replace(super().read(columns), dispersion=(0.5,))

    def density(self, observations: Observations) -> Kernel:
        return negative_binomial

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        (dispersion,) = given.dispersion
        return rng.poisson(rng.gamma(1 / dispersion, dispersion * np.exp(given.latent))).astype(float)

    def variance(self, given: Given) -> np.ndarray:
        mean = self.expect(given)
        return mean + given.dispersion[0] * mean**2

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        square = self.average(given, covariance) ** 2 * np.exp(covariance[:, 0, 0])
        return super().spread(given, covariance) + given.dispersion[0] * square

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray:
        return scipy.special.polygamma(1, 1 / dispersion[0])

    def simulate_positive(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """Draw positive counts: the time of the first event, and then the later events, at the rate that it implies."""
        size, odds, hazard = _parts(given)
        first = np.expm1(-np.log1p(rng.random(odds.shape) * np.expm1(-hazard)) / size)  # its time, times the odds
        return 1.0 + rng.poisson(rng.gamma(size + 1, np.maximum(odds - first, 0) / (1 + first)))

    def expect_positive(self, given: Given) -> np.ndarray:
        size, odds, hazard = _parts(given)
        return size * odds / -np.expm1(-hazard)

    def variance_positive(self, given: Given) -> np.ndarray:
        mean = self.expect_positive(given)
        return mean * (1 + (1 + given.dispersion[0]) * np.exp(given.latent) - mean)


def _parts(given: Given) -> tuple[float, np.ndarray, np.ndarray]:
    """Give the size, the mean over the size, and minus the log of the chance of a zero."""
    size = 1 / given.dispersion[0]
    odds = np.exp(np.maximum(given.latent, -600)) / size
    return size, odds, size * np.log1p(odds)
