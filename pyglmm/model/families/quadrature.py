"""Nodes and weights for averages over a standard normal vector."""

from functools import cache

import numpy as np
import scipy

_HERMITE = {1: 25, 2: 13, 3: 7}  # nodes along each axis
_SOBOL = 10  # the log to base 2 of the number of nodes, in more dimensions than those


@cache
def normal_nodes(size: int, wide: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Give size × count nodes, and their weights. `wide` is for a function that may turn sharply within one sd."""
    if wide and size == 1:
        axis = np.linspace(-9, 9, 73)
        weights = np.exp(-(axis**2) / 2)
    elif size in _HERMITE:
        (axis,), weights = hermite_nodes(size, wide)
    else:
        half = scipy.special.ndtri(scipy.stats.qmc.Sobol(size, rng=0).random_base2(_SOBOL - 1)).T
        nodes = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), np.hstack([half, -half]))
        return nodes, np.full(2**_SOBOL, 2.0**-_SOBOL)
    places = np.indices([len(axis)] * size).reshape(size, -1)
    weights = weights[places].prod(axis=0)
    kept = weights > 1e-18 * weights.max()
    return axis[places[:, kept]], weights[kept] / weights.sum()


@cache
def hermite_nodes(size: int, wide: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes, 1 × count, and the weights along any one axis of the grid for so many dimensions."""
    axis, weights = np.polynomial.hermite_e.hermegauss(_HERMITE[size] + wide * (12 // size + 1))
    return axis[None], weights / weights.sum()


def roots(covariance: np.ndarray) -> np.ndarray:
    """Find, for each of count × size × size matrices, which may be singular, an R with R Rᵀ equal to it.

    The shortest columns come first.
    """
    if covariance.shape[1] == 1:
        return np.sqrt(covariance.clip(0))
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))[:, None]
