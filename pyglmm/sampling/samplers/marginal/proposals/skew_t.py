"""Autoregressive proposals about a skewed multivariate t: from a random walk to, at step size 1, a fresh draw.

A log variance has a long tail towards zero, along which the other variances make up for it. A t cannot follow that, and
a chain that strays there stays for long. So each coordinate is first straightened, by Jones and Pewsey's (2009)
sinh-arcsinh map, which is linear in both tails.

A fresh draw is reflected if it falls on the side of the centre where the chain already is. Successive draws are then
negatively correlated, which sharpens means and quantiles, and their distances from the centre stay independent.
"""

import math

import numpy as np

from pyglmm.compiled import Matrix, Struct, Vector, inline, kernel, plain_loop, scratch
from pyglmm.compiled.random import Random, chi_square, normal

_BEND = 3.0  # the map bends over this many standard deviations
_SKEWS = np.linspace(-0.8, 0.8, 17)


class SkewT(Struct):
    """A multivariate t that is skewed along each coordinate of φ.

    With u = (φ - pivot)/width, y = u + skew (√(1 + u²) - 1). Then width × y = mean + root x, for a standard t x.
    """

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
        """Fit the t to weighted points that are worth `effective` independent draws. With few, it changes little."""
        weights, covariance = weights / weights.sum(), self.root @ self.root.T
        weight_of_mean, trust = (effective + 1) / (effective + 3), effective / (effective + 2 * len(self.mean) + 5)
        self.pivot[:] += weight_of_mean * (weights @ points - self.pivot)
        self.width[:] = _BEND * np.sqrt(np.diag(covariance))
        u = (np.ascontiguousarray(points.T) - self.pivot[:, None]) / self.width[:, None]
        radius = np.sqrt(1 + u * u)
        self.skew[:] = effective / (effective + 50) * _likeliest_skews(u, radius, weights)
        straight = self.width[:, None] * (u + self.skew[:, None] * (radius - 1))
        mean = straight @ weights
        self.mean[:], centred = weight_of_mean * mean, straight - mean[:, None]
        spread = centred * weights @ centred.T
        self.root[:] = np.linalg.cholesky(trust * spread + (1 - trust) * covariance)
        self.whitener[:] = np.linalg.inv(self.root)


def _likeliest_skews(u: np.ndarray, radius: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Find, for each row of u, the skew that makes it most nearly normal."""
    first, second, skews = u - (u @ weights)[:, None], radius - (radius @ weights)[:, None], _SKEWS[:, None]
    variance = first**2 @ weights + skews * (2 * first * second @ weights + skews * (second**2 @ weights))
    lean, shares = (u / radius).astype(np.float32), weights.astype(np.float32)  # whose logarithms are quicker
    log_slope = np.array([np.log(1 + skew * lean) @ shares for skew in _SKEWS.tolist()])
    return _SKEWS[np.argmax(log_slope - np.log(np.maximum(variance, 1e-300)) / 2, axis=0)]


@kernel
def propose(rng: Random, reference: SkewT, step_size: float, df: float, phi: Vector, out: Vector) -> float:
    """Take a step that is reversible for the skewed t, and return the log of its Hastings ratio."""
    x, moved = scratch(phi.shape), scratch(phi.shape)
    before = standardise(reference, df, phi, x)
    return before - step_from(rng, reference, step_size, df, x, moved, out)


@kernel
def standardise(reference: SkewT, df: float, phi: Vector, x: Vector) -> float:
    """Find x from φ, and return the log density of the skewed t at φ, up to a constant."""
    width, skew, straight, squares, slopes = reference.width, reference.skew, scratch(phi.shape), df, 1.0
    for j in range(len(phi)):
        u = (phi[j] - reference.pivot[j]) / width[j]
        radius = math.sqrt(1 + u * u)
        slopes *= 1 + skew[j] * u / radius
        straight[j] = width[j] * (u + skew[j] * (radius - 1)) - reference.mean[j]
        x[j] = _row_times(reference.whitener, j, straight)
        squares += x[j] * x[j]
    return math.log(slopes) - 0.5 * (df + len(phi)) * math.log(squares)


@kernel
def step_from(
    rng: Random, reference: SkewT, step_size: float, df: float, x: Vector, moved: Vector, out: Vector
) -> float:
    """Draw the next x into `moved`, and its φ into `out`. Return what `standardise` would return there."""
    size, width, skew, before, agreement = len(x), reference.width, reference.skew, df, 0.0
    for j in range(size):
        plain_loop()
        moved[j] = normal(rng)
        before, agreement = before + x[j] * x[j], agreement + x[j] * moved[j]
    kept, spread = math.sqrt(1 - step_size * step_size), step_size * math.sqrt(before / chi_square(rng, df + size))
    spread, squares, slopes = (-spread if step_size == 1 and agreement > 0 else spread), df, 1.0
    for j in range(size):
        moved[j] = kept * x[j] + spread * moved[j]
        squares += moved[j] * moved[j]
        y = (reference.mean[j] + _row_times(reference.root, j, moved)) / width[j] + skew[j]
        flat = 1 - skew[j] ** 2
        radius = math.sqrt(y * y + flat)
        slopes *= flat * radius / (radius - skew[j] * y)
        out[j] = reference.pivot[j] + width[j] * (y - skew[j] * radius) / flat
    return math.log(slopes) - 0.5 * (df + size) * math.log(squares)


@inline
def _row_times(lower: Matrix, row: int, x: Vector) -> float:
    value = 0.0
    for j in range(row + 1):
        plain_loop()
        value += lower[row, j] * x[j]
    return value
