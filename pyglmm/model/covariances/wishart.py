"""MCMCglmm's prior on an unstructured matrix: inverse-Wishart, perhaps partly fixed, perhaps parameter-expanded."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, scratch
from pyglmm.linalg.dense import cholesky, dot, invert, multiply, outer
from pyglmm.model.covariances.base import Chart, CovariancePrior, is_diagonal, show


@dataclass(frozen=True, eq=False)
class Wishart(CovariancePrior):
    """Σ = diag(α) W diag(α), where W is inverse-Wishart with scale nu V, given that its last rows equal V's.

    Without expansion α is 1. With it, α ~ N(alpha_mu, alpha_V).
    """

    V: np.ndarray
    nu: float
    free: int  # rows of W before the fixed ones
    alpha_mu: np.ndarray | None = None
    alpha_V: np.ndarray | None = None

    @classmethod
    def fixed(cls, V: np.ndarray) -> "Wishart":
        return cls(V, 0.0, 0)

    @classmethod
    def half_t(cls, scale: np.ndarray, df: float) -> "Wishart":
        """Make the prior whose sds are half-t. With df = 2 each correlation is uniform (Huang and Wand 2013)."""
        size = len(scale)
        nu = df + size - 1
        return cls(np.eye(size) * df / nu, nu, size, np.zeros(size), np.diag(scale**2))

    @property
    def size(self) -> int:
        return len(self.V)

    @property
    def expanded(self) -> bool:
        return self.alpha_V is not None

    @property
    def collapsible(self) -> bool:
        """Whether α integrates out in closed form."""
        if self.alpha_V is None or self.alpha_mu is None:
            return False
        centred = not self.alpha_mu.any()
        return centred and self.free == self.size and self.nu > 0 and is_diagonal(self.V) and is_diagonal(self.alpha_V)

    @property
    def charted(self) -> bool:  # type: ignore[override]
        return self.collapsible or not self.expanded

    @property
    def dimension(self) -> int:
        return self.free * (2 * self.size - self.free + 1) // 2

    @property
    def held(self) -> np.ndarray:
        return (np.arange(self.size) >= self.free) & (not self.expanded)

    def nearest(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        root = self._root(matrix)
        nearest = root @ root.T
        nearest[self.free :, self.free :] = self.V[self.free :, self.free :]
        return nearest

    def _root(self, matrix: np.ndarray) -> np.ndarray:
        """The upper triangular U with U Uᵀ = matrix, but with the fixed rows of V's."""
        given, fixed = (np.linalg.cholesky(m[::-1, ::-1])[::-1, ::-1] for m in (matrix, self.V))
        return np.vstack([given[: self.free], fixed[self.free :]])

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        position = np.zeros(self.dimension)
        locate(self.nearest(matrix, scale), scale, self.free, position)
        return position

    def parameters(self) -> "Parameters":
        alpha_V = self.alpha_V if self.collapsible else None
        return Parameters(
            V=np.array(self.V),
            nu=self.nu,
            free=self.free,
            alpha_precision=np.zeros(0) if alpha_V is None else 1 / np.diag(alpha_V),
        )

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_transform, self._cholesky(chart, scale))

    def bind_gradient(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_pull_back, self._cholesky(chart, scale))

    def _cholesky(self, chart: Chart, scale: np.ndarray) -> "_Cholesky":
        return _Cholesky(chart=chart, prior=self.parameters(), root=self._root(self.V), scale=scale)

    def describe(self) -> str:
        if self.free == 0 and not self.expanded:
            return f"fixed at {show(self.V)}"
        text = f"V = {show(self.V)}, nu = {self.nu:g}" + (f", fix = {self.free + 1}" if self.free < self.size else "")
        if self.alpha_V is None or self.alpha_mu is None:
            return f"inverse-Wishart, {text}"
        text += f", alpha.mu = {show(self.alpha_mu)}, alpha.V = {show(self.alpha_V)}"
        if not self.collapsible or (df := self.nu - self.size + 1) <= 0:
            return f"parameter-expanded, {text}"
        return (
            f"sd half-t, df = {df:g}, scale = {show(np.sqrt(np.diag(self.V * self.alpha_V) * self.nu / df))} ({text})"
        )


class Parameters(Struct):
    V: Matrix
    nu: float
    free: int
    alpha_precision: Vector  # empty unless α is integrated out


@kernel
def log_density(prior: Parameters, matrix: Matrix) -> float:
    """Give the log density of the matrix's free elements, up to a constant."""
    precision = scratch(matrix.shape)
    value = -0.5 * (prior.nu + len(matrix) + 1) * invert(matrix, precision)
    for j in range(len(matrix)):
        trace = prior.nu * dot(prior.V[j], precision[j])
        if len(prior.alpha_precision):
            value -= 0.5 * (prior.nu + 1) * math.log(trace + prior.alpha_precision[j])
        else:
            value -= 0.5 * trace
    return value


class _Cholesky(Struct):
    """The chart of Σ = U Uᵀ.

    Each free row of U is its sd times (1, sinh x₁, sinh x₂, ...), normalised. Its coordinates are log(sd / scale) and
    the x. With U's own elements, the density would have a funnel where a variance goes to zero.
    """

    chart: Chart
    prior: Parameters
    root: Matrix
    scale: Vector


@kernel
def _set_root(factor: _Cholesky) -> float:
    """Set U from the position. Returns the log Jacobian of the map to the matrix."""
    chart, size = factor.chart, len(factor.root)
    at, log_jacobian = 0, 0.0
    for i in range(factor.prior.free):
        log_sd, square, stretch = chart.position[at], 1.0, 1.0
        factor.root[i, i] = 1.0
        for j in range(i + 1, size):
            growth = math.exp(chart.position[at + j - i])
            factor.root[i, j] = (growth - 1 / growth) / 2
            square, stretch = square + factor.root[i, j] ** 2, stretch * (growth + 1 / growth) / 2
        diagonal = factor.scale[i] * math.exp(log_sd) / math.sqrt(square)
        for j in range(i, size):
            factor.root[i, j] *= diagonal
        log_jacobian += (size + 1) * math.log(diagonal) + math.log(stretch)
        at += size - i
    return log_jacobian


@kernel
def _transform(factor: _Cholesky) -> None:
    chart, size, log_jacobian = factor.chart, len(factor.root), _set_root(factor)
    outer(factor.root, chart.matrix)
    for i in range(factor.prior.free, size):
        for j in range(factor.prior.free, size):
            chart.matrix[i, j] = factor.prior.V[i, j]
    chart.log_density = log_density(factor.prior, chart.matrix) + log_jacobian


@kernel
def _pull_back(factor: _Cholesky) -> None:
    chart, prior, size = factor.chart, factor.prior, len(factor.root)
    precision, weight, by_root = scratch((size, size)), scratch((size, size)), scratch((size, size))
    _set_root(factor)
    invert(chart.matrix, precision)
    for j in range(size):
        share = 0.5
        if len(prior.alpha_precision):
            share *= (prior.nu + 1) / (prior.nu * dot(prior.V[j], precision[j]) + prior.alpha_precision[j])
        for i in range(size):
            weight[j, i] = share * prior.nu * prior.V[j, i]
    gradient_by_root(chart.by_matrix, precision, weight, prior.nu + size + 1, factor.root, by_root)
    at = 0
    for i in range(prior.free):
        row, gradient = factor.root[i][i:], chart.gradient[at : at + size - i]
        gradient[0] = dot(row, by_root[i][i:]) + size + 1
        pull_back_direction(row[1:], row[0], by_root[i][i + 1 :], gradient[0], gradient[1:])
        at += size - i


@kernel
def gradient_by_root(
    by_matrix: Matrix, precision: Matrix, weight: Matrix, power: float, root: Matrix, out: Matrix
) -> None:
    """The gradient by a root of Σ, of a log likelihood plus -(power / 2) log|Σ| - tr(weight Σ⁻¹)."""
    whole = scratch(root.shape)
    multiply(precision, weight, out)
    multiply(out, precision, whole)
    for i in range(len(root)):
        for j in range(len(root)):
            whole[i, j] = 2 * (whole[i, j] + by_matrix[i, j]) - power * precision[i, j]
    multiply(whole, root, out)


@kernel
def pull_back_direction(row: Vector, diagonal: float, by_row: Vector, by_log_length: float, out: Vector) -> None:
    """The gradient by the x of a root's row that points along (1, sinh x₁, sinh x₂, ...), with their Jacobians.

    `row` is its elements but the diagonal one, and `by_log_length` the gradient by the log of its length.
    """
    square = diagonal**2 + dot(row, row)
    for j in range(len(row)):
        sinh = row[j] / diagonal
        cosh = math.sqrt(1 + sinh * sinh)
        out[j] = cosh * diagonal * (by_row[j] - by_log_length * row[j] / square) + sinh / cosh


@kernel
def locate(matrix: Matrix, scale: Vector, free: int, position: Vector) -> None:
    """Set `position` to the coordinates of a matrix, which is the inverse of `_transform`."""
    size, root = len(matrix), scratch(matrix.shape)
    last, at = size - 1, 0
    for i in range(size):
        for j in range(size):
            root[i, j] = matrix[last - i, last - j]
    cholesky(root, root)  # U, with its rows and columns reversed
    for i in range(free):
        position[at] = math.log(math.sqrt(matrix[i, i]) / scale[i])
        for j in range(1, size - i):
            position[at + j] = math.asinh(root[last - i, last - i - j] / root[last - i, last - i])
        at += size - i
