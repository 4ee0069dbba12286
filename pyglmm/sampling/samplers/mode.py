"""Finding the mode of a log density and its curvature there, in a bounded number of evaluations."""

from collections.abc import Callable

import numpy as np

Density = Callable[[np.ndarray], float]
Gradient = Callable[[np.ndarray], np.ndarray]

_WIDEST = 2.0  # the largest sd in any direction; coordinates are logs, or in units of the data's sd


def find_mode(density: Density, x: np.ndarray, tolerance: float, gradient: Gradient | None = None) -> np.ndarray:
    """Climb by BFGS with bounded steps, until little is left to gain. Without `gradient`, differences serve.

    SciPy's optimisers do not step back from NaN, and take longer to import than a small model takes to fit.
    """
    value = density(x)
    if not len(x) or not np.isfinite(value):
        return x

    def differences(h: float) -> np.ndarray:
        return np.nan_to_num([(density(x + step) - value) / h for step in h * np.eye(len(x))])

    slope = gradient(x) if gradient else differences(1e-5)
    if gradient:
        curvature = np.abs(slope @ (slope - gradient(x + 1e-3 * slope / np.abs(slope).max(initial=1e-300))))
        diagonal = np.full(len(x), np.nan_to_num(curvature * 1e3 * np.abs(slope).max() / (slope @ slope + 1e-300)))
    else:
        diagonal = np.abs(slope - differences(1e-2)) * 2 / 1e-2
    inverse = np.diag(1 / np.maximum(diagonal, 1))
    for _ in range(200 + 300 * bool(gradient)):
        step = inverse @ slope
        if not step @ slope >= tolerance / 10:
            break
        step /= max(1, np.abs(step).max())
        for _ in range(20):
            if (reached := density(x + step)) > value + 1e-4 * step @ slope:
                break
            step /= 3
        else:
            break
        x, value, previous = x + step, reached, slope
        slope = gradient(x) if gradient else differences(1e-5)
        if (agreement := step @ (fall := previous - slope)) > 0:
            image = inverse @ fall / agreement
            half = (1 + fall @ image) / (2 * agreement) * step - image
            inverse += np.array([half, step]).T @ np.array([step, half])
        else:
            inverse *= 2
    return x


def curvature_from_values(density: Density, x: np.ndarray) -> np.ndarray:
    """Give minus the Hessian of the log density at x, by second differences."""
    h = 2e-3
    steps, value = h * np.eye(len(x)), density(x)
    up, down = (np.array([density(x + sign * step) for step in steps]) for sign in (1, -1))
    along = up + down - 2 * value
    hessian = np.diag(along)
    for i, j in zip(*np.tril_indices(len(x), -1), strict=True):
        both = density(x + steps[i] + steps[j]) + density(x - steps[i] - steps[j]) - 2 * value
        hessian[i, j] = hessian[j, i] = (both - along[i] - along[j]) / 2
    return -hessian / h**2


def curvature_from_gradients(gradient: Gradient, x: np.ndarray) -> np.ndarray:
    """Give minus the Hessian of the log density at x, by differences of the gradient."""
    h, slope = 1e-4, gradient(x)
    rows = np.array([slope - gradient(x + step) for step in h * np.eye(len(x))]).reshape(len(x), len(x)) / h
    return (rows + rows.T) / 2


def laplace_root(curvature: np.ndarray) -> np.ndarray:
    """A root of the Laplace approximation's covariance. A flat or convex direction is given a bounded width."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors / np.sqrt(np.maximum(np.abs(values), _WIDEST**-2))
