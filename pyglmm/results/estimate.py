"""A figure that was found by simulation, with its error."""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, Self, TypeVar, TypeVarTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.diagnostics import effective_size

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


class Estimate(float):
    """A float that also knows its error.

    Attributes
    ----------
    mcse : float
        The Monte Carlo standard error, which includes that of any correction of an approximation.
    method : str
        How the figure was computed, in words.

    Examples
    --------
    >>> data, pedigree = pyglmm.datasets.cross_fostering()
    >>> fit = pyglmm.fit("tarsus ~ sex", data, random="fosternest")
    >>> evidence = fit.log_evidence()
    >>> round(evidence, 2), round(evidence.mcse, 2)
    (-1137.79, 0.0)
    """

    mcse: float
    method: str

    def __new__(cls, value: float, mcse: float = 0.0, method: str = "") -> Self:
        estimate = super().__new__(cls, value)
        estimate.mcse, estimate.method = float(mcse), method
        return estimate

    def __repr__(self) -> str:
        return f"{self:.2f} (Monte Carlo error {self.mcse:.2f}{'; ' * bool(self.method)}{self.method})"

    def __str__(self) -> str:
        """Write the estimate as a plain number, so that it can be read back from a table."""
        return float.__repr__(self)


class DIC(NamedTuple):
    value: Estimate
    pD: float  # the mean deviance less the deviance at the posterior means (Spiegelhalter et al. 2002)


def plug_in(layout: Layout, means: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Give the values at which a DIC takes its second deviance, from the means and some chains × draws.

    The values are the means. But a Weibull trait gets the mean of its shape, whose reciprocal is what chains hold. Its
    intercept moves with the shape times the log of the unit of time, so with any other shape the DIC would depend on
    that unit.
    """
    values, model = means.copy(), layout.model
    for dispersion in model.dispersions:
        if model.responses.each[dispersion.response].family.standardised:
            place = layout.covariances.start + model.matrix_slices[dispersion].start
            values[place] /= draws[:, :, place].mean() * (1 / draws[:, :, place]).mean()
    return values


def remembered(function: Callable[[Posterior, *Arguments], Result]) -> Callable[[Posterior, *Arguments], Result]:
    """Keep a slow function's results for as long as their posterior lives."""
    known: WeakKeyDictionary[Posterior, dict[tuple[*Arguments], Result]] = WeakKeyDictionary()

    @wraps(function)
    def recall(posterior: Posterior, *arguments: *Arguments) -> Result:
        if arguments not in (results := known.setdefault(posterior, {})):
            results[arguments] = function(posterior, *arguments)
        return results[arguments]

    return recall


def error_of_mean(draws: np.ndarray) -> float:
    """Give the Monte Carlo standard error of the mean of chains × draws. It is NaN if they are too few to tell."""
    if draws.size > 1 and not np.ptp(draws):
        return 0.0
    return float(draws.std() / np.sqrt(effective_size(draws[:, :, None], ranked=False)[0]))
