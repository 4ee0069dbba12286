"""Measurements: Gaussian, exponential and Student's t, exact or censored."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from pyglmm.compiled import kernel
from pyglmm.compiled.special import LOG_2PI, exp, log, log1p
from pyglmm.errors import rows, warn
from pyglmm.model.families.base import (
    RESIDUAL_VARIANCE,
    Column,
    Family,
    Given,
    Kernel,
    Kind,
    Likelihood,
    Observations,
    both_ways,
)
from pyglmm.model.families.links import log_nonzero
from pyglmm.model.families.ordered import interval_kernel
from pyglmm.model.families.parameters import NOISE_VARIANCE, Link, Parameter


def bounds(columns: Sequence[Column], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Check the lower and upper bounds of a censored response, and join them into one matrix."""
    for column, bound, other in ((columns[0], low, high), (columns[1], high, low)):
        column.refuse(np.isnan(bound) & ~np.isnan(other), "has one bound missing", "Write an open end as Inf or -Inf.")
    columns[0].refuse(low > high, f"is above its upper bound {columns[1].name!r}", "The lower bound comes first.")
    columns[0].refuse((low == high) & np.isinf(low), "is infinite at both ends")
    return np.array([low, high])


def inside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Give the middle of each interval, or its finite end."""
    return (np.where(np.isinf(low), high, low) + np.where(np.isinf(high), low, high)) / 2


def exact(y: np.ndarray) -> np.ndarray:
    """Give the values whose two bounds are equal, and NaN for the censored ones."""
    return np.where(y[:1] == y[-1:], y[:1], np.nan)


def log_normal_mean(log_median: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.exp(log_median + covariance[:, -1, -1] / 2)


class Gaussian(Family):
    named_parameters = (Parameter("mean", Link.IDENTITY),)
    closed_form = True
    has_noise = False
    weighted = RESIDUAL_VARIANCE
    distribution_variance = 0.0

    def read(self, columns: Sequence[Column]) -> Observations:
        y = np.tile(columns[0].numbers(), (2, 1))
        return Observations(y, y[:1], np.zeros_like(y[:1]), (columns[0].name,), kind=Kind.OBSERVED)

    def density(self, observations: Observations) -> Kernel:
        """Choose a kernel for the censored records. An exact record is its own latent variable, and needs none."""
        return interval_kernel(observations.y[:, observations.kind == Kind.INTERVAL])

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return given.latent

    def expect(self, given: Given) -> np.ndarray:
        return given.latent

    def variance(self, given: Given) -> np.ndarray:
        return np.zeros_like(given.latent)

    def observed(self, observations: Observations) -> np.ndarray:
        return exact(observations.y)

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return given.latent

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return covariance[None, :, 0, 0]


class CensoredGaussian(Gaussian):
    columns = 2

    def read(self, columns: Sequence[Column]) -> Observations:
        y = bounds(columns, *(column.numbers(infinite=True) for column in columns))
        y[:, np.isinf(y).all(axis=0)] = np.nan
        kind = np.where(y[0] == y[1], Kind.OBSERVED, Kind.INTERVAL)
        return Observations(y, inside(*y)[None], both_ways(*np.isinf(y)), (columns[0].name,), kind=kind)


@kernel
def _exponential(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        log_rate = data.latent[0, i]
        exposure = data.y[0, i] * exp(log_rate)
        data.log_density[i], data.slope[0, i] = log_rate - exposure, 1 - exposure


@kernel
def _censored_exponential(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        log_rate, width = data.latent[0, i], data.y[1, i] - data.y[0, i]
        exposure = data.y[0, i] * exp(log_rate)
        within, slope = log_nonzero(log_rate + log(width))
        data.log_density[i] = (within if width > 0 else log_rate) - exposure
        data.slope[0, i] = (slope if width > 0 else 1.0) - exposure


def _log_rate(times: np.ndarray) -> np.ndarray:
    typical = times[times > 0].mean() if (times > 0).any() else 1.0
    return -np.log(times + typical / 10)[None]


class Exponential(Family):
    named_parameters = (Parameter("rate", Link.LOG),)
    distribution_variance = NOISE_VARIANCE[Link.CLOGLOG]  # that of the log of an exponential variable
    instead_of_weights = (
        "If a row stands for several equal records, repeat it. A mean of w times has the family gamma, with the "
        "weight w and the shape fixed at 1."
    )
    closed_form = True

    def read(self, columns: Sequence[Column]) -> Observations:
        y = columns[0].at_least(0)
        if (y == 0).any():
            warn(
                f"The exponential response {columns[0].name!r} is 0 in {rows(np.bincount(columns[0].row[y == 0]))}. "
                "The density there has no upper limit, which makes the posterior of a free variance improper. "
                "If those times were too short to measure, use cenexponential."
            )
        return Observations(y[None], _log_rate(y), both_ways(np.zeros(len(y)), y == 0), (columns[0].name,))

    def density(self, observations: Observations) -> Kernel:
        return _exponential

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return rng.exponential(self.expect(given))

    def expect(self, given: Given) -> np.ndarray:
        return np.exp(-given.latent)

    def variance(self, given: Given) -> np.ndarray:
        return self.expect(given) ** 2

    def observed(self, observations: Observations) -> np.ndarray:
        return exact(observations.y)

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return log_normal_mean(-given.latent, covariance)

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return self.average(given, covariance) ** 2 * (2 * np.exp(covariance[:, 0, 0]) - 1)


def from_zero(column: Column) -> np.ndarray:
    """Read the lower bounds of a response that cannot be negative. -Inf is an open end, and the same as 0."""
    values = column.numbers(infinite=True)
    column.refuse((values < 0) & np.isfinite(values), "is negative")
    return np.maximum(values, 0)


class CensoredExponential(Exponential):
    columns = 2

    def read(self, columns: Sequence[Column]) -> Observations:
        y = bounds(columns, from_zero(columns[0]), columns[1].at_least(0, infinite=True))
        y[:, (y[0] == 0) & np.isinf(y[1])] = np.nan
        return Observations(y, _log_rate(inside(*y)), both_ways(np.isinf(y[1]), y[0] == 0), (columns[0].name,))

    def density(self, observations: Observations) -> Kernel:
        return _censored_exponential


@kernel
def _shifted_t(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        scale, df = data.y[1, i], data.y[2, i]
        t = (data.y[0, i] - data.latent[0, i]) / scale
        data.log_density[i] = data.y[3, i] - (df + 1) / 2 * log1p(t * t / df)
        data.slope[0, i] = (df + 1) * t / (scale * (df + t * t))


@kernel
def _noncentral_t(data: Likelihood) -> None:
    """The density is a constant times exp(-δ²/2) ∫ sᵛ exp(bs - s²/2) ds, taken by the trapezoid rule in log s."""
    for i in range(len(data.log_density)):
        scale, df = data.y[1, i], data.y[2, i]
        t, delta = data.y[0, i] / scale, data.latent[0, i] / scale
        lean = t / math.sqrt(t * t + df)
        b = lean * delta
        reach = math.sqrt(b * b + 4 * (df + 1))
        peak = (b + reach) / 2 if b > 0 else 2 * (df + 1) / (reach - b)
        step = min(0.6 / math.sqrt(peak * peak + df + 1), 0.15)
        mass, moment = 1.0, peak
        for signed_step in (step, -step):
            ratio, s, shift, term = exp(signed_step), peak, 0.0, 1.0
            while term > 1e-14:
                s, shift = s * ratio, shift + signed_step
                term = exp((df + 1) * shift + (s - peak) * (b - (s + peak) / 2))
                mass, moment = mass + term, moment + term * s
        integral = (df + 1) * log(peak) + peak * (b - peak / 2) + log(mass * step)
        data.log_density[i] = data.y[3, i] - delta * delta / 2 + integral
        data.slope[0, i] = (lean * moment / mass - delta) / scale


class ShiftedT(Family):
    """(y - l) / scale is Student's t, whose scale and degrees of freedom are columns of the data."""

    named_parameters = (Parameter("location", Link.IDENTITY),)
    columns = 3
    auxiliary = 2
    instead_of_weights = "Give a more precise record a smaller value in the column of scales."
    closed_form = True

    def read(self, columns: Sequence[Column]) -> Observations:
        y, scale, df = (column.numbers() for column in columns)
        for column, values in ((columns[1], scale), (columns[2], df)):
            column.refuse(~(values > 0) & ~np.isnan(y), "is not positive")
        scale, df = (np.where(values > 0, values, np.nan) for values in (scale, df))
        table = y, scale, df, self.constant(y / scale, df) - np.log(scale)
        return Observations(np.vstack(table), y[None], np.zeros((1, len(y))), (columns[0].name,))

    def constant(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        return scipy.special.gammaln((df + 1) / 2) - scipy.special.gammaln(df / 2) - np.log(np.pi * df) / 2

    def density(self, observations: Observations) -> Kernel:
        return _shifted_t

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return given.latent + given.y[1] * rng.standard_t(given.y[2])

    def expect(self, given: Given) -> np.ndarray:
        return np.where(given.y[2] > 1, given.latent, np.nan)

    def variance(self, given: Given) -> np.ndarray:
        return given.y[1:2] ** 2 * _t_variance(given.y[2])

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return self.expect(given)  # the mean is linear in the latent variable


def _t_variance(df: np.ndarray) -> np.ndarray:
    return df / np.where(df > 2, df - 2, np.nan)


class NoncentralT(ShiftedT):
    """y / scale is a non-central t, with the non-centrality l / scale."""

    def constant(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        return (
            math.log(2)
            + df / 2 * np.log(df / 2)
            - scipy.special.gammaln(df / 2)
            - LOG_2PI / 2
            - (df + 1) / 2 * np.log(t * t + df)
        )

    def density(self, observations: Observations) -> Kernel:
        return _noncentral_t

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        scale, df = given.y[1:3]
        return rng.normal(given.latent, scale) / np.sqrt(rng.chisquare(df) / df)

    def expect(self, given: Given) -> np.ndarray:
        df = np.where(given.y[2] > 1, given.y[2], np.nan)
        return (
            given.latent * np.sqrt(df / 2) * np.exp(scipy.special.gammaln((df - 1) / 2) - scipy.special.gammaln(df / 2))
        )

    def variance(self, given: Given) -> np.ndarray:
        return (given.latent**2 + given.y[1] ** 2) * _t_variance(given.y[2]) - self.expect(given) ** 2
