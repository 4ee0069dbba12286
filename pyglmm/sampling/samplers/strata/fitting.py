"""Fitting the stand-in to exact values and gradients of the log likelihood."""

import numpy as np

from pyglmm.model.model import slices
from pyglmm.sampling.samplers.strata.exact import Observation
from pyglmm.sampling.samplers.strata.regression import Coefficients, regress, weights_of
from pyglmm.sampling.samplers.strata.stand_in import StandIn
from pyglmm.sampling.samplers.strata.strata import Batch, Strata

_STEP = 1e-5  # in sds of the draws, for the slopes of the sources
_REACH = 3.0  # of a fence, relative to the largest distance among the points that are trusted
_TRUSTED = 0.3  # the least weight of such a point
_HEADROOM = 2.0  # of the ceiling, above the highest log likelihood


def fit_stand_in(strata: Strata, stand_in: StandIn, observations: list[Observation], draws: np.ndarray) -> None:
    """Fit the strata in place, with their fences and their ceiling. The `draws` of φ say which directions matter."""
    positions, matrices, values, gradients = map(np.array, zip(*observations, strict=True))
    weights = weights_of(values, positions.shape[1])
    cloud = np.array([stand_in.matrices_at(position) for position in draws])[:, : matrices.shape[1]]
    directions, of_cloud = _principal_axes(cloud)[0][: 2 * positions.shape[1]], _elements(strata, stand_in, cloud)
    elements = _elements(strata, stand_in, matrices)
    for batch in strata.batches:
        _set_fences(batch, batch.matrices(np.vstack([elements[weights > _TRUSTED], of_cloud])))
    if len(strata.origin):
        _set_projection(strata, of_cloud)
    terms, owners = _terms(strata, elements, _slopes(strata, stand_in, matrices, directions))
    exact = np.column_stack([values, gradients @ directions.T])
    _set_coefficients(strata, regress(terms, exact, weights, strata.levels / 10, owners))
    stand_in.target().target.log_density_at(positions[values.argmax()])
    strata.ceiling[0] = stand_in.total + _HEADROOM


def _principal_axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give one sd along each principal axis of the standardised rows, and the map that takes each of those to 1."""
    scale = rows.std(axis=0) + 1e-9 * np.abs(rows).max(axis=0) + 1e-150
    _, lengths, axes = np.linalg.svd((rows - rows.mean(axis=0)) / scale / np.sqrt(len(rows)), full_matrices=False)
    kept = lengths > 1e-2 * lengths[0]
    return lengths[kept, None] * axes[kept] * scale, axes[kept] / lengths[kept, None] / scale


def _elements(strata: Strata, stand_in: StandIn, matrices: np.ndarray) -> np.ndarray:
    """Give the elements of every V, at each row of the model's matrices."""
    return np.array([stand_in.sources_at(row) for row in matrices]) @ strata.map.T


def _slopes(strata: Strata, stand_in: StandIn, matrices: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Give the slopes of the elements, as points × directions × elements. Without a field, all points have the same."""
    if not strata.fields:
        return (directions @ strata.map.T)[None]
    moved = [_elements(strata, stand_in, np.vstack([row, row + _STEP * directions])) for row in matrices]
    return np.array([(each[1:] - each[0]) / _STEP for each in moved])


def _set_fences(batch: Batch, covariances: np.ndarray) -> None:
    """Centre a batch on some trusted points × strata × V, and put its fences beyond them."""
    centres, log_dets = covariances.mean(axis=0), np.linalg.slogdet(covariances)[1]
    batch.centres[:], batch.central_log_dets[:] = np.moveaxis(centres, 0, -1), np.linalg.slogdet(centres)[1]
    traces = np.linalg.trace(np.linalg.solve(covariances, centres)) - len(batch.centres)
    batch.limits[:] = _REACH * (log_dets - batch.central_log_dets + traces).max(axis=0) + 1e-8


def _set_projection(strata: Strata, elements: np.ndarray) -> None:
    """Make x the leading principal components of every V⁻¹, over these rows of the elements of every V."""
    inverses = np.zeros_like(elements)
    for batch in strata.batches:
        inverses[:, batch.places] = np.linalg.inv(batch.matrices(elements))
    leading = _principal_axes(inverses)[1][: len(strata.origin)]
    strata.projection[:], strata.projection[: len(leading)] = 0, leading
    strata.origin[:] = strata.projection @ inverses.mean(axis=0)


def _terms(strata: Strata, elements: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give points × (the value, and then the slopes) × terms, and the stratum of each term that is part of a tilt.

    A tilt multiplies the lower triangle of Lᵀ V⁻¹ L, where L Lᵀ is the stratum's centre.
    """
    distances, tilts, sizes = [], [], []
    x = np.zeros((len(elements), 1 + slopes.shape[1], len(strata.origin)))
    for batch in strata.batches:
        size, root = len(batch.centres), _central_roots(batch)
        times = np.matmul if size > 1 else np.multiply
        inverse = np.linalg.inv(batch.matrices(elements))[:, None]
        relative = times(inverse, batch.matrices(slopes))
        log_dets = np.concatenate([-np.linalg.slogdet(inverse)[1], np.linalg.trace(relative)], axis=1)
        inverses = np.concatenate([inverse, -times(relative, inverse)], axis=1)
        x += inverses.reshape(*x.shape[:2], -1) @ strata.projection[:, batch.places.ravel()].T
        whitened = times(times(root.mT, inverses), root)
        distances.append(-(log_dets + np.linalg.trace(whitened)) / 2)
        tilts.append(whitened[..., *np.tril_indices(size)].reshape(*x.shape[:2], -1))
        sizes += [size * (size + 1) // 2] * len(root)
    x[:, 0] -= strata.origin
    rows, columns = np.tril_indices(len(strata.origin))
    products = x[:, :1, rows] * x[:, :, columns] + x[:, :, rows] * x[:, :1, columns]
    products[:, 0] /= 2
    return np.concatenate([*distances, *tilts, products], axis=2), np.repeat(np.arange(len(sizes)), sizes)


def _central_roots(batch: Batch) -> np.ndarray:
    return np.linalg.cholesky(np.moveaxis(batch.centres, -1, 0))


def _set_coefficients(strata: Strata, fitted: Coefficients) -> None:
    """Write each -n d / 2 and its tilt as a log|V| + tr(B V⁻¹), and the correction as xᵀ H x / 2."""
    used = 0
    for batch, place in zip(strata.batches, slices([len(batch.limits) for batch in strata.batches]), strict=True):
        root = _central_roots(batch)
        half, (rows, columns) = np.zeros_like(root), np.tril_indices(len(batch.centres))
        half[:, rows, columns] = fitted.tilts[used : (used := used + len(root) * len(rows))].reshape(len(root), -1) / 2
        batch.of_log_dets[:] = -fitted.counts[place] / 2
        batch.of_inverses[:] = np.moveaxis(root @ (half + half.mT) @ root.mT, 0, -1) + batch.of_log_dets * batch.centres
    half = np.zeros_like(strata.curvature)
    half[np.tril_indices(len(half))] = fitted.corrections
    strata.curvature[:] = half + half.T
