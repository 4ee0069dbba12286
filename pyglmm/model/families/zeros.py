"""Counts with a second latent variable for their zeros: inflated, hurdle and altered."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import scipy

from pyglmm.compiled import kernel
from pyglmm.compiled.special import exp, log_add, softplus
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations, integrate
from pyglmm.model.families.counts import Poisson, poisson, truncated_poisson
from pyglmm.model.families.links import log_nonzero
from pyglmm.model.families.negative_binomial import NegativeBinomial, negative_binomial, truncated_negative_binomial
from pyglmm.model.families.parameters import Link, Parameter, Role
from pyglmm.model.families.quadrature import hermite_nodes
from pyglmm.model.families.trials import Multinomial, binomial, truncated_binomial

# Each of the next three kernels amends the density of the count, which has just been computed.


@kernel
def _inflate(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        logit, zero = data.latent[1, i], data.y[0, i] == 0
        hazard, chance = softplus(logit)
        either, counted = log_add(data.log_density[i], logit)
        data.log_density[i] = (either if zero else data.log_density[i]) - hazard
        data.slope[0, i] *= counted if zero else 1.0
        data.slope[1, i] = (1 - counted if zero else 0.0) - chance


@kernel
def _hurdle(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        logit, zero = data.latent[1, i], data.y[0, i] == 0
        hazard, chance = softplus(logit)
        data.log_density[i] = (logit if zero else data.log_density[i]) - hazard
        data.slope[0, i] = 0.0 if zero else data.slope[0, i]
        data.slope[1, i] = (1.0 if zero else 0.0) - chance


@kernel
def _alter(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        rate, zero = exp(data.latent[1, i]), data.y[0, i] == 0
        value, slope = log_nonzero(data.latent[1, i])
        data.log_density[i] = -rate if zero else data.log_density[i] + value
        data.slope[0, i] = 0.0 if zero else data.slope[0, i]
        data.slope[1, i] = -rate if zero else slope


@kernel
def _zipoisson(data: Likelihood) -> None:
    poisson(data)
    _inflate(data)


@kernel
def _zibinomial(data: Likelihood) -> None:
    binomial(data)
    _inflate(data)


@kernel
def _zinegbinomial(data: Likelihood) -> None:
    negative_binomial(data)
    _inflate(data)


@kernel
def _hunegbinomial(data: Likelihood) -> None:
    truncated_negative_binomial(data)
    _hurdle(data)


@kernel
def _hupoisson(data: Likelihood) -> None:
    truncated_poisson(data)
    _hurdle(data)


@kernel
def _hubinomial(data: Likelihood) -> None:
    truncated_binomial(data)
    _hurdle(data)


@kernel
def _zapoisson(data: Likelihood) -> None:
    truncated_poisson(data)
    _alter(data)


class Inflated(Family):
    """The second latent variable is the logit of an extra zero."""

    zero_part = Parameter("zero part", Link.LOGIT, Role.ZEROS, prefix="zi")
    towards_zero = 1  # the sign of the zero part's effect on the chance of a zero
    kernels: ClassVar[dict[type, Kernel]] = {
        Poisson: _zipoisson,
        Multinomial: _zibinomial,
        NegativeBinomial: _zinegbinomial,
    }

    def __init__(self, count: Poisson | Multinomial) -> None:
        self.count, self.columns = count, count.columns
        self.named_parameters = *count.named_parameters, self.zero_part
        self.instead_of_weights = count.instead_of_weights if isinstance(count, Poisson) else self.instead_of_weights

    def read(self, columns: Sequence[Column]) -> Observations:
        count = self.count.read(columns)
        name, zero = count.traits[0], count.y[0] == 0
        positive = count.y[0] > 0
        typical = count.start[0, positive].mean() if positive.any() else 0.0
        trend = self.towards_zero * np.where(zero, 1.0, -1.0)
        return Observations(
            count.y,
            np.array([np.where(zero, typical, count.start[0]), trend]),
            np.array([self.trend_of_count(count), trend]),
            self.trait_names(name),
            identified=(count.identified[0], False),
            covaries=(True, False),
            dispersion=count.dispersion,
        )

    def trend_of_count(self, count: Observations) -> np.ndarray:
        return count.trend[0]

    def density(self, observations: Observations) -> Kernel:
        return self.kernels[type(self.count)]

    def chance_of_count(self, latent: np.ndarray) -> np.ndarray:
        return scipy.special.expit(-latent)

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        counted = rng.random(given.latent.shape[1]) < self.chance_of_count(given.latent[1])
        return counted * self.simulate_count(_count_part(given), rng)

    def expect(self, given: Given) -> np.ndarray:
        return self.chance_of_count(given.latent[1]) * self.expect_count(_count_part(given))

    def variance(self, given: Given) -> np.ndarray:
        chance, count = self.chance_of_count(given.latent[1]), _count_part(given)
        return chance * (self.variance_count(count) + (1 - chance) * self.expect_count(count) ** 2)

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        if covariance[:, 0, 1].any():
            return super().average(given, covariance)
        return self._average_apart(self.expect_count, given, covariance)

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        if covariance[:, 0, 1].any():
            return super().spread(given, covariance)
        square = self._average_apart(
            lambda count: self.variance_count(count) + self.expect_count(count) ** 2, given, covariance
        )
        return square - self.average(given, covariance) ** 2

    def _average_apart(self, moment: Callable[[Given], np.ndarray], given: Given, covariance: np.ndarray) -> np.ndarray:
        """Average a moment over independent latent variables, with the nodes of two axes and not of their grid."""
        rule, second = hermite_nodes(2, wide=True), replace(given, latent=given.latent[1:])
        chance = integrate(lambda zeros: self.chance_of_count(zeros.latent), second, covariance[:, 1:, 1:], rule)
        return chance * integrate(moment, _count_part(given), covariance[:, :1, :1], rule)

    def conditions(self, columns: np.ndarray) -> np.ndarray:
        return self.count.conditions(columns)

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray | float:
        return self.count.latent_noise(observations, dispersion)

    def simulate_count(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return self.count.simulate(given, rng)

    def expect_count(self, given: Given) -> np.ndarray:
        return self.count.expect(given)

    def variance_count(self, given: Given) -> np.ndarray:
        return self.count.variance(given)


class Hurdle(Inflated):
    """The second latent variable is the logit of a zero, and the count is truncated."""

    zero_part = Parameter("zero part", Link.LOGIT, Role.ZEROS, prefix="hu")
    kernels: ClassVar[dict[type, Kernel]] = {
        Poisson: _hupoisson,
        Multinomial: _hubinomial,
        NegativeBinomial: _hunegbinomial,
    }

    def trend_of_count(self, count: Observations) -> np.ndarray:
        return np.select([count.y[0] == 0, count.y[0] == 1], [np.nan, -1], count.trend[0])

    def simulate_count(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return self.count.simulate_positive(given, rng)

    def expect_count(self, given: Given) -> np.ndarray:
        return self.count.expect_positive(given)

    def variance_count(self, given: Given) -> np.ndarray:
        return self.count.variance_positive(given)


class Altered(Hurdle):
    """The second latent variable is the complementary log-log of a non-zero."""

    zero_part = Parameter("zero part", Link.CLOGLOG, Role.ZEROS, prefix="za")
    towards_zero = -1

    def density(self, observations: Observations) -> Kernel:
        return _zapoisson

    def chance_of_count(self, latent: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(latent))


def _count_part(given: Given) -> Given:
    return replace(given, latent=given.latent[:1])
