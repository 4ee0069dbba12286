"""Autoregressive proposals about a multivariate t: a long stride is a fresh draw, a short one a random walk."""

import math

import numpy as np

from pyglmm.compiled import Matrix, Struct, Vector, inline, kernel, plain_loop, scratch
from pyglmm.compiled.random import Random, chi_square, normal


class Reference(Struct):
    """φ = mean + root x, where x is a standard t."""

    mean: Vector
    root: Matrix
    whitener: Matrix

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> "Reference":
        reference = cls(mean=np.zeros(len(mean)), root=np.zeros(covariance.shape), whitener=np.zeros(covariance.shape))
        reference.update(mean, covariance)
        return reference

    def update(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self.mean[:], self.root[:] = mean, np.linalg.cholesky(covariance)
        self.whitener[:] = np.linalg.inv(self.root)


@kernel
def propose(rng: Random, reference: Reference, stride: float, df: float, phi: Vector, out: Vector) -> float:
    """A step that is reversible for the t. Returns the log of its Hastings ratio."""
    size = len(phi)
    x, before, after = scratch((size,)), df, df
    for j in range(size):
        out[j] = phi[j] - reference.mean[j]
        x[j] = _row_times(reference.whitener, j, out)
        before += x[j] * x[j]
    kept, spread = math.sqrt(1 - stride * stride), stride * math.sqrt(before / chi_square(rng, df + size))
    for j in range(size):
        x[j] = kept * x[j] + spread * normal(rng)
        after += x[j] * x[j]
        out[j] = reference.mean[j] + _row_times(reference.root, j, x)
    return 0.5 * (df + size) * math.log(after / before)


@inline
def _row_times(lower: Matrix, row: int, x: Vector) -> float:
    value = 0.0
    for j in range(row + 1):
        plain_loop()
        value += lower[row, j] * x[j]
    return value
