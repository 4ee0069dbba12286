"""A cheap approximation to φ's posterior, to draw proposals from (Liu's surrogate transitions, 2001).

That posterior is skewed and curved mostly by the prior, and by the coordinates near a singular matrix. Both are known
exactly. The likelihood is smooth there, and near a cubic in the log-Cholesky factor of Σ plus its posterior mean. So
that cubic is fitted to the likelihoods computed in burn-in, a short chain runs on it and the exact prior, and only its
choice is put to the true likelihood.
"""

import math

import numpy as np

from pyglmm.compiled import Indices, Matrix, Struct, Vector, kernel, plain_loop, scratch, view
from pyglmm.linalg.dense import add_scaled, cholesky, copy, dot
from pyglmm.model.covariances.base import Chart
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, transform

_MOST_TERMS = 700
_POINTS_PER_TERM = 1.5  # the fewest points that a fit needs for each term
_LEAST_KEPT, _MOST_KEPT = 600, 4000  # bounds on how many of the latest points a fit uses
_EFFORT = 0.25  # the short chain's cost, relative to one true likelihood


class Surrogate(Struct):
    coordinates: Coordinates
    offsets: Vector  # the mean of each matrix, one after another
    features: Vector  # what the cubic is a function of. The last is always 1
    projection: Matrix  # from the features to x, whose elements are uncorrelated with unit variance
    factors: Indices  # for each term, three places in (x, 1)
    coefficients: Vector
    radius: Vector  # one number: |x| at the edge of what was fitted, and 0 before any fit
    candidates: int  # how many the short chain passes through, which is even
    gap: int  # steps of the short chain between two candidates
    log_density: float = 0.0  # set by `evaluate_surrogate`


def new_surrogate(parameters: Parameterisation, cost: float) -> Surrogate:
    """Make a surrogate that is yet to be fitted. `cost` is that of one true likelihood, in about nanoseconds."""
    layout = parameters.layout
    coordinates = parameters.coordinates(np.zeros(layout.model.zero_cell), np.zeros(layout.cutpoint_slices[-1].stop))
    size, sizes = len(coordinates.phi), [len(chart.matrix) for chart in coordinates.charts]
    features = sum(
        len(c.position) if _coordinates_are_features(c) else k * (k + 1) // 2
        for c, k in zip(coordinates.charts, sizes, strict=True)
    )
    features += len(coordinates.cutpoints) + 1
    terms = _terms(size)
    step_cost = 300 * (1 + len(sizes)) + sum(30 * k**2 + k**3 for k in sizes) + (3 * size + 40) * size + 2 * len(terms)
    length = int(np.clip(_EFFORT * cost / step_cost, 3, 10 * size))
    candidates = 4 + 2 * min(size // 4, length // 12, 2)  # in more dimensions, an opposite is harder to find
    return Surrogate(
        coordinates=coordinates,
        offsets=np.zeros(sum(k * k for k in sizes)),
        features=np.ones(features),
        projection=np.zeros((size, features)),
        factors=terms.ravel(),
        coefficients=np.zeros(len(terms)),
        radius=np.zeros(1),
        candidates=candidates,
        gap=max(length // (candidates - 1), 1),
    )


def memory(surrogate: Surrogate) -> tuple[np.ndarray, ...]:
    return surrogate.offsets, surrogate.projection, surrogate.coefficients, surrogate.radius


def _terms(size: int) -> np.ndarray:
    """List the cubic's terms: the linear, the quadratic, the pure cubes, and if there is room the mixed cubic ones."""
    terms = [(i, size, size) for i in range(size)]
    pairs = [(i, j) for j in range(size) for i in range(j + 1)]
    terms += [(i, j, size) for i, j in pairs]
    terms += [(i, i, i) for i in range(size)]
    if math.comb(size + 3, 3) <= _MOST_TERMS:
        terms += [(i, j, k) for k in range(size) for i, j in pairs[: k * (k + 3) // 2]]
    return np.array(terms, np.uint32).reshape(-1, 3)


def fit(surrogate: Surrogate, before: np.ndarray, after: np.ndarray, change: np.ndarray, weight: np.ndarray) -> None:
    """Fit the cubic to the changes of the log likelihood between pairs of points. `before` has posterior draws."""
    size, terms = before.shape[1], surrogate.factors.reshape(-1, 3)
    enough = slice(-min(_LEAST_KEPT + 10 * len(terms), _MOST_KEPT), None)
    before, after, change, weight = (array[enough] for array in (before, after, change, weight))
    count = next((n for n in (len(terms), size * (size + 5) // 2) if n * _POINTS_PER_TERM <= len(change)), 0)
    if not count:
        return
    surrogate.radius[0], features = 0, np.empty((2 * len(change), len(surrogate.features)))
    _describe_all(surrogate, np.vstack([before, after]), features)
    if not np.isfinite(features).all():
        return
    draws = np.ascontiguousarray(features[: len(change), :-1].T)
    mean, spread = draws.mean(axis=1), np.maximum(draws.std(axis=1), 1e-9 * np.abs(draws).max(axis=1) + 1e-300)
    standard = (draws - mean[:, None]) / spread[:, None]
    variances, directions = np.linalg.eigh(standard @ standard.T / len(change))
    if variances[-size] < 1e-12:
        return
    projection = (directions[:, -size:] / np.sqrt(variances[-size:])).T / spread
    surrogate.projection[:] = np.column_stack([projection, -projection @ mean])
    x = np.vstack([surrogate.projection @ features.T, np.ones(len(features))])
    values = x[terms[:count, 0]] * x[terms[:count, 1]] * x[terms[:count, 2]]
    design = (values[:, len(change) :] - values[:, : len(change)]) * weight
    surrogate.coefficients[:] = 0
    surrogate.coefficients[:count] = np.linalg.solve(design @ design.T + np.eye(count), design @ (change * weight))
    trusted = np.append(np.ones(len(change), bool), weight > 0.02)
    distances = np.sort(np.linalg.norm(x[:size], axis=0)[trusted])
    surrogate.radius[0] = distances[int(0.998 * (len(distances) - 1))]


@kernel
def _coordinates_are_features(chart: Chart) -> bool:
    """Whether a matrix's coordinates are its features, as when it has far fewer of them than elements, or more."""
    elements = len(chart.matrix) * (len(chart.matrix) + 1) // 2
    return not len(chart.position) <= elements <= 4 * len(chart.position)


@kernel
def _describe(surrogate: Surrogate) -> float:
    """Set the features of the surrogate's φ, and return the log prior."""
    coordinates, features = surrogate.coordinates, surrogate.features
    log_prior, cell, at = transform(coordinates), 0, len(coordinates.cutpoints)
    copy(coordinates.cutpoints, features[:at])
    work = scratch((len(surrogate.offsets),))
    for chart in coordinates.charts:
        root, offset = view(work, 0, chart.matrix.shape), view(surrogate.offsets, cell, chart.matrix.shape)
        cell += root.size
        if _coordinates_are_features(chart):
            copy(chart.position, features[at : at + len(chart.position)])
            at += len(chart.position)
            continue
        for i in range(len(root)):
            for j in range(i + 1):
                root[i, j] = chart.matrix[i, j] + offset[i, j]
        cholesky(root, root)
        for i in range(len(root)):
            for j in range(i + 1):
                features[at] = root[i, j] / root[j, j] if j < i else math.log(root[i, i])
                at += 1
    return log_prior


@kernel
def _describe_all(surrogate: Surrogate, points: Matrix, out: Matrix) -> None:
    """Set the offsets from a sample of the first half of the points, and then find the features of them all."""
    coordinates, sample = surrogate.coordinates, range(0, len(points) // 2, max(len(points) // 60, 1))
    surrogate.offsets[:] = 0.0
    for i in sample:
        copy(points[i], coordinates.phi)
        transform(coordinates)
        cell = 0
        for chart in coordinates.charts:
            shape = (chart.matrix.size,)
            add_scaled(1 / len(sample), view(chart.matrix, 0, shape), view(surrogate.offsets, cell, shape))
            cell += chart.matrix.size
    for i in range(len(points)):
        copy(points[i], surrogate.coordinates.phi)
        _describe(surrogate)
        copy(surrogate.features, out[i])


@kernel
def evaluate_surrogate(surrogate: Surrogate) -> None:
    """Set the log density at the surrogate's φ."""
    size = len(surrogate.projection)
    x, value = scratch((size,)), _describe(surrogate)
    for j in range(size):
        x[j] = dot(surrogate.projection[j], surrogate.features)
    # A cubic cannot be trusted past its data. From there it falls in a straight line, so a chain can still come back.
    distance, radius = math.sqrt(dot(x, x)), surrogate.radius[0]
    if distance > radius:
        value -= radius / 4 * (distance - radius)
        for j in range(size):
            x[j] *= radius / distance
    surrogate.log_density = value + _cubic(surrogate.coefficients, x)


@kernel
def _cubic(coefficients: Vector, x: Vector) -> float:
    """Evaluate the cubic of `_terms`. Its mixed terms that end in x[k] multiply a leading run of the quadratic ones."""
    size = len(x)
    pairs, at = scratch((size * (size + 1) // 2,)), 0
    for j in range(size):
        for i in range(j + 1):
            plain_loop()
            pairs[at + i] = x[i] * x[j]
        at += j + 1
    value, cubes, at = dot(pairs, coefficients[size:]), coefficients[size + at :], 2 * size + at
    for k in range(size):
        factor = coefficients[k] + cubes[k] * x[k] * x[k]
        if at < len(coefficients):
            factor += dot(pairs[: k * (k + 3) // 2], coefficients[at:])
            at += k * (k + 3) // 2
        value += factor * x[k]
    return value
