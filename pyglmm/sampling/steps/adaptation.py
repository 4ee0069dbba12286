"""Learning a Hamiltonian step's metric and duration in burn-in, in windows that double in length.

For a Gaussian with covariance Σ, the draws have covariance Σ and their gradients Σ⁻¹. The geometric mean of the first
estimate and the inverse of the second is exact for a Gaussian from very few draws, since their errors cancel. For other
targets it is a compromise between the width of the posterior and its sharpest curvature.
"""

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.hamiltonian import QUARTER_TURN, Hamiltonian
from pyglmm.sampling.steps.metric import add_whitened_gradient, whiten

_MOST_LOGGED = 500  # iterations of a window
_PRIOR_DRAWS = 3  # that the old metric counts for
_JUMP_GOAL = 0.7  # one less the lag-1 autocorrelation of the slowest coordinates
_LONGEST = 25 * QUARTER_TURN


class Adaptation(Struct):
    """Sums over the current window, of x and its gradient under the current metric."""

    step: Hamiltonian
    until: int  # the end of the last window
    count: Vector  # one number
    sums: Matrix  # of x, of its square, of the gradient and of its square
    draws: Matrix  # x in the latest iterations, for the first coordinates: those that are reported, or that are dense
    gradients: Matrix

    @classmethod
    def of(cls, step: Hamiltonian, watched: int, until: int) -> "Adaptation":
        draws, gradients = np.zeros((2, min(until, _MOST_LOGGED), max(watched, len(step.metric.root))))
        sums = np.zeros((4, len(step.x)))
        return cls(step=step, until=until, count=np.zeros(1), sums=sums, draws=draws, gradients=gradients)

    def observer(self) -> Step:
        return Step(
            Call.of(_observe, self), (self.count, self.sums, self.draws, self.gradients, *self.step.metric.memory)
        )

    def refit(self) -> None:
        """End a window."""
        count, step = int(self.count[0]), self.step
        draws, gradients = (np.roll(log, -count, axis=0)[-count:] for log in (self.draws, self.gradients))
        if count > 2 and np.ptp(draws, axis=0).all():  # a chain that has not moved teaches nothing
            self._refit_duration(draws)
            self._refit_metric(draws, gradients, count)
        self.count[0], self.sums[:], step.tuner.age[0] = 0, 0, 0

    def _refit_duration(self, draws: np.ndarray) -> None:
        """Lengthen trajectories until the slowest coordinates move most of the way to an independent draw."""
        dense = len(self.step.metric.root)
        positions = np.hstack([draws[:, :dense] @ self.step.metric.root.T, draws[:, dense:]])
        jumps = (np.diff(positions, axis=0) ** 2).mean(axis=0) / (2 * positions.var(axis=0))
        slowest = min(
            jumps.min() + len(draws) ** -0.5 * np.sqrt(2 * jumps.min() * np.log(len(jumps))), np.median(jumps)
        )
        reached = min(self.step.duration[0], self.step.most_steps * self.step.tuner.step_sizes[0])
        growth = np.clip(np.sqrt(_JUMP_GOAL / slowest), 0.7, 1.7)
        self.step.duration[0] = np.clip(reached * growth, QUARTER_TURN, _LONGEST)

    def _refit_metric(self, draws: np.ndarray, gradients: np.ndarray, count: int) -> None:
        metric, dense = self.step.metric, len(self.step.metric.root)
        mean, square, mean_gradient, square_gradient = self.sums / count
        spread, curvature = (
            count * (second - first**2).clip(0) + _PRIOR_DRAWS
            for first, second in ((mean, square), (mean_gradient, square_gradient))
        )
        variance = np.sqrt(spread / curvature)[dense:]
        # The mean gradient is zero, so it serves as a control variate for the mean.
        metric.centre[dense:] += metric.scale * (mean[dense:] + (variance * mean_gradient[dense:]).clip(-1, 1))
        metric.scale[:] *= np.sqrt(variance)
        if dense:
            root = _geometric_mean_root(_scatter(draws[:, :dense]), _scatter(gradients[:, :dense]))
            metric.centre[:dense] += metric.root @ (mean[:dense] + root @ (root.T @ mean_gradient[:dense]).clip(-1, 1))
            metric.set_root(metric.root @ root)


def window_ends(burnin: int, first: int, settling: int, longest: int = 20_000) -> list[int]:
    """Each window is as long as all before it, and the last `settling` iterations of burn-in are in none."""
    ends = [min(burnin - settling, longest)]
    while ends[0] >= 2 * first:
        ends.insert(0, ends[0] // 2)
    return ends if ends[0] >= first else []


def _scatter(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=0)
    return centred.T @ centred + _PRIOR_DRAWS * np.eye(rows.shape[1])


def _geometric_mean_root(spread: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return a root of the matrix Σ for which Σ curvature Σ = spread."""
    values, vectors = np.linalg.eigh(curvature)
    half = vectors * np.sqrt(values.clip(_PRIOR_DRAWS))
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
        adaptation.count[0] += 1
