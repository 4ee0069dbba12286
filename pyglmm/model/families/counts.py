"""Counts without an upper limit."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from pyglmm.compiled import kernel
from pyglmm.compiled.special import exp
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations, both_ways
from pyglmm.model.families.continuous import bounds, exact, from_zero, inside, log_normal_mean
from pyglmm.model.families.links import log_nonzero
from pyglmm.model.families.parameters import Link, Parameter
from pyglmm.model.families.trials import binomial


@kernel
def poisson(data: Likelihood) -> None:
    """y holds the count and the density's constant."""
    for i in range(len(data.log_density)):
        log_rate = data.latent[0, i]
        rate = exp(log_rate)
        data.log_density[i], data.slope[0, i] = data.y[0, i] * log_rate - rate + data.y[1, i], data.y[0, i] - rate


@kernel
def truncated_poisson(data: Likelihood) -> None:
    poisson(data)
    for i in range(len(data.log_density)):
        value, slope = log_nonzero(data.latent[0, i])
        data.log_density[i] -= value
        data.slope[0, i] -= slope


@kernel
def _censored_poisson(data: Likelihood) -> None:
    """Sum the probabilities outwards from the likeliest count in the interval, for as long as the terms matter."""
    for i in range(len(data.log_density)):
        low, high, log_rate = data.y[0, i], data.y[1, i], data.latent[0, i]
        rate = exp(log_rate)
        reach = 10 * math.sqrt(rate) + 40
        if (low == 0 or low < rate - reach) and high > rate + reach:
            data.log_density[i] = data.slope[0, i] = 0.0
            continue
        peak = min(max(np.floor(rate), low), high)
        mass, moment, count, term = 1.0, peak, peak, 1.0
        while count < high and term > 1e-16:
            count += 1
            term *= rate / count
            mass, moment = mass + term, moment + term * count
        count, term = peak, 1.0
        while count > low and term > 1e-16:
            term *= count / rate
            count -= 1
            mass, moment = mass + term, moment + term * count
        data.log_density[i] = peak * log_rate - rate - math.lgamma(peak + 1) + math.log(mass)
        data.slope[0, i] = moment / mass - rate


class Poisson(Family):
    named_parameters: tuple[Parameter, ...] = (Parameter("mean", Link.LOG),)
    least = 0
    instead_of_weights = "Give an exposure as offset(log(...)). If a row stands for several equal records, repeat it."
    closed_form = True

    def read(self, columns: Sequence[Column]) -> Observations:
        y = columns[0].counts(self.least)
        return Observations(
            np.array([y, -scipy.special.gammaln(y + 1)]),
            np.log(y + 0.5)[None],
            both_ways(y == self.least),
            (columns[0].name,),
        )

    def density(self, observations: Observations) -> Kernel:
        return poisson

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(given.latent)).astype(float)

    def expect(self, given: Given) -> np.ndarray:
        return np.exp(given.latent)

    def variance(self, given: Given) -> np.ndarray:
        return np.exp(given.latent)

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return log_normal_mean(given.latent, covariance)

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        mean = self.average(given, covariance)
        return mean + mean**2 * np.expm1(covariance[:, 0, 0])

    def simulate_positive(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """Draw positive counts: the time of the first event, and then the events in the time that is left."""
        rate = np.exp(given.latent)
        left = rate + np.log1p(rng.random(rate.shape) * np.expm1(-rate))
        return 1.0 + rng.poisson(np.maximum(left, 0))

    def expect_positive(self, given: Given) -> np.ndarray:
        rate = np.exp(np.maximum(given.latent, -700))
        return rate / -np.expm1(-rate)

    def variance_positive(self, given: Given) -> np.ndarray:
        mean = self.expect_positive(given)
        return mean * (1 + np.exp(given.latent) - mean)


class TruncatedPoisson(Poisson):
    least = 1
    simulate = Poisson.simulate_positive
    expect = Poisson.expect_positive
    variance = Poisson.variance_positive
    closed_form, average, spread = False, Family.average, Family.spread

    def density(self, observations: Observations) -> Kernel:
        return truncated_poisson


class CensoredPoisson(Poisson):
    columns = 2

    def read(self, columns: Sequence[Column]) -> Observations:
        low = from_zero(columns[0])
        columns[0].refuse(np.floor(low) < low, "is not a whole number")
        y = bounds(columns, low, columns[1].counts(infinite=True))
        y[:, (y[0] == 0) & np.isinf(y[1])] = np.nan
        return Observations(y, np.log(inside(*y) + 0.5)[None], both_ways(y[0] == 0, np.isinf(y[1])), (columns[0].name,))

    def density(self, observations: Observations) -> Kernel:
        return _censored_poisson

    def observed(self, observations: Observations) -> np.ndarray:
        return exact(observations.y)


class Geometric(Family):
    """y counts the failures before the first success. That is one success in y + 1 trials, in a known order."""

    named_parameters = (Parameter("probability", Link.LOGIT),)
    closed_form = True

    def read(self, columns: Sequence[Column]) -> Observations:
        y = columns[0].counts()
        table = np.array([y * 0 + 1, y + 1, y * 0])
        return Observations(table, -np.log(y + 0.5)[None], both_ways(np.zeros(len(y)), y == 0), (columns[0].name,))

    def density(self, observations: Observations) -> Kernel:
        return binomial

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return rng.geometric(scipy.special.expit(given.latent)) - 1.0

    def expect(self, given: Given) -> np.ndarray:
        return np.exp(-given.latent)

    def variance(self, given: Given) -> np.ndarray:
        return self.expect(given) * (1 + self.expect(given))

    def observed(self, observations: Observations) -> np.ndarray:
        return observations.y[1:2] - 1

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return log_normal_mean(-given.latent, covariance)
