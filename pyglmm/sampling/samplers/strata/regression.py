"""The regression that gives the stand-in its coefficients, with a prior that keeps each stratum like a true one.

A true stratum has some n ≥ 0 degrees of freedom. Its log likelihood is -n d / 2, for the distance d of V from a central
V₀, plus a tilt that is linear in V⁻¹ and whose size is about √n. Plain least squares would fit the observations a
little better, with large coefficients of both signs. But their sum has false peaks wherever nothing was observed.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_PASSES = 8
_COUNT_SD = 0.5  # of n, relative to its value in the pass before
_TILT_SD = 5.0  # of each element of a tilt, relative to √n
_CORRECTION_SD = 0.1  # of each element of H
_FIRST_NOISE, _LEAST_NOISE = 0.5, 0.02
_VALUE_WEIGHT = 2.0  # of a value, against one of its slopes


class Coefficients(NamedTuple):
    counts: np.ndarray  # n
    tilts: np.ndarray
    corrections: np.ndarray


def weights_of(values: np.ndarray, dimension: int) -> np.ndarray:
    """Weigh points by their log likelihoods. Those far below the others say little of the posterior's bulk."""
    return 1 / (1 + ((np.median(values) - values).clip(0) / (3 + dimension**0.5)) ** 2)


def regress(
    terms: np.ndarray, exact: np.ndarray, weights: np.ndarray, counts: np.ndarray, owners: np.ndarray
) -> Coefficients:
    """Fit the log likelihood and its slopes, which `exact` has as points × (the value, and then the slopes).

    `terms` is laid out likewise, with a further axis for the terms of the counts, the tilts and the correction. It is
    overwritten. `counts` is a first guess at each n, and `owners` gives the stratum of each element of a tilt. Each
    pass takes the prior's means and widths from the one before, which lets an n grow or fade but hardly change its
    sign.
    """
    exact, ends = exact.copy(), [len(counts), len(counts) + len(owners)]
    for array in (terms, exact):  # the constant is free
        array[:, 0] = _VALUE_WEIGHT * (array[:, 0] - np.average(array[:, 0], axis=0, weights=weights**2))
    terms *= weights[:, None, None]
    design, wanted = terms.reshape(-1, terms.shape[2]), (exact * weights[:, None]).ravel()
    gram, products, noise = design.T @ design, wanted @ design, _FIRST_NOISE
    means, sds = np.zeros(len(gram)), np.full(len(gram), _CORRECTION_SD)
    for _ in range(_PASSES):
        means[: ends[0]] = counts
        sds[: ends[1]] = np.append(_COUNT_SD * (counts + 0.1), _TILT_SD * np.sqrt(counts + 0.1)[owners])
        ridge = 1e-12 * gram.diagonal() + (noise / sds) ** 2
        factor = linalg.cho_factor(gram + np.diag(ridge), overwrite_a=True, check_finite=False)
        coefficients = linalg.cho_solve(factor, products + ridge * means, check_finite=False)
        counts = np.maximum(coefficients[: ends[0]], counts / 10)
        noise = np.clip((design @ coefficients - wanted).std(), _LEAST_NOISE, _FIRST_NOISE)
    return Coefficients(*np.split(coefficients, ends))
