"""The covariance matrices on an unconstrained scale φ, for integrals over their posterior."""

from dataclasses import replace

import numpy as np

from pyglmm.latent.layout import Layout
from pyglmm.model.covariances.base import Chart, CovariancePrior
from pyglmm.model.covariances.factors import Factored
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.results.comparison.marginal.constants import log_expanded_density, log_integral
from pyglmm.sampling.targets.coordinates import Parameterisation, transform

_CLOSE = 1e-6  # the error of a located matrix, as a correlation, below which it is exact
_MOST_STEPS = 25
_DIFFERENCE_STEP = 1e-6


class Space:
    """The maps from draws to points φ, and from points to values like a draw's with the prior's density there."""

    def __init__(self, layout: Layout, means: np.ndarray) -> None:
        """The posterior `means` choose the charts, and fill the places of values that are not in φ."""
        self.layout, self.means = layout, means[: layout.effects.start]
        charted = Parameterisation.of(layout)
        # A prior that has no chart borrows that of a power of the determinant, and `at` adds the rest of its density.
        self.expanded = {
            c: prior for c, prior in charted.priors.items() if isinstance(prior, Wishart) and not prior.charted
        }
        plain = {c: Wishart(1e-200 * np.eye(prior.size), prior.nu, prior.size) for c, prior in self.expanded.items()}
        self.parameters = replace(charted, priors=charted.priors | plain)
        self.parameters = self.parameters.recentred(self.locate(self.means[None])[0][0])[0]

    @property
    def log_integral(self) -> float:
        """The log of the integral of the density that `at` gives."""
        return sum(log_integral(p, c.scale) for c, p in self.parameters.priors.items() if c not in self.expanded)

    def locate(self, draws: np.ndarray) -> tuple[np.ndarray, bool]:
        """Give the point of each row of values, and whether those are draws from the posterior of φ.

        The points are only nearly such draws if a structure has several points for one matrix, as `fa` may.
        """
        points, exact = np.zeros((len(draws), self.parameters.dimension)), True
        for component, prior in self.parameters.priors.items():
            if prior.dimension:
                cells = draws[:, self.layout.covariances][:, self.layout.model.matrix_slices[component]]
                located, error = _locate(prior, component.scale, cells.reshape(-1, prior.size, prior.size))
                points[:, self.parameters.places[component]] = located * _signs(prior, located)
                exact &= error < _CLOSE and not isinstance(prior, Factored)
        return points, exact

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the values at each point, and the log of the prior's density there, up to `log_integral`."""
        layout, work = self.layout, self.means.copy()
        coordinates = self.parameters.coordinates(work[layout.covariances], work[layout.cutpoints])
        values, log_prior = np.empty((len(points), len(work))), np.empty(len(points))
        for j, point in enumerate(points):
            coordinates.phi[:] = point
            log_prior[j], values[j] = transform(coordinates), work
        for component, prior in self.parameters.priors.items():
            log_prior[(_signs(prior, points[:, self.parameters.places[component]]) < 0).any(axis=1)] = -np.inf
        for component, expanded in self.expanded.items():
            sound = np.isfinite(log_prior)
            cells = values[sound][:, layout.covariances][:, layout.model.matrix_slices[component]]
            log_prior[sound] += log_expanded_density(expanded, cells.reshape(-1, expanded.size, expanded.size))
        return values, np.fmax(log_prior, -np.inf)


def _locate(prior: CovariancePrior, scale: np.ndarray, matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """Find the coordinates of each matrix, and the largest error.

    Damped Gauss-Newton steps mend a prior's own guess. They solve for thousands of matrices side by side, where SciPy's
    least squares would take one call for each.
    """
    chart, lower = Chart.of(prior), np.tril_indices(prior.size)
    call, sds = prior.bind(chart, scale), np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))

    def errors(points: np.ndarray, which: np.ndarray) -> np.ndarray:
        found = np.empty((len(which), prior.size, prior.size))
        for j, point in enumerate(points):
            chart.position[:] = point
            call()
            found[j] = chart.matrix
        return ((found - matrices[which]) / (sds[which, :, None] * sds[which, None]))[:, *lower]

    points = np.array([prior.locate(matrix, scale) for matrix in matrices])
    gaps, damping = errors(points, np.arange(len(points))), np.full(len(points), 1e-3)
    for _ in range(_MOST_STEPS):
        if not len(off := np.flatnonzero(np.abs(gaps).max(axis=1) > _CLOSE)):
            break
        moved = [errors(points[off] + step, off) for step in _DIFFERENCE_STEP * np.eye(prior.dimension)]
        slopes = np.nan_to_num(np.moveaxis(moved - gaps[off], 0, 1) / _DIFFERENCE_STEP)
        normal = slopes @ slopes.mT + damping[off, None, None] * np.eye(prior.dimension)
        trial = points[off] - np.linalg.solve(normal, slopes @ gaps[off, :, None])[..., 0]
        better = ((new := errors(trial, off)) ** 2).sum(axis=1) < (gaps[off] ** 2).sum(axis=1)
        points[off[better]], gaps[off[better]] = trial[better], new[better]
        damping[off] = np.maximum(damping[off] * np.where(better, 0.1, 10), 1e-12)
    return points, float(np.abs(gaps).max())


def _signs(prior: CovariancePrior, points: np.ndarray) -> np.ndarray:
    """Give the signs that make each factor's first loading positive. Changing them leaves the matrix as it is."""
    signs = np.ones_like(points)
    if isinstance(prior, Factored):
        rows, columns = np.tril_indices(prior.size, 0, prior.factors)
        signs[:, : len(rows)] = np.where(points[:, np.flatnonzero(rows == columns)] < 0, -1, 1)[:, columns]
    return signs
