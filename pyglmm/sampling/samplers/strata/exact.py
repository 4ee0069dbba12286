"""The exact marginal posterior of a Gaussian model, as the pilot of the strata sampler evaluates it."""

import math
from typing import NamedTuple

import numpy as np

from pyglmm.compiled.random import Random
from pyglmm.latent.factorisation import differentiate, factorise
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.start import Start
from pyglmm.latent.state import new_state
from pyglmm.sampling.samplers.mode import find_mode
from pyglmm.sampling.targets.coordinates import Parameterisation, pull_back, transform


class Observation(NamedTuple):
    """What is known exactly at one point."""

    position: np.ndarray
    matrices: np.ndarray
    log_likelihood: float
    gradient: np.ndarray  # of the log likelihood, by the matrices


class ExactPosterior:
    """The posterior keeps an observation of every point at which it has been differentiated."""

    def __init__(self, gaussian: LatentGaussian, parameters: Parameterisation) -> None:
        self.state, self.observations = new_state(gaussian.layout, Random.seeded(0)), list[Observation]()
        self.here, self.by_covariances = gaussian.factorisation(self.state), np.zeros_like(self.state.covariances)
        self.slopes = gaussian.derivatives(self.here, self.by_covariances)
        self.restart(parameters)

    def climb(self, parameters: Parameterisation) -> np.ndarray:
        """Give a point near the mode."""
        return find_mode(self.log_density, parameters.start(Start()), 3.0, self.gradient)

    def restart(self, parameters: Parameterisation) -> None:
        """Take other charts, and forget the observations."""
        self.coordinates = parameters.coordinates(self.state.covariances, self.state.cutpoints, gradients=True)
        self.coordinates.phi[:] = math.nan
        self.observations.clear()

    def log_density(self, position: np.ndarray) -> float:
        if (position != self.coordinates.phi).any():
            self.coordinates.phi[:] = position
            self.log_prior = transform(self.coordinates)
            self.log_likelihood = factorise(self.here)
        return self.log_prior + self.log_likelihood

    def gradient(self, position: np.ndarray) -> np.ndarray:
        if not math.isfinite(self.log_density(position)):
            return np.full(len(position), math.nan)
        differentiate(self.slopes)
        if np.isfinite(self.by_covariances).all():
            arrays = position.copy(), self.state.covariances.copy()
            self.observations.append(Observation(*arrays, self.log_likelihood, self.by_covariances.copy()))
        self.coordinates.by_covariances[:] = self.by_covariances
        pull_back(self.coordinates)
        return self.coordinates.gradient.copy()
