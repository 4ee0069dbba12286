"""The mean and spread of each trait's latent variables, to which the default priors are scaled."""

import numpy as np
import scipy

from pyglmm.model.data.responses import Response, Responses

_STEPS = 300  # of the EM algorithm. This number also limits the spread of data that set no limit themselves
_MOST_ROWS = 2000


def censored(response: Response) -> bool:
    """Whether a response is in the data's own units, and some of its records have an open end."""
    return response.family.measured and bool(response.data.trend[:, response.seen].any())


def latent_moments(responses: Responses) -> tuple[np.ndarray, np.ndarray]:
    """Give each record a plausible latent value and its trait's standard deviation.

    A censored record starts at its limit, so the starting values of a heavily censored trait are far too alike. That
    trait gets the mean and sd of a censored normal distribution.
    """
    values, scale = responses.start.copy(), responses.scale.copy()
    for response in filter(censored, responses.each):
        records, seen = response.records[0], response.seen
        values[records], scale[records] = _censored_normal(values[records[seen]], response.data.trend[0, seen])
    return values, scale


def _censored_normal(limits: np.ndarray, side: np.ndarray) -> tuple[float, float]:
    """Fit a normal distribution's mean and sd by EM, with an sd of at least that of the limits.

    A value is above, at or below its limit as its `side` is 1, 0 or -1.
    """
    some = np.lexsort((limits, side))[:: 1 + len(limits) // _MOST_ROWS]
    mean, least = limits.mean(), limits.std() or 1.0
    limits, side, sd = limits[some], side[some], least
    for _ in range(_STEPS):
        z = (limits - mean) / sd
        tail_mean = side * np.sqrt(2 / np.pi) / scipy.special.erfcx(side * z / np.sqrt(2))
        first, second = np.where(side == 0, [z, z**2], [tail_mean, 1 + z * tail_mean]).mean(axis=1)
        mean, sd = mean + sd * first, max(sd * np.sqrt(max(second - first**2, 0)), least)
    return mean, sd
