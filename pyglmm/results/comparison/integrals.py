"""The likelihood of a block's responses, averaged over a normal distribution of its latent variables.

Gaussian records have a closed form, and so has one liability given them. What is left is integrated by Gauss-Hermite
quadrature about its mode. Arrays begin with draws × blocks, and then have an axis or two for the slots.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from pyglmm.compiled.special import LOG_2PI
from pyglmm.latent.blocks import Source
from pyglmm.latent.layout import Layout
from pyglmm.model.families.base import Likelihood
from pyglmm.model.families.quadrature import normal_nodes, roots
from pyglmm.results.comparison.blocks import ResponseBlocks

Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]  # nodes and weights, in so many dimensions

_FEWER_NODES = {2: 7, 3: 5, 4: 4}  # along each axis
_AT_ONCE = 100_000  # nodes × draws × blocks
_DIFFERENCE_STEP = 1e-5  # for curvatures, which are taken from slopes
_MOST_STEPS = 60


class _Density:
    """One response's log density, and its slope, in some blocks."""

    def __init__(self, layout: Layout, source: Source) -> None:
        response = layout.model.responses.each[source.response]
        self.layout, self.source, self.kernel = layout, source, response.family.density(response.data)
        self.slots = slice(source.slot, source.slot + len(response.records))
        self.y, category = layout.observations(source), response.data.category
        self.category = None if category is None else category[source.rows]
        self.dispersion = np.zeros(len(response.family.dispersions))
        self.dispersion_cells = layout.model.dispersion_cells(source.response)
        self.arguments: dict[int, Likelihood] = {}  # by the number of points in each block

    def __call__(self, values: np.ndarray, latent: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the density at points × blocks × slots, at one draw. Each block has a probit's `scale`."""
        points, blocks, size = latent.shape
        if points not in self.arguments:
            self.arguments[points] = Likelihood.of(np.tile(self.y, points), size, self.dispersion)
        data, y = self.arguments[points], self.y
        if self.category is not None:
            free = values[self.layout.cutpoints][self.layout.cutpoint_slices[self.source.response]]
            y = np.concatenate([[-np.inf, 0], free, [np.inf]])[[self.category, self.category + 1]]
        self.dispersion[:] = values[self.layout.covariances][self.dispersion_cells]
        data.y.reshape(-1, points, blocks)[:] = (y / scale)[:, None]
        data.latent.reshape(size, points, blocks)[:] = latent.transpose(2, 0, 1) / scale
        self.kernel(data)
        slope = data.slope.reshape(size, points, blocks) / scale
        return data.log_density.reshape(points, blocks), slope.transpose(1, 2, 0)


class BlockLikelihood:
    """The likelihood of some blocks of records, whose latent variables are normal.

    The methods take the `values` of some draws, with a `mean` and a `covariance` for each block at each. As in the
    layout, each record is multiplied by the root of its weight.
    """

    def __init__(self, layout: Layout, blocks: ResponseBlocks) -> None:
        self.blocks, self.start = blocks, layout.weigh(layout.model.responses.start)[blocks.places]
        self._densities = [_Density(layout, source) for source in blocks.sources]

    def log_density(self, values: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Give the log density of all of each block's responses."""
        total, active = np.zeros(mean.shape[:2]), self.blocks.active
        for j in range(mean.shape[2] - 1, active - 1, -1):  # each Gaussian record, given those after it
            gap, variance = self.start[:, j] - mean[..., j], covariance[..., j, j]
            total -= (LOG_2PI + np.log(variance) + gap**2 / variance) / 2
            slopes = covariance[..., :j, j] / variance[..., None]
            mean = mean[..., :j] + slopes * gap[..., None]
            covariance = covariance[..., :j, :j] - slopes[..., None] * covariance[..., None, j, :j]
        if active:
            with np.errstate(all="ignore"):
                integral = _Integral(self._densities, self.blocks.intervals, values, mean, covariance)
                total += integral.weigh(self.start[:, :active], normal_nodes)[0]
        return total

    def tilted(
        self, values: np.ndarray, mean: np.ndarray, covariance: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Multiply the distribution of the active slots by their likelihood, whose mode may be near `start`.

        This gives the log of the product's integral, how far its mean is from `mean`, and its covariance. As
        it is called many times, it takes fewer nodes than `log_density`.
        """
        with np.errstate(all="ignore"):
            integral = _Integral(self._densities, self.blocks.intervals, values, mean, covariance)
            log_integral, nodes, weights = integral.weigh(start, _fewer_nodes)
            return log_integral, *integral.moments(nodes, weights)


@cache
def _fewer_nodes(size: int) -> tuple[np.ndarray, np.ndarray]:
    if size not in _FEWER_NODES:
        return normal_nodes(size)
    axis, weights = np.polynomial.hermite_e.hermegauss(_FEWER_NODES[size])
    places = np.indices([len(axis)] * size).reshape(size, -1)
    return axis[places], (weights / weights.sum())[places].prod(axis=0)


def evaluations(blocks: ResponseBlocks, tilted: bool) -> int:
    """Estimate the work of `tilted`, or else of `log_density`, as values of a density times its latent variables."""
    size = blocks.active - (blocks.intervals == 1)
    nodes = len((_fewer_nodes if tilted else normal_nodes)(size)[1]) + 4 * (size + 1) if size else 1
    return len(blocks) * blocks.active * nodes * (3 if tilted and blocks.intervals else 1)


class _Integral:
    """The integral of the likelihood over the active slots, which are mean + root z for a standard normal z.

    Each liability also has an independent normal part. That is integrated out exactly, which leaves a probit. Points in
    z are points × draws × blocks × dimensions.
    """

    def __init__(
        self, densities: list[_Density], intervals: int, values: np.ndarray, mean: np.ndarray, covariance: np.ndarray
    ) -> None:
        self.densities, self.intervals, self.values, self.mean = densities, intervals, values, mean
        size, sd = mean.shape[2], np.sqrt(np.diagonal(covariance, axis1=2, axis2=3))
        self.scales, sd = np.ones_like(mean), np.where(sd > 0, sd, 1)
        self.scales[..., :intervals] = _probit_scales(covariance, intervals)
        independent = (self.scales**2 * (np.arange(size) < intervals))[..., None] * np.eye(size)
        root = roots(((covariance - independent) / (sd[..., None] * sd[..., None, :])).reshape(-1, size, size))
        root = root[:, :, ((root**2).sum(axis=1) > 1e-10).any(axis=0)]
        self.root = sd[..., None] * root.reshape(*mean.shape, -1)

    def likelihood(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = np.zeros(latent.shape[:3]), np.empty_like(latent)
        for draw, values in enumerate(self.values):
            for density in self.densities:
                scale = self.scales[draw, :, density.slots.start]
                log_density, gradient[:, draw, :, density.slots] = density(
                    values, latent[:, draw, :, density.slots], scale
                )
                value[:, draw] += log_density
        return np.fmax(value, -np.inf), gradient

    def joint(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the log of the integrand, and its gradient by z."""
        value, gradient = self.likelihood(self.mean + times(self.root, z))
        return value - _squares(z) / 2, times(self.root.mT, gradient) - z

    def weigh(self, start: np.ndarray, rule: Rule) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Give the log of the integral, its nodes in z in a few runs, and the share of each node."""
        if not (size := self.root.shape[3]):
            value = self.likelihood(self.mean[None])[0]
            return value[0], [np.zeros((*value.shape, 0))], np.ones_like(value)
        (mode, spread, log_det), (standard, weights) = self._mode(start), rule(size)
        nodes = [mode + times(spread, run[:, None, None]) for run in _in_runs(standard.T, log_det.size)]
        terms = np.concatenate([self.likelihood(self.mean + times(self.root, z))[0] - _squares(z) / 2 for z in nodes])
        terms += (np.log(weights) + _squares(standard.T) / 2)[:, None, None]
        highest = np.fmax(terms.max(axis=0), -1e300)
        terms = np.exp(terms - highest)
        return highest + np.log(total := terms.sum(axis=0)) + log_det, nodes, terms / total

    def _mode(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the integrand's mode, a root of the covariance matrix there, and the log of its determinant."""
        size = self.root.shape[3]
        near = times(self.root.mT, start - self.mean) / ((self.root**2).sum(axis=2) + 1e-300)
        values, gradients = self.joint(np.array([near, 0 * near]))
        nearer, damping = (values[0] > values[1])[..., None], np.ones(values.shape[1:])
        z, value, gradient = np.where(nearer, near, 0), values.max(axis=0), np.where(nearer, *gradients)
        for _ in range(_MOST_STEPS):  # Newton's method, with shorter steps where one has overshot
            stepped = self.joint(z + _DIFFERENCE_STEP * np.eye(size)[:, None, None])[1]
            hessian = np.nan_to_num(np.moveaxis(gradient - stepped, 0, 2) / _DIFFERENCE_STEP)
            curvatures, axes = (hessian[..., 0], np.ones_like(hessian)) if size == 1 else np.linalg.eigh(hessian)
            spread = axes / np.sqrt(np.maximum(curvatures, 1))[..., None, :]
            newton_step = times(spread.mT, gradient) * damping[..., None]
            if not (np.abs(newton_step) > 0.1).any():
                break
            trial = z + times(spread, newton_step)
            (new_value,), (new_gradient,) = self.joint(trial[None])
            better = new_value > value
            z[better], value[better], gradient[better] = trial[better], new_value[better], new_gradient[better]
            damping = np.where(better, 1, damping / 3)
        return z, spread, -np.log(np.maximum(curvatures, 1)).sum(axis=2) / 2

    def moments(self, nodes: list[np.ndarray], shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean, less the normal distribution's, and the covariance of the active slots, from `weigh`."""
        size, done = self.mean.shape[2], 0
        shift, products = np.zeros_like(self.mean), np.zeros((*self.mean.shape, size))
        for z in nodes:
            share, gap, done = shares[done : done + len(z), ..., None], times(self.root, z), done + len(z)
            if self.intervals:  # the moments of a liability's own part follow from the probit's slope and curvature
                probit_sd = self.scales * (np.arange(size) < self.intervals)
                slope, further = (
                    self.likelihood(self.mean + gap + h * probit_sd)[1] * probit_sd for h in (0, _DIFFERENCE_STEP)
                )
                variance = np.nan_to_num(probit_sd**2 * (1 + (further - slope) / _DIFFERENCE_STEP))
                gap = gap + np.nan_to_num(probit_sd * slope)
                products += (share * variance).sum(axis=0)[..., None] * np.eye(size)
            shift += (share * gap).sum(axis=0)
            products += np.einsum("pdbi,pdbj->dbij", share * gap, gap)
        return shift, products - shift[..., None] * shift[..., None, :]


def _probit_scales(covariance: np.ndarray, count: int) -> np.ndarray:
    """Find the sd of the independent part of each liability, which can be integrated out exactly."""
    if covariance.shape[2] == 1 or not count:
        return np.sqrt(covariance[..., 0, :count])
    size, variances = covariance.shape[2], np.diagonal(covariance, axis1=2, axis2=3)
    # A slot that does not vary has no bearing on the others, whatever variance it is given.
    precision = np.linalg.inv(covariance + (variances == 0)[..., None] * np.eye(size))[..., :count, :count]
    length = np.sqrt(np.diagonal(precision, axis1=2, axis2=3))
    return (length * (np.abs(precision) / length[..., None, :]).sum(axis=3)) ** -0.5


def _in_runs(points: np.ndarray, each: int) -> Iterator[np.ndarray]:
    step = max(_AT_ONCE // each, 1)
    return (points[first : first + step] for first in range(0, len(points), step))


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each vector by its matrix. For tiny matrices, this is quicker than `@`."""
    if not matrices.shape[-1]:
        return np.zeros((*vectors.shape[:-1], matrices.shape[-2]))
    product = matrices[..., 0] * vectors[..., :1]
    for j in range(1, matrices.shape[-1]):
        product += matrices[..., j] * vectors[..., j : j + 1]
    return product


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", vectors, vectors)
