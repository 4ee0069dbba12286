"""Positive measurements and survival times: gamma and Weibull."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from pyglmm.compiled import inline, kernel
from pyglmm.compiled.gamma import stirling_error
from pyglmm.compiled.special import LOG_2PI, exp, expm1, log
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations, both_ways
from pyglmm.model.families.continuous import bounds, exact, from_zero, inside, log_normal_mean
from pyglmm.model.families.links import log_nonzero
from pyglmm.model.families.parameters import Link, Parameter, dispersion_parameter

_GUMBEL_SD = math.pi / math.sqrt(6)


@inline
def _gamma_record(log_y: float, log_mean: float, shape: float) -> tuple[float, float]:
    """Give the log density, and its slope by the log of the mean."""
    constant, gap = 0.5 * (log(shape) - LOG_2PI) - stirling_error(shape)[0], log_y - log_mean
    excess = expm1(gap)
    return shape * (gap - excess) + constant - log_y, shape * excess


@kernel
def _gamma(data: Likelihood) -> None:
    """y holds the value and its log."""
    shape = 1 / data.dispersion[0]
    for i in range(len(data.log_density)):
        data.log_density[i], data.slope[0, i] = _gamma_record(data.y[1, i], data.latent[0, i], shape)


@kernel
def _weighted_gamma(data: Likelihood) -> None:
    """y holds the value, its log and the weight."""
    shape = 1 / data.dispersion[0]
    for i in range(len(data.log_density)):
        data.log_density[i], data.slope[0, i] = _gamma_record(data.y[1, i], data.latent[0, i], shape * data.y[2, i])


class Gamma(Family):
    """The mean is eˡ, and the squared coefficient of variation 1 / shape."""

    named_parameters = Parameter("mean", Link.LOG), dispersion_parameter("shape")
    weighted = "shape"
    closed_form = True
    distribution_variance = 0.0

    def read(self, columns: Sequence[Column]) -> Observations:
        y = columns[0].at_least(0)
        columns[0].refuse(
            y == 0,
            "is 0",
            "A gamma response is positive. Model whether it is 0 as a binary trait, and make it missing here. Or, if "
            "those values were too small to measure, put half the least measurable value in their place.",
        )
        start = np.log(y)[None]
        dispersion = float(np.nanvar(y / np.nanmean(y))) / 2
        return Observations(np.vstack([y, start]), start, 0 * start, (columns[0].name,), dispersion=(dispersion,))

    def density(self, observations: Observations) -> Kernel:
        return _weighted_gamma if observations.weighted else _gamma

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(1 / given.dispersion[0], given.dispersion[0] * self.expect(given))

    def expect(self, given: Given) -> np.ndarray:
        return np.exp(given.latent)

    def variance(self, given: Given) -> np.ndarray:
        return given.dispersion[0] * self.expect(given) ** 2

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return log_normal_mean(given.latent, covariance)

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return self.average(given, covariance) ** 2 * np.expm1(np.log1p(given.dispersion[0]) + covariance[:, 0, 0])

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray:
        return scipy.special.polygamma(1, 1 / dispersion[0])


@kernel
def _weibull(data: Likelihood) -> None:
    """y holds the time twice, and then its log twice."""
    shape = 1 / data.dispersion[0]
    log_shape = math.log(shape)
    for i in range(len(data.log_density)):
        log_exposure = data.latent[0, i] + shape * data.y[2, i]
        exposure = exp(log_exposure)
        data.log_density[i], data.slope[0, i] = log_shape + log_exposure - data.y[2, i] - exposure, 1 - exposure


@kernel
def _censored_weibull(data: Likelihood) -> None:
    """y holds the two bounds, and then their logs."""
    shape = 1 / data.dispersion[0]
    log_shape = math.log(shape)
    for i in range(len(data.log_density)):
        latent, low, high = data.latent[0, i], data.y[2, i], data.y[3, i]
        exposure, by_high = exp(latent + shape * low), latent + shape * high
        within, slope = log_nonzero(by_high + log(-expm1(shape * (low - high))))
        data.log_density[i] = (within if high > low else log_shape + by_high - high) - exposure
        data.slope[0, i] = (slope if high > low else 1.0) - exposure


class Weibull(Family):
    """The hazard at time t is shape × t^(shape - 1) × eˡ. So shape × log t is -l plus a standard Gumbel variable."""

    named_parameters = Parameter("rate", Link.LOG), dispersion_parameter("shape")
    closed_form = standardised = True
    distribution_variance = 0.0

    def read(self, columns: Sequence[Column]) -> Observations:
        y = columns[0].at_least(0)
        return self.observations(columns[0], np.array([y, y]))

    def observations(self, column: Column, y: np.ndarray) -> Observations:
        """Make the observations from the lower and upper bound of each time."""
        column.refuse(
            y[1] == 0,
            "is 0",
            "A Weibull time is positive. If those times were too short to measure, use cenweibull, with the bounds 0 "
            "and the least measurable time.",
        )
        log_time = np.log(inside(*y))
        dispersion = float(np.nanstd(log_time)) / _GUMBEL_SD or 1.0
        with np.errstate(divide="ignore"):
            table = np.vstack([y, np.log(y)])
        return Observations(
            table,
            -log_time[None] / dispersion,
            both_ways(np.isinf(y[1]), y[0] == 0),
            (column.name,),
            dispersion=(dispersion,),
        )

    def density(self, observations: Observations) -> Kernel:
        return _weibull

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return np.exp(given.dispersion[0] * (np.log(rng.exponential(size=given.latent.shape)) - given.latent))

    def expect(self, given: Given) -> np.ndarray:
        return self.average(given, np.zeros((1, 1, 1)))

    def variance(self, given: Given) -> np.ndarray:
        return self.spread(given, np.zeros((1, 1, 1)))

    def observed(self, observations: Observations) -> np.ndarray:
        return exact(observations.y[:2])

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        (power,) = given.dispersion
        return log_normal_mean(math.lgamma(1 + power) - power * given.latent, power**2 * covariance)

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        (power,) = given.dispersion
        log_ratio = math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) + power**2 * covariance[:, 0, 0]
        return self.average(given, covariance) ** 2 * np.expm1(log_ratio)

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray:
        return np.full_like(dispersion[0], _GUMBEL_SD**2)


class CensoredWeibull(Weibull):
    columns = 2

    def read(self, columns: Sequence[Column]) -> Observations:
        y = bounds(columns, from_zero(columns[0]), columns[1].at_least(0, infinite=True))
        y[:, (y[0] == 0) & np.isinf(y[1])] = np.nan
        return self.observations(columns[0], y)

    def density(self, observations: Observations) -> Kernel:
        return _censored_weibull
