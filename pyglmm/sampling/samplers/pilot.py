"""A first approximation, found without sampling: the mode of φ, its curvature there, and pseudo-observations."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled.random import Random, fill_normal
from pyglmm.linalg.equations import Analysis
from pyglmm.sampling.problem.layout import Layout
from pyglmm.sampling.problem.start import Start
from pyglmm.sampling.steps import site_fitting as learning
from pyglmm.sampling.targets.coordinates import locate
from pyglmm.sampling.targets.marginal import (
    LARGEST_SQUARES,
    Point,
    factorise,
    new_point,
    noise_size,
    place,
    stand_in_shapes,
)
from pyglmm.sampling.targets.sites import PseudoData

_WIDEST = 2.0  # sd of the first proposal in any direction; coordinates are logs, or in units of the data's sd


@dataclass(frozen=True, eq=False)
class Pilot:
    mode: np.ndarray
    covariance: np.ndarray
    pseudo: list[PseudoData]

    def pseudo_data(self) -> list[PseudoData]:
        """A chain's own copy."""
        return [PseudoData(centre=data.centre.copy(), variance=data.variance.copy()) for data in self.pseudo]


def record_scales(layout: Layout) -> list[np.ndarray]:
    return [layout.model.responses.scale[shape.records[: shape.active]] for shape in stand_in_shapes(layout)]


def fly(layout: Layout, analysis: Analysis) -> Pilot | None:
    """None if the marginal likelihood cannot be computed accurately near its mode."""
    scales = record_scales(layout)
    pseudo = [
        PseudoData(centre=np.zeros(s.shape), variance=np.ascontiguousarray(np.eye(len(s))[:, :, None] * s**2))
        for s in scales
    ]
    point = new_point(layout, analysis, Random.seeded(0), pseudo, np.zeros(noise_size(layout, analysis)))
    learner, phi = learning.new_learner(scales, layout.model.responses.heteroscedastic), locate(layout, Start())
    draw = np.zeros(len(point.noise))
    fill_normal(point.state.rng, draw)

    def log_density(at: np.ndarray) -> float:
        """With ε at a fixed antithetic pair of draws, which stands for its whole distribution."""
        point.coordinates.phi[:] = at
        value = factorise(point)
        for sign in (1, -1) if pseudo and np.isfinite(value) else ():
            point.noise[:] = sign * draw
            place(point)
            value += point.remainder / 2
        return value

    if pseudo:
        point.coordinates.phi[:] = phi
        factorise(point)
        learning.observe(learner, point)
        learning.refit(learner, pseudo)
        for _ in range(3):
            _settle(point, learner, pseudo, phi)
            phi = _climb(log_density, phi, tolerance=0.05)
        _settle(point, learner, pseudo, phi)
    phi = _climb(log_density, phi, tolerance=0.003)
    if not np.isfinite(log_density(phi)) or point.squares > LARGEST_SQUARES / 1e3:
        return None
    curvature = _curvature(log_density, phi)
    if not np.isfinite(curvature).all():
        return None
    values, vectors = np.linalg.eigh(curvature)
    return Pilot(phi, vectors / np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T, pseudo)


def _settle(point: Point, learner: learning.Learner, pseudo: list[PseudoData], phi: np.ndarray) -> None:
    """Fit the pseudo-observations to draws from the Gaussian model that they define, a few times over."""
    point.coordinates.phi[:] = phi
    for _ in range(4):
        if not np.isfinite(factorise(point)):
            return
        for _ in range(3):
            fill_normal(point.state.rng, point.noise)
            for _ in range(2):  # an antithetic pair
                point.noise[:] *= -1
                place(point)
                learning.observe(learner, point)
        learning.refit(learner, pseudo, keep=0.4)


def _climb(function: Callable[[np.ndarray], float], x: np.ndarray, tolerance: float) -> np.ndarray:
    """BFGS with bounded steps, until little is left to gain. It steps back from NaN, and needs no costly import."""
    value = function(x)
    if not len(x) or not np.isfinite(value):
        return x

    def differences(h: float) -> np.ndarray:
        return np.nan_to_num([(function(x + nudge) - value) / h for nudge in h * np.eye(len(x))])

    slope = differences(1e-5)
    inverse = np.diag(1 / np.maximum(np.abs(slope - differences(1e-2)) * 2 / 1e-2, 1))
    for _ in range(200):
        step = inverse @ slope
        if step @ slope < tolerance / 10:
            break
        step /= max(1, np.abs(step).max())
        for _ in range(20):
            if (reached := function(x + step)) > value + 1e-4 * step @ slope:
                break
            step /= 3
        else:
            break
        x, value, previous = x + step, reached, slope
        slope = differences(1e-5)
        if (agreement := step @ (previous - slope)) > 0:
            turn = np.eye(len(x)) - np.outer(step, previous - slope) / agreement
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / agreement
        else:
            inverse *= 2
    return x


def _curvature(function: Callable[[np.ndarray], float], x: np.ndarray) -> np.ndarray:
    """Minus the Hessian, by differences."""
    h = 2e-3
    steps, value = h * np.eye(len(x)), function(x)
    up, down = (np.array([function(x + sign * step) for step in steps]) for sign in (1, -1))
    along = up + down - 2 * value
    hessian = np.diag(along)
    for i, j in zip(*np.tril_indices(len(x), -1), strict=True):
        both = function(x + steps[i] + steps[j]) + function(x - steps[i] - steps[j]) - 2 * value
        hessian[i, j] = hessian[j, i] = (both - along[i] - along[j]) / 2
    return -hessian / h**2
