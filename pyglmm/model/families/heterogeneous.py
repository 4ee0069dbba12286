"""Measurements whose residual variance has a model of its own (Waagepetersen et al. 2008)."""

from collections.abc import Sequence

import numpy as np

from pyglmm.compiled import inline, kernel
from pyglmm.compiled.special import LOG_2PI, exp, log
from pyglmm.model.families.base import Column, Family, Given, Kernel, Likelihood, Observations
from pyglmm.model.families.continuous import log_normal_mean
from pyglmm.model.families.parameters import Link, Parameter, Role


@inline
def _normal_record(residual: float, log_variance: float) -> tuple[float, float, float]:
    """Give the log density, and its slopes by the mean and by the log variance."""
    pull = residual * exp(-log_variance)
    return -0.5 * (LOG_2PI + log_variance + residual * pull), pull, 0.5 * (residual * pull - 1)


@kernel
def _normal(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        residual, log_variance = data.y[0, i] - data.latent[0, i], data.latent[1, i]
        data.log_density[i], data.slope[0, i], data.slope[1, i] = _normal_record(residual, log_variance)


@kernel
def _weighted_normal(data: Likelihood) -> None:
    for i in range(len(data.log_density)):
        residual, log_variance = data.y[0, i] - data.latent[0, i], data.latent[1, i] - log(data.y[1, i])
        data.log_density[i], data.slope[0, i], data.slope[1, i] = _normal_record(residual, log_variance)


class HeterogeneousGaussian(Family):
    """The two linear predictors are the mean and the log variance."""

    named_parameters = Parameter("mean", Link.IDENTITY), Parameter("variance", Link.LOG, Role.SPREAD, prefix="logvar")
    weighted = "variance"
    closed_form = True
    distribution_variance = 0.0

    def read(self, columns: Sequence[Column]) -> Observations:
        y, traits = columns[0].numbers(), self.trait_names(columns[0].name)
        start = np.array([y, np.full(len(y), np.log(np.nanvar(y)))])
        return Observations(y[None], start, np.zeros_like(start), traits, (True,) * 2, (False,) * 2)

    def density(self, observations: Observations) -> Kernel:
        return _weighted_normal if observations.weighted else _normal

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(given.latent[:1], np.exp(given.latent[1:] / 2))

    def expect(self, given: Given) -> np.ndarray:
        return given.latent[:1]

    def variance(self, given: Given) -> np.ndarray:
        return np.exp(given.latent[1:])

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return given.latent[:1]

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return covariance[:, 0, 0] + log_normal_mean(given.latent[1:], covariance)
