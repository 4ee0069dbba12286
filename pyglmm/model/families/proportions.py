"""Proportions with a beta distribution, and counts of successes whose chance has one.

The mean is μ = s(l), and the two shapes are μ and 1 - μ times the precision.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from pyglmm.compiled import inline, kernel
from pyglmm.compiled.gamma import log_rising_ratio, stirling_error
from pyglmm.compiled.special import LOG_2PI, exp, log, softplus
from pyglmm.errors import PyglmmError
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations
from pyglmm.model.families.parameters import Link, Parameter, dispersion_parameter
from pyglmm.model.families.trials import Multinomial, whole

_FARTHEST = 60.0  # Past this logit the smaller shape is too small for the gamma function, and is held


@inline
def _log_shares(logit: float) -> tuple[float, float]:
    """Give log μ and log(1 - μ)."""
    least = softplus(-abs(logit))[0]
    return min(logit, 0.0) - least, min(-logit, 0.0) - least


@inline
def _beta_record(log_y: float, log_complement: float, logit: float, precision: float) -> tuple[float, float]:
    """Give the log density, and its slope by the logit of the mean."""
    constant = 0.5 * (log(precision) - LOG_2PI) + stirling_error(precision)[0]
    near = min(max(logit, -_FARTHEST), _FARTHEST)
    log_mean, log_rest = _log_shares(near)
    mean, rest = exp(log_mean), exp(log_rest)
    a, b, gap_a, gap_b = precision * mean, precision * rest, log_y - log_mean, log_complement - log_rest
    error_a, error_b = stirling_error(a), stirling_error(b)
    value = a * gap_a + b * gap_b + 0.5 * (log_mean + log_rest) - error_a[0] - error_b[0] - abs(logit - near)
    slope = a * rest * (gap_a - gap_b - error_a[1] + error_b[1]) + 0.5 * (rest - mean)
    return value + constant - log_y - log_complement, slope


@kernel
def _beta(data: Likelihood) -> None:
    """y holds the proportion, its log, and the log of its complement."""
    precision = 1 / data.dispersion[0]
    for i in range(len(data.log_density)):
        data.log_density[i], data.slope[0, i] = _beta_record(data.y[1, i], data.y[2, i], data.latent[0, i], precision)


@kernel
def _weighted_beta(data: Likelihood) -> None:
    """y holds the proportion, its log, the log of its complement, and the weight."""
    at_unit_weight = 1 / data.dispersion[0]
    for i in range(len(data.log_density)):
        precision = at_unit_weight * data.y[3, i]
        data.log_density[i], data.slope[0, i] = _beta_record(data.y[1, i], data.y[2, i], data.latent[0, i], precision)


@kernel
def _beta_binomial(data: Likelihood) -> None:
    """y holds the successes, the trials and the constant."""
    precision = 1 / data.dispersion[0]
    for i in range(len(data.log_density)):
        successes, trials, logit = data.y[0, i], data.y[1, i], data.latent[0, i]
        near = min(max(logit, -_FARTHEST), _FARTHEST)
        log_mean, log_rest = _log_shares(near)
        mean, rest = exp(log_mean), exp(log_rest)
        won, lost = (
            log_rising_ratio(precision * mean, successes),
            log_rising_ratio(precision * rest, trials - successes),
        )
        slope = (successes + won[1]) * rest - (trials - successes + lost[1]) * mean
        value = successes * log_mean + (trials - successes) * log_rest + won[0] + lost[0] + slope * (logit - near)
        data.log_density[i] = value - log_rising_ratio(precision, trials)[0] + data.y[2, i]
        data.slope[0, i] = slope


def _shapes(logit: np.ndarray, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    near = np.clip(logit, -_FARTHEST, _FARTHEST)
    return scipy.special.expit(near) / dispersion[0], scipy.special.expit(-near) / dispersion[0]


def _logit_variance(mean: float, dispersion: np.ndarray) -> np.ndarray:
    """Give the variance of the logit of a beta variable with this mean."""
    return scipy.special.polygamma(1, _shapes(scipy.special.logit(mean), dispersion)).sum(axis=0)


class Beta(Family):
    named_parameters = Parameter("mean", Link.LOGIT), dispersion_parameter("precision")
    weighted = "precision"
    distribution_variance = 0.0

    def read(self, columns: Sequence[Column]) -> Observations:
        column = columns[0]
        y = column.numbers()
        column.refuse((y < 0) | (y > 1), "is not between 0 and 1", "Correct those rows. Divide percentages by 100.")
        column.refuse(
            (y == 0) | (y == 1),
            "is exactly 0 or 1",
            "A beta proportion lies strictly between them. If these are counts, use betabinomial with cbind(successes, "
            "failures). If they were rounded, move them inwards, as by (y * (n - 1) + 0.5) / n for n records.",
        )
        mean, start = np.nanmean(y), scipy.special.logit(y)[None]
        return Observations(
            np.array([y, np.log(y), np.log1p(-y)]),
            start,
            np.zeros_like(start),
            (column.name,),
            dispersion=(float(np.nanvar(y) / (mean * (1 - mean))),),
        )

    def density(self, observations: Observations) -> Kernel:
        return _weighted_beta if observations.weighted else _beta

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        """A draw that rounds to 0 or 1 is moved to the nearest number inside, so that it can be fitted."""
        return rng.beta(*_shapes(given.latent, given.dispersion)).clip(np.finfo(float).tiny, np.nextafter(1, 0))

    def expect(self, given: Given) -> np.ndarray:
        return scipy.special.expit(given.latent)

    def variance(self, given: Given) -> np.ndarray:
        mean, (dispersion,) = self.expect(given), given.dispersion
        return mean * (1 - mean) * dispersion / (1 + dispersion)

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray:
        return _logit_variance(np.nanmean(observations.y[0]), dispersion)


class BetaBinomial(Multinomial):
    named_parameters = *Multinomial.named_parameters, dispersion_parameter("precision")
    instead_of_weights = f"The numbers of trials already weight the rows. {Family.instead_of_weights}"

    def read(self, columns: Sequence[Column]) -> Observations:
        observations = super().read(columns)
        if observations.binary:
            raise PyglmmError(
                f"The betabinomial response {columns[0].name!r} has one trial in each row, which says nothing of its "
                'precision. Use family="binomial".'
            )
        return replace(observations, dispersion=(0.1,))

    def density(self, observations: Observations) -> Kernel:
        return _beta_binomial

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(whole(given.y[1]), rng.beta(*_shapes(given.latent, given.dispersion))) + 0 * given.y[1]

    def variance(self, given: Given) -> np.ndarray:
        (dispersion,) = given.dispersion
        return super().variance(given) * (1 + given.y[1] * dispersion) / (1 + dispersion)

    def latent_noise(self, observations: Observations, dispersion: np.ndarray) -> np.ndarray:
        successes, trials = observations.y[:2, ~np.isnan(observations.y[0])].sum(axis=1)
        return _logit_variance((successes + 0.5) / (trials + 1), dispersion)
