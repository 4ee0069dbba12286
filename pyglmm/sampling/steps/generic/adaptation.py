"""Learning a Hamiltonian step's metric and duration in burn-in, in windows that double in length.

For a Gaussian with covariance Σ, the draws have covariance Σ and their gradients Σ⁻¹. The geometric mean of the first
estimate and the inverse of the second is exact for a Gaussian from very few draws, since their errors cancel. For other
targets it is a compromise between the width of the posterior and its sharpest curvature.
"""

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.hamiltonian import Hamiltonian
from pyglmm.sampling.steps.generic.metric import add_whitened_gradient, whiten

_MOST_LOGGED = 500  # the most iterations of a window that are kept for the dense metric
_DURATION = 1.7  # for a Gaussian target: a little over a quarter turn, which makes up for the rejections
_PRIOR_DRAWS = 3  # the number of draws that the old metric counts for


class Adaptation(Struct):
    """Sums over the current window, of x and its gradient under the current metric."""

    step: Hamiltonian
    watched: int  # how many of the first coordinates are to be carried to independent draws
    until: int  # the end of the last window
    count: Vector  # one number: the iterations that the sums cover
    sums: Matrix  # of x, of its square, of the gradient, of its square, and of their product
    draws: Matrix  # x in the latest iterations, for the coordinates that have a dense metric
    gradients: Matrix

    @classmethod
    def of(cls, step: Hamiltonian, watched: int, until: int) -> "Adaptation":
        draws, gradients = np.zeros((2, min(until, _MOST_LOGGED), len(step.metric.root)))
        sums = np.zeros((5, len(step.x)))
        return cls(
            step=step, watched=watched, until=until, count=np.zeros(1), sums=sums, draws=draws, gradients=gradients
        )

    def observer(self) -> Step:
        return Step(
            Call.of(_observe, self), (self.count, self.sums, self.draws, self.gradients, *self.step.metric.memory)
        )

    def refit(self) -> None:
        """End a window: fit the metric to it if the chain has moved, and start the sums and the tuning afresh."""
        count, step = int(self.count[0]), self.step
        draws, gradients = self.draws[:count], self.gradients[:count]
        moved = count > 2 and (self.sums[1] - self.sums[0] ** 2 / count > 1e-9 * self.sums[1]).all()
        if moved:
            self._refit_metric(draws, gradients, count)
        self.count[0], self.sums[:], step.tuner.age[0] = 0, 0, min(step.tuner.age[0], step.tuner.restart)

    def _refit_metric(self, draws: np.ndarray, gradients: np.ndarray, count: int) -> None:
        metric, dense = self.step.metric, len(self.step.metric.root)
        mean, square, mean_gradient, square_gradient, product = self.sums / count
        spread, curvature = (
            count * (second - first**2).clip(0) + _PRIOR_DRAWS
            for first, second in ((mean, square), (mean_gradient, square_gradient))
        )
        sd = (spread / curvature) ** 0.25
        if self.watched:
            # The product of the two variances is 1 for a Gaussian, and the larger, the further the posterior reaches
            # beyond the metric's width. Their covariance is -1, so dividing by its estimate takes out a chance excess.
            covariance = np.maximum(count * (mean * mean_gradient - product), count) + _PRIOR_DRAWS
            ratio = np.quantile((spread * curvature / covariance**2)[: self.watched], 0.97)
            self.step.duration[0] = _DURATION * np.clip(ratio, 1, 1000) ** 0.35
        # The mean gradient is zero, so it serves as a control variate for the mean.
        metric.centre[dense:] += metric.scale * (mean + (sd**2 * mean_gradient).clip(-1, 1))[dense:]
        metric.scale[:] *= sd[dense:]
        if dense:
            dense_sd = sd[:dense]
            root = dense_sd[:, None] * _geometric_mean_root(_scatter(draws / dense_sd), _scatter(gradients * dense_sd))
            metric.centre[:dense] += metric.root @ (mean[:dense] + root @ (root.T @ mean_gradient[:dense]).clip(-1, 1))
            metric.set_root(metric.root @ root)


def window_ends(burnin: int, first: int, settling: int, longest: int = 20_000) -> list[int]:
    """Give the iterations at which the windows end.

    Each window is as long as all before it, and the last `settling` iterations of burn-in are in none.
    """
    ends = [min(burnin - settling, longest)]
    while ends[0] >= 2 * first:
        ends.insert(0, ends[0] // 2)
    return ends if ends[0] >= first else []


def _scatter(rows: np.ndarray) -> np.ndarray:
    """Give the sums of squares and products. The fewer rows there are to a column, the more the products shrink."""
    centred, (count, size) = rows - rows.mean(axis=0), rows.shape
    products = centred.T @ centred + _PRIOR_DRAWS * np.eye(size)
    return np.where(np.eye(size, dtype=bool), products, products * count / (count + size))


def _geometric_mean_root(spread: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return a root of the matrix Σ for which Σ curvature Σ = spread."""
    half = np.linalg.cholesky(curvature)
    inner, axes = np.linalg.eigh(half.T @ spread @ half)
    return np.linalg.solve(half.T, axes * inner.clip(_PRIOR_DRAWS**2) ** 0.25)


@kernel
def _observe(adaptation: Adaptation) -> None:
    """Add the chain's position and its gradient to the window."""
    step, sums = adaptation.step, adaptation.sums
    target, x, gradient = step.target, step.x, step.momentum
    if step.tuner.state.iteration >= adaptation.until:
        return
    run(target.begin)
    run(target.differentiate)
    whiten(step.metric, target.point.position, x)
    gradient[:] = 0.0
    add_whitened_gradient(step.metric, 1.0, target.point.gradient, gradient)
    if finite(dot(gradient, gradient)):
        row = int(adaptation.count[0]) % len(adaptation.draws)
        copy(x, adaptation.draws[row])
        copy(gradient, adaptation.gradients[row])
        add_scaled(1.0, x, sums[0])
        add_scaled(1.0, gradient, sums[2])
        for i in range(len(x)):
            sums[1, i] += x[i] * x[i]
            sums[3, i] += gradient[i] * gradient[i]
            sums[4, i] += x[i] * gradient[i]
        adaptation.count[0] += 1
