"""Separation: a direction of the fixed effects along which the likelihood rises for ever."""

import numpy as np
import scipy
from scipy import sparse

from pyglmm.errors import listing, warn
from pyglmm.linalg.bordered import Bordered
from pyglmm.model.data.responses import Responses
from pyglmm.model.model import FixedEffects

_STEPS = 25
_SETTLED = 0.05  # a step of a linear predictor
_WIDE = 100  # a prior sd that can move a linear predictor this far does not hold a separated effect


def warn_of_separation(fixed: FixedEffects, responses: Responses) -> None:
    step, reach = _direction(fixed, responses)
    runaway = np.abs(step * reach) > 0.05 * np.abs(step * reach).max(initial=0)
    runaway &= reach / responses.scale.max() > _WIDE * np.sqrt(fixed.root.power(2).sum(axis=0))
    if runaway.any():
        warn(
            f"Separation: the data put no limit on {listing(np.array(fixed.names)[runaway], 10)}, because the records "
            "concerned are all at one end of their range. The size of those effects comes from their prior, so report "
            "only their direction, give prior['B'] a V of your own, or merge or remove those levels."
        )


def separated_records(fixed: FixedEffects, responses: Responses) -> np.ndarray:
    """Find for each record whether its predictor can go off to infinity as the likelihood rises."""
    return np.abs(fixed.design @ _direction(fixed, responses)[0]) > _SETTLED


def _direction(fixed: FixedEffects, responses: Responses) -> tuple[np.ndarray, np.ndarray]:
    """Give a step in the direction of separation, or zero if there is none, and the largest size of each column."""
    trend = responses.spread([response.data.trend for response in responses.each])
    informative = responses.seen & ~np.isnan(trend)
    design, trend = fixed.design[informative], trend[informative]
    if not trend.any() or not fixed.names:
        return np.zeros(len(fixed.names)), np.zeros(len(fixed.names))
    reach = abs(design).max(axis=0).toarray().ravel()
    unit = 1 / np.where(reach > 0, reach, 1)
    return unit * _runaway(design @ sparse.diags_array(unit), trend), reach


def _runaway(design: sparse.csr_array, trend: np.ndarray) -> np.ndarray:
    """Give the last step of Newton's method, on a logistic loss for the one-sided records and a square for the rest.

    The method converges in a few steps unless the data are separated, and then it keeps taking steps of the same size.
    """
    beta = np.zeros(design.shape[1])
    rows = design.toarray() if design.nnz > design.shape[0] * design.shape[1] / 8 else design
    for _ in range(_STEPS):
        predictor = rows @ beta
        miss = scipy.special.expit(-trend * predictor)
        weight, slope = np.where(trend == 0, 1, miss * (1 - miss)), np.where(trend == 0, -predictor, trend * miss)
        hessian = rows.T @ (rows * weight[:, None])
        gram = Bordered(sparse.csr_array(hessian) + sparse.diags_array(1e-14 * hessian.diagonal() + 1e-30))
        rhs = rows.T @ slope
        step = gram.complete(np.linalg.solve(gram.schur, gram.reduce(rhs)), rhs)
        if np.abs(rows @ step).max() < _SETTLED:
            return np.zeros(len(beta))
        beta += step
    return step
