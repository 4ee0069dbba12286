"""A sample from the posterior of a Gaussian model's covariance matrices, for means more exact than its draws give.

In a balanced design the log likelihood is a sum of terms in log|V| and V⁻¹, where each V is the residual matrix plus
multiples of the others. It is nearly such a sum in any design, even where a matrix is singular. So that sum is fitted
to a few hundred exact values, and integrated with the prior by importance sampling. More exact values then correct it.
"""

import math

import numpy as np
import scipy

from pyglmm.latent.layout import Layout
from pyglmm.results.comparison.blocks import unit_blocks
from pyglmm.results.comparison.marginal.likelihood import Intractable, MarginalLikelihood, thinned
from pyglmm.results.comparison.marginal.reference import Reference
from pyglmm.results.comparison.marginal.space import Space
from pyglmm.results.posterior import Posterior
from pyglmm.sampling.targets.coordinates import Parameterisation

_MOST_DRAWS = 600  # to which the first round is fitted
_FITTED_PER_TERM = 4  # exact values
_CHECKED = 200  # exact values
_MULTIPLES = (-1.0, 3.0)  # the range of the logs of the random components' multiples in each V
_ABSENT = 0.4  # the share of the V in which a component with independent levels has no part
_ROUNDS = (300, 700, 3500)  # points for each coordinate. The last round gives the result
# Each band of quantiles gets an equal share of the points, from a t with so many degrees of freedom.
_BANDS = ((0, 0.004, 5), (0, 0.05, 6), (0.03, 0.3, 12), (0.2, 1, 20), (0, 1, 8))
_MOST_MISFIT = 0.3  # of the log likelihood, where exact values correct it
_MOST_UNCORRECTED = 0.1  # the most misfit of the log likelihood where nothing corrects it
_LEAST_EFFECTIVE = 500  # points
_POINTS_PER_EXACT = 150  # points that each exact value stands for, where the sum cannot be trusted
_AT_ONCE = 2000  # points


def _terms_needed(dimension: int) -> int:
    return 30 + 7 * dimension


def exact_values_needed(dimension: int) -> int:
    return _FITTED_PER_TERM * _terms_needed(dimension) + _CHECKED


def can_integrate(layout: Layout, most_coordinates: int) -> bool:
    model = layout.model
    return (
        layout.gaussian
        and model.variants == 1
        and all(component.prior.charted for component in model.components)
        and model.residuals_in_blocks
        and 0 < Parameterisation.of(layout).dimension <= most_coordinates
    )


def log_determinants(layout: Layout, values: np.ndarray) -> np.ndarray:
    """Give the sum of log|R| over the blocks, at each row of values. R is conditional on any imputed records."""
    covariances, total = values[:, layout.covariances].T, np.zeros(len(values))
    for shape in layout.shapes:
        whole, imputed = (_sweep(covariances[shape.cells[first:, first:]])[1] for first in (0, shape.observed))
        total += shape.records.shape[1] * (whole - imputed)
    return total


class WeightedSample:
    """Many weighted points from the posterior of the matrices, as `values` like a draw's.

    The points are densest where a residual matrix is nearly singular, which a chain visits too seldom.
    """

    def __init__(self, likelihood: MarginalLikelihood, posterior: Posterior) -> None:
        layout, space = posterior.layout, Space(posterior.layout, posterior.means)
        self.likelihood, self.rng = likelihood, np.random.default_rng(posterior.job.settings.seed)
        draws = np.concatenate(thinned(posterior.draws[:, :, : layout.effects.start], _MOST_DRAWS))
        points, key, weights = space.locate(draws)[0], log_determinants(layout, draws), np.ones(len(draws)) / len(draws)
        size, surrogate = points.shape[1], None
        for each in _ROUNDS:
            references = _fit_bands(points, key, weights)
            points = np.vstack([band.draw(each * size // len(references), self.rng) for band in references])
            values, log_weights = space.at(points)
            log_weights -= scipy.special.logsumexp([band.log_density(points) for band in references], axis=0)
            surrogate = surrogate or _Surrogate(likelihood, size, self.rng.permutation(values), self.rng)
            fitted, key = surrogate(values), log_determinants(layout, values)
            if len(far := self.rng.permutation(np.flatnonzero(np.isnan(fitted)))):  # some of these stand for them all
                some = far[: len(points) // _POINTS_PER_EXACT]
                fitted[some] = [likelihood(row) for row in values[some]]
                log_weights[some] += math.log(len(far) / len(some))
            sound = np.flatnonzero(np.isfinite(log_weights + fitted + key))
            sound = sound[np.argsort(key[sound])]
            points, key, weights = points[sound], key[sound], scipy.special.softmax((log_weights + fitted)[sound])
        self.values, self.weights, self._fitted = values[sound], weights, fitted[sound]

    def _check(self, chances: np.ndarray, misfit_allowed: float) -> tuple[np.ndarray, np.ndarray]:
        """Choose some points, and give the ratio of the exact likelihood to the fitted one at each, up to a factor."""
        checked = self.rng.choice(len(chances), _CHECKED, p=chances)
        misfit = np.array([self.likelihood(row) for row in self.values[checked]]) - self._fitted[checked]
        ratios = np.nan_to_num(np.exp(misfit - np.nanmedian(misfit)), nan=1)
        if not (np.median(np.abs(ratios - 1)) < misfit_allowed and self.weights @ self.weights < 1 / _LEAST_EFFECTIVE):
            raise Intractable("The fitted likelihood is too far from the exact one.")
        return checked, ratios

    def mean(self, results: np.ndarray) -> tuple[np.ndarray, float]:
        """Give the posterior mean of each column of results at the `values`, and the error of the first one's."""
        weights = self.weights
        gaps = results - (means := weights @ results)
        chances = weights * np.hypot(gaps[:, 0], math.sqrt(weights @ gaps[:, 0] ** 2))
        checked, ratios = self._check(chances := chances / chances.sum(), _MOST_MISFIT)
        shares = weights[checked] / chances[checked]
        changes = (shares * (ratios / np.average(ratios, weights=shares) - 1))[:, None] * gaps[checked]
        error = math.hypot(np.linalg.norm(weights * gaps[:, 0]), changes[:, 0].std() / math.sqrt(_CHECKED))
        return means + changes.mean(axis=0), error

    def draws(self, count: int) -> np.ndarray:
        """Give one chain of equally weighted draws, which are spread evenly over the quantiles of log|R|."""
        self._check(self.weights, _MOST_UNCORRECTED)
        chosen = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)
        return self.values[self.rng.permutation(chosen)][None]


def _fit_bands(points: np.ndarray, key: np.ndarray, weights: np.ndarray) -> list[Reference]:
    """Fit a distribution to the weighted points in each band of a key. A few of them follow a curved ridge."""
    order, least, references = np.argsort(key), 6 * points.shape[1] + 20, []
    if len(order) < least:
        raise Intractable("The fitted likelihood holds at too few points.")
    reached = np.cumsum(weights[order])
    for *band, df in _BANDS:
        first, stop = np.searchsorted(reached, band)
        inside = order[min(first, len(order) - least) : max(stop, first + least)]
        references.append(
            Reference(points[inside], df, np.minimum(weights[inside], np.sort(weights[inside])[-least // 2]))
        )
    return references


class _Surrogate:
    """The sum that is fitted to the log likelihood. Called with rows of values, it gives NaN far from those it saw."""

    def __init__(self, likelihood: MarginalLikelihood, size: int, values: np.ndarray, rng: np.random.Generator) -> None:
        self.layout, self.maps, terms = likelihood.layout, [], 0
        shapes = unit_blocks(self.layout)
        chances = np.array([shape.places.size for shape in shapes]) / sum(shape.places.size for shape in shapes)
        while terms < _terms_needed(size):
            blocks = shapes[rng.choice(len(shapes), p=chances)]
            self.maps.append(_mixture(self.layout, blocks.places[rng.integers(len(blocks))], blocks.cells, rng))
            terms += 1 + math.comb(len(blocks.cells) + 1, 2)
        chosen = values[: exact_values_needed(size) - _CHECKED]
        exact = np.array([likelihood(row) for row in chosen])
        chosen, exact = chosen[np.isfinite(exact)], exact[np.isfinite(exact)]
        if not len(exact):
            raise Intractable("The likelihood cannot be computed near the draws.")
        self.highest = exact.max()
        exact -= self.highest
        weights = 1 / (1 + (exact / (size + 3)) ** 2)  # it matters little where the likelihood is low
        design = self._terms(chosen) * weights
        spread = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
        axes, lengths, scores = np.linalg.svd(design / spread, full_matrices=False)
        kept = lengths > 1e-9 * lengths[0]
        self.whitener, self.coefficients = (axes[:, kept] / lengths[kept] / spread).T, scores[kept] @ (exact * weights)
        self.noise = np.std(exact * weights - self.coefficients @ scores[kept])

    def _terms(self, values: np.ndarray) -> np.ndarray:
        """Give terms × rows: a constant, and then log|V| and the elements of V⁻¹, for each V."""
        covariances, terms = np.ascontiguousarray(values[:, self.layout.covariances].T), [np.ones(len(values))]
        for linear in self.maps:
            inverse, log_det = _sweep(np.tensordot(linear, covariances, 1))
            terms += [log_det, *inverse[np.tril_indices(len(linear))]]
        return np.array(terms)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        found = []
        for batch in np.array_split(values, 1 + len(values) // _AT_ONCE):
            terms = self.whitener @ self._terms(batch)
            error = self.noise * np.sqrt(np.einsum("ij,ij->j", terms, terms))
            found.append(np.where(error < _MOST_MISFIT, self.coefficients @ terms, np.nan))
        return self.highest + np.concatenate(found)


def _mixture(layout: Layout, places: np.ndarray, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give slots × slots × cells: the linear map to one block's V, with a random multiple of each random component."""
    model, rows = layout.model, layout.design[places]
    linear = 1.0 * (cells[..., None] == np.arange(model.zero_cell + 1))
    for component in model.random_components:
        design = rows[:, model.effect_slices[component]].toarray().reshape(len(places), component.size, -1)
        related, multiple = component.relationship, math.exp(rng.uniform(*_MULTIPLES))
        multiple *= related.variance if related else rng.random() > _ABSENT
        products = np.einsum("irl,jsl->ijrs", design, design).reshape(*cells.shape, -1)
        linear[..., model.matrix_slices[component]] += multiple * products
    return linear


def _sweep(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert size × size × count positive definite matrices in place, and give their log determinants too.

    For many tiny matrices, this is far quicker than LAPACK.
    """
    log_det = np.zeros(matrices.shape[2])
    for j in range(len(matrices)):
        pivot, column = matrices[j, j].copy(), matrices[:, j].copy()
        matrices[:, j], matrices[j, j], column[j] = 0, 1, 0
        matrices[j] /= pivot
        matrices -= column[:, None] * matrices[j]
        log_det += np.log(pivot)
    return matrices, log_det
