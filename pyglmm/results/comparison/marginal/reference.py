"""A distribution near the posterior of φ, whose density is known with its constant."""

import math

import numpy as np

from pyglmm.sampling.samplers.marginal.proposals.skew_t import SkewT


class Reference:
    """The marginal sampler's skewed t, fitted to some points. Its methods take and give a row for each point."""

    def __init__(self, points: np.ndarray, df: float, weights: np.ndarray | None = None) -> None:
        self.df, self.size = df, points.shape[1]
        weights = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
        self.shape = SkewT.of(weights @ points, covariance + np.diag(0.02 * covariance.diagonal() + 1e-12))
        self.shape.refit(points, weights, 1 / (weights @ weights))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.point_of(rng.standard_normal((count, self.size)) / self._shrinkage(self.df, count, rng))

    def step(self, points: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
        """Move each point reversibly for this distribution. A `size` of 1 all but forgets where the point was."""
        x = self._standardised(points)[0]
        spread = np.sqrt((self.df + (x**2).sum(axis=1, keepdims=True)) / (self.df + self.size))
        noise = spread * rng.standard_normal(x.shape) / self._shrinkage(self.df + self.size, len(x), rng)
        return self.point_of(math.sqrt(1 - size**2) * x + size * noise)

    @staticmethod
    def _shrinkage(df: float, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(rng.chisquare(df, (count, 1)) / df)

    def point_of(self, x: np.ndarray) -> np.ndarray:
        """Give the points at which the standard t has these values."""
        shape = self.shape
        y, flat = (shape.mean + x @ shape.root.T) / shape.width + shape.skew, 1 - shape.skew**2
        return shape.pivot + shape.width * (y - shape.skew * np.sqrt(y**2 + flat)) / flat

    def _standardised(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the standard t's values, and the log Jacobian."""
        shape = self.shape
        u = (points - shape.pivot) / shape.width
        radius = np.sqrt(1 + u**2)
        x = (shape.width * (u + shape.skew * (radius - 1)) - shape.mean) @ shape.whitener.T
        return x, np.log1p(shape.skew * u / radius).sum(axis=1) - np.log(shape.root.diagonal()).sum()

    def log_density(self, points: np.ndarray) -> np.ndarray:
        (x, log_jacobian), power = self._standardised(points), (self.df + self.size) / 2
        constant = math.lgamma(power) - math.lgamma(self.df / 2) - self.size / 2 * math.log(self.df * math.pi)
        return constant + log_jacobian - power * np.log1p((x**2).sum(axis=1) / self.df)
