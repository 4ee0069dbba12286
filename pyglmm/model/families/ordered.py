"""Ordered categories with a probit link."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from pyglmm.compiled import kernel
from pyglmm.compiled.special import log_normal_below, log_normal_between
from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.formula.values import Factor
from pyglmm.model.families.base import Column, Family, Given, Kernel, Kind, Likelihood, Observations, both_ways
from pyglmm.model.families.parameters import Link, Parameter

MOST_CATEGORIES = 200


@kernel
def _between(data: Likelihood) -> None:
    sharpness = 1 / data.scale
    for i in range(len(data.log_density)):
        centre = data.latent[0, i]
        value, slope = log_normal_between((data.y[0, i] - centre) * sharpness, (data.y[1, i] - centre) * sharpness)
        data.log_density[i], data.slope[0, i] = value, -slope * sharpness


@kernel
def _beyond(data: Likelihood) -> None:
    sharpness = 1 / data.scale
    for i in range(len(data.log_density)):
        low, high = data.y[0, i], data.y[1, i]
        direction, bound = (sharpness, low) if high == math.inf else (-sharpness, high)
        value, slope = log_normal_below((data.latent[0, i] - bound) * direction)
        data.log_density[i], data.slope[0, i] = value, slope * direction


def interval_kernel(bounds: np.ndarray) -> Kernel:
    """Choose a kernel for the chance that a normal variable about the latent one lies between the bounds.

    There is a quicker kernel for data in which every interval has an open end.
    """
    return _between if np.isfinite(bounds).all(axis=0).any() else _beyond


class Threshold(Family):
    """The latent variable lies between the cutpoints of its category."""

    named_parameters = (Parameter("probability", Link.PROBIT),)
    kind = Kind.INTERVAL
    has_noise = False
    closed_form = True
    distribution_variance = 0.0

    def read(self, columns: Sequence[Column]) -> Observations:
        factor = columns[0].categories()
        if len(factor.levels) > MOST_CATEGORIES:
            raise PyglmmError(
                f"The ordered response {columns[0].name!r} has {len(factor.levels)} categories, and the limit is "
                f"{MOST_CATEGORIES}. Merge some, or use a continuous family."
            )
        if isinstance(columns[0].value, Factor) and columns[0].value.from_text and len(factor.levels) > 2:
            warn(
                f"The categories of {columns[0].name!r} are text, and were put in alphabetical order: "
                f"{listing(factor.levels, 10)}. To set their order, make the column a pandas Categorical."
            )
        counts = np.bincount(factor.codes[~factor.missing])
        shares = np.append(0, np.cumsum(counts)) / counts.sum()
        spread = math.sqrt(1 + self.link_variance)
        cutpoints, middles = (
            spread * (scipy.special.ndtri(p) - scipy.special.ndtri(shares[1]))
            for p in (shares, (shares[1:] + shares[:-1]) / 2)
        )
        y = np.where(factor.missing, np.nan, cutpoints[[factor.codes, factor.codes + 1]])
        return Observations(
            y,
            middles[factor.codes][None],
            both_ways(*np.isinf(y)),
            (columns[0].name,),
            identified=(False,),
            kind=self.kind,
            category=factor.codes,
            cutpoints=tuple(cutpoints),
            binary=len(counts) == 2,
        )

    def density(self, observations: Observations) -> Kernel:
        return interval_kernel(observations.y)

    def simulate(self, given: Given, rng: np.random.Generator) -> np.ndarray:
        liability = rng.normal(given.latent, math.sqrt(self.link_variance))
        return np.searchsorted(given.cutpoints[1:-1], liability).astype(float)

    def expect(self, given: Given) -> np.ndarray:
        return self.average(given, np.zeros((1, 1, 1)))

    def variance(self, given: Given) -> np.ndarray:
        return self.spread(given, np.zeros((1, 1, 1)))

    def observed(self, observations: Observations) -> np.ndarray:
        return np.array([observations.category], float)

    def average(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        return self._above(given, covariance).sum(axis=-1)

    def spread(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        above = self._above(given, covariance)
        return above @ (2 * np.arange(above.shape[-1]) + 1) - above.sum(axis=-1) ** 2

    def _above(self, given: Given, covariance: np.ndarray) -> np.ndarray:
        """Give the chance of passing each cutpoint."""
        sd = np.sqrt(np.maximum(covariance[:, 0] + self.link_variance, 1e-200))
        return scipy.special.ndtr((given.latent[..., None] - given.cutpoints[1:-1]) / sd)


class Ordinal(Threshold):
    """The latent variable plus a standard normal one lies between the cutpoints of its category."""

    kind = Kind.LATENT
    has_noise, link_variance = True, 1.0
