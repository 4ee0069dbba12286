"""Autoregressive proposals about a skewed multivariate t: from a random walk to, at step size 1, a fresh draw.

A log variance has a long tail towards zero, along which the other variances make up for it. A t cannot follow that, and
a chain that strays there stays for long. So each coordinate is first straightened, by Jones and Pewsey's (2009)
sinh-arcsinh map, which is linear in both tails.
"""

import math

import numpy as np

from pyglmm.compiled import Matrix, Struct, Vector, inline, kernel, plain_loop, scratch
from pyglmm.compiled.random import Random, chi_square, normal

_BEND = 3.0  # the map bends over this many standard deviations
_SKEWS = np.linspace(-0.8, 0.8, 17)


class SkewT(Struct):
    """With u = (φ - pivot)/width, y = u + skew (√(1 + u²) - 1). Then width × y = mean + root x, for a standard t x."""

    pivot: Vector
    width: Vector
    skew: Vector
    mean: Vector
    root: Matrix
    whitener: Matrix

    @classmethod
    def of(cls, centre: np.ndarray, covariance: np.ndarray) -> "SkewT":
        root = np.ascontiguousarray(np.linalg.cholesky(covariance))
        skew, mean = np.zeros((2, len(centre)))
        return cls(pivot=centre.copy(), width=skew + 1, skew=skew, mean=mean, root=root, whitener=np.linalg.inv(root))

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return self.pivot, self.width, self.skew, self.mean, self.root, self.whitener

    def refit(self, points: np.ndarray, weights: np.ndarray, effective: float) -> None:
        """To weighted points that are worth so many independent draws. With few, it stays near what it was."""
        weights, covariance = weights / weights.sum(), self.root @ self.root.T
        weight_of_mean, trust = (effective + 1) / (effective + 3), effective / (effective + 2 * len(self.mean) + 5)
        self.pivot[:] += weight_of_mean * (weights @ points - self.pivot)
        self.width[:] = _BEND * np.sqrt(np.diag(covariance))
        u = (points - self.pivot) / self.width
        bend = np.hypot(1, u) - 1
        self.skew[:] = effective / (effective + 50) * _likeliest_skews(u, weights)
        straight = self.width * (u + self.skew * bend)
        self.mean[:] = weight_of_mean * (weights @ straight)
        spread = np.atleast_2d(np.cov(straight.T, aweights=weights, ddof=0))
        self.root[:] = np.linalg.cholesky(trust * spread + (1 - trust) * covariance)
        self.whitener[:] = np.linalg.inv(self.root)


def _likeliest_skews(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each coordinate, the skew that makes it most nearly normal."""
    radius, scores = np.hypot(1, u), []
    for skew in _SKEWS:
        y = u + skew * radius
        variance = weights @ (y - weights @ y) ** 2
        scores.append(weights @ np.log(1 + skew * u / radius) - np.log(variance + 1e-300) / 2)
    return _SKEWS[np.argmax(scores, axis=0)]


@kernel
def propose(rng: Random, reference: SkewT, step_size: float, df: float, phi: Vector, out: Vector) -> float:
    """A step that is reversible for the skewed t. Returns the log of its Hastings ratio."""
    size, pivot, width, skew = len(phi), reference.pivot, reference.width, reference.skew
    x, before, after, slopes = scratch((size,)), df, df, 1.0
    for j in range(size):
        u = (phi[j] - pivot[j]) / width[j]
        radius = math.sqrt(1 + u * u)
        slopes *= 1 + skew[j] * u / radius
        out[j] = width[j] * (u + skew[j] * (radius - 1)) - reference.mean[j]
        x[j] = _row_times(reference.whitener, j, out)
        before += x[j] * x[j]
    kept, spread = math.sqrt(1 - step_size * step_size), step_size * math.sqrt(before / chi_square(rng, df + size))
    for j in range(size):
        x[j] = kept * x[j] + spread * normal(rng)
        after += x[j] * x[j]
        y, flat = (reference.mean[j] + _row_times(reference.root, j, x)) / width[j] + skew[j], 1 - skew[j] ** 2
        u = (y - skew[j] * math.sqrt(y * y + flat)) / flat
        slopes /= 1 + skew[j] * u / math.sqrt(1 + u * u)
        out[j] = pivot[j] + width[j] * u
    return 0.5 * (df + size) * math.log(after / before) + math.log(slopes)


@inline
def _row_times(lower: Matrix, row: int, x: Vector) -> float:
    value = 0.0
    for j in range(row + 1):
        plain_loop()
        value += lower[row, j] * x[j]
    return value
