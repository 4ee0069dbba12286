"""Release 0.1's starting values of the latent variables. Its default priors and its basis were scaled to them."""

from typing import NamedTuple

import numpy as np
import scipy

from pyglmm.model.data.responses import Responses
from pyglmm.model.families import continuous, counts, heterogeneous, ordered, trials, truncated, zeros
from pyglmm.model.families.base import Family, Observations

_IN_THE_DATAS_UNITS = continuous.Gaussian, continuous.ShiftedT, heterogeneous.HeterogeneousGaussian


class Scales(NamedTuple):
    """What release 0.1 scaled its priors and its basis by. Each array has an element for every record."""

    start: np.ndarray
    sd: np.ndarray  # of the starting values of the record's trait
    seen: np.ndarray  # whether the response is not missing


def old_scales(responses: Responses) -> Scales:
    starts, sds = [], []
    for response in responses.each:
        seen = response.seen
        with np.errstate(all="ignore"):  # in the missing rows
            start = _start(response.family, response.data)
        known = start[:, seen]
        sd = (known - known[:, :1]).std(axis=1, keepdims=True)
        starts.append(np.where(seen, start, known.mean(axis=1, keepdims=True)))
        sds.append(np.where(sd > (0 if isinstance(response.family, _IN_THE_DATAS_UNITS) else 1), sd, 1.0))
    return Scales(responses.spread(starts), responses.spread(sds), responses.seen)


def _start(family: Family, data: Observations) -> np.ndarray:
    """Give a response's starting values, as traits × rows. A subclass is matched before the class that it extends."""
    y = data.y
    match family:
        case continuous.Gaussian():
            return _middle(y)
        case continuous.ShiftedT():
            return y[:1]
        case heterogeneous.HeterogeneousGaussian():
            return np.vstack([y, np.full(y.shape, np.log(np.nanvar(y)))])
        case continuous.Exponential():
            times = _middle(y)
            return -np.log(times + (times[times > 0].mean() if (times > 0).any() else 1.0) / 10)
        case counts.CensoredPoisson():
            return np.log(_middle(y) + 0.5)
        case counts.Poisson():
            return np.log(y[:1] + 0.5)
        case counts.Geometric():
            return -np.log(y[1:2] - 0.5)
        case ordered.Threshold():
            assert data.category is not None
            below = np.append(0, np.cumsum(np.bincount(data.category[data.category >= 0])))
            middles = scipy.special.ndtri((below[1:] + below[:-1]) / 2 / below[-1])
            sd = np.sqrt(2) if isinstance(family, ordered.Ordinal) else 1
            return sd * (middles - scipy.special.ndtri(below[1] / below[-1]))[data.category][None]
        case trials.Multinomial():
            logits = np.log((y[:-2] + 0.5) / (y[-2] - y[:-2].sum(axis=0) + 0.5))
            return np.where(y[:-2] > 0, logits, 0) if isinstance(family, truncated.TruncatedMultinomial) else logits
        case trials.NonZeroBinomial():
            return np.log((y[:1] + 0.5) / (1.5 - y[:1])) - np.log(y[1:])
        case truncated.TruncatedBernoulli():
            return 2 * y - 1
        case zeros.Inflated():
            count, zero, positive = _start(family.count, data)[0], y[0] == 0, y[0] > 0
            sign = -1 if isinstance(family, zeros.Altered) else 1
            typical = count[positive].mean() if positive.any() else 0.0
            return np.array([np.where(zero, typical, count), sign * (2.0 * zero - 1)])
    raise ValueError(f"release 0.1 had no family {type(family).__name__}")


def _middle(bounds: np.ndarray) -> np.ndarray:
    """The middle of each interval, or its finite end. One row of bounds stands for exact values."""
    low, high = bounds[:1], bounds[-1:]
    return np.where(np.isinf(low), high, np.where(np.isinf(high), low, (low + high) / 2))
