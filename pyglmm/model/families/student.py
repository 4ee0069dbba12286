"""Measurements with heavy tails, whose scale and degrees of freedom are estimated."""

from collections.abc import Sequence

import numpy as np

from pyglmm.compiled import inline, kernel
from pyglmm.compiled.gamma import log_rising_ratio
from pyglmm.compiled.special import LOG_2PI, log, log1p
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations
from pyglmm.model.families.parameters import Link, Parameter, Role, dispersion_parameter

_FAR = 10  # median absolute deviations


@inline
def _student_record(gap: float, squared_scale: float, df: float) -> tuple[float, float]:
    """Give the log density of a record that is `gap` above its location, and its slope by the location."""
    constant = log_rising_ratio(df / 2, 0.5)[0] - 0.5 * (LOG_2PI + log(squared_scale))
    sharpness = 1 / (df * squared_scale)
    excess = gap * gap * sharpness
    return constant - (df + 1) / 2 * log1p(excess), (df + 1) * gap * sharpness / (1 + excess)


@kernel
def _student(data: Likelihood) -> None:
    square, df = data.dispersion[0], 1 / data.dispersion[1]
    for i in range(len(data.log_density)):
        data.log_density[i], data.slope[0, i] = _student_record(data.y[0, i] - data.latent[0, i], square, df)


@kernel
def _weighted_student(data: Likelihood) -> None:
    square, df = data.dispersion[0], 1 / data.dispersion[1]
    for i in range(len(data.log_density)):
        gap = data.y[0, i] - data.latent[0, i]
        data.log_density[i], data.slope[0, i] = _student_record(gap, square / data.y[1, i], df)


class Student(Family):
    """(y - l) / scale is Student's t. The default prior of df is that of Juárez and Steel (2010)."""

    named_parameters = (
        Parameter("location", Link.IDENTITY),
        dispersion_parameter("scale", power=2),
        Parameter("df", Link.LOG, Role.TAILS, has_predictor=False, power=-1, gamma_prior=(2.0, 0.1)),
    )
    weighted = "scale"
    closed_form = True
    distribution_variance = 0.0

    def read(self, columns: Sequence[Column]) -> Observations:
        y = columns[0].numbers()[None]
        median = np.nanmedian(y)
        spread = np.nanmedian(np.where(y == median, np.nan, np.abs(y - median)))
        start = y.clip(median - _FAR * spread, median + _FAR * spread)  # so that no outlier sets the priors' scale
        return Observations(y, start, np.zeros_like(y), (columns[0].name,), dispersion=(float(spread) ** 2, 0.1))

    def density(self, observations: Observations) -> Kernel:
        return _weighted_student if observations.weighted else _student

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        square, inverse_df = given.dispersion
        return given.latent + np.sqrt(square) * rng.standard_t(1 / inverse_df, given.latent.shape)

    def expect(self, given: Given) -> np.ndarray:
        """Give the location, which is the mean if there is one, and always the median."""
        return given.latent

    def variance(self, given: Given) -> np.ndarray:
        return np.full_like(given.latent, _variance(given.dispersion))

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return given.latent

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return self.variance(given) + covariance[:, 0, 0]

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray:
        return _variance(dispersion)


def _variance(dispersion: np.ndarray) -> np.ndarray:
    """Give the variance of a scaled t variable, which is infinite unless df is above 2."""
    square, inverse_df = dispersion
    with np.errstate(divide="ignore"):
        return square / np.maximum(1 - 2 * inverse_df, 0)
