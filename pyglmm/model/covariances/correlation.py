"""Correlation matrices, between standard deviations or as a block of a larger matrix."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, run, scratch
from pyglmm.linalg.dense import cholesky, dot, invert, multiply, outer
from pyglmm.model.covariances.base import Chart, CovariancePrior, show
from pyglmm.model.covariances.variances import VarianceChart, Variances, pull_back_variances, transform_variances
from pyglmm.model.covariances.wishart import Wishart, gradient_by_root, pull_back_direction


@dataclass(frozen=True, eq=False)
class Correlated(CovariancePrior):
    """A prior with the correlations of an inverse-Wishart matrix of diagonal scale, each uniform if nu = size + 1."""

    variances: Variances
    nu: float

    @property
    def size(self) -> int:
        return len(self.held)

    @property
    def held(self) -> np.ndarray:
        return self.variances.held

    @property
    def dimension(self) -> int:
        return self.size * (self.size - 1) // 2 + self.variances.dimension

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.append(correlation_position(matrix), self.variances.locate(np.diag(matrix)))

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_transform, _Scaled(chart=chart, variances=self.variances.struct(), nu=self.nu))

    def bind_gradient(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_pull_back, _Scaled(chart=chart, variances=self.variances.struct(), nu=self.nu))

    def describe(self) -> str:
        return f"correlations with nu = {self.nu:g}; variances {self.variances.describe()}"


@dataclass(frozen=True, eq=False)
class PartlyCorrelated(CovariancePrior):
    """A prior whose last rows are a correlation matrix C, as in `Correlated`. Given C, the rest is inverse-Wishart.

    That is, the first rows regress on the last with slopes H and leave a matrix S, and neither depends on C.
    """

    scale: np.ndarray  # of the inverse-Wishart, with an identity in its last rows
    nu: float
    free: int

    @property
    def size(self) -> int:
        return len(self.scale)

    @property
    def held(self) -> np.ndarray:
        return np.arange(self.size) >= self.free

    @property
    def dimension(self) -> int:
        return self.size * (self.size + 1) // 2 - (self.size - self.free)

    @property
    def left(self) -> Wishart:
        """The prior of S, which is what the regression on the last rows leaves."""
        slopes = self.scale[: self.free, self.free :]
        return Wishart((self.scale[: self.free, : self.free] - slopes @ slopes.T) / self.nu, self.nu, self.free)

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        free, rest = slice(self.free), slice(self.free, None)
        slopes = np.linalg.solve(matrix[rest, rest], matrix[rest, free]).T
        left = self.left.locate(matrix[free, free] - slopes @ matrix[rest, free], scale[free])
        slopes *= np.sqrt(np.diag(matrix)[rest]) / scale[free, None]
        return np.concatenate([correlation_position(matrix[rest, rest]), slopes.ravel(), left])

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        left = Chart.over(chart.position[self.dimension - self.left.dimension :], np.zeros((self.free,) * 2))
        transform, mean = self.left.bind(left, scale[: self.free]), self.scale[: self.free, self.free :].copy()
        return Call.of(
            _transform_partly,
            _Partly(chart=chart, left=left, transform_left=transform, mean=mean, scale=scale, nu=self.nu),
        )

    def describe(self) -> str:
        rest = f"inverse-Wishart, scale = {show(self.scale)}, nu = {self.nu:g}"
        return f"correlations from row {self.free + 1}; the rest {rest}"


def correlation_position(matrix: np.ndarray) -> np.ndarray:
    """The coordinates of a covariance matrix's correlations."""
    root = np.linalg.cholesky(matrix)
    return np.arcsinh(root / np.diag(root)[:, None])[np.tril_indices(len(matrix), -1)]


@kernel
def correlations(position: Vector, nu: float, out: Matrix) -> float:
    """Set `out` to the correlations at a position x, and return the log density of x.

    Row i of the Cholesky factor is (sinh x₁, ..., sinh xᵢ, 1), normalised.
    """
    size = len(out)
    root, precision = scratch(out.shape), scratch(out.shape)
    root[:] = 0.0
    at, value = 0, 0.0
    for i in range(size):
        root[i, i], square = 1.0, 1.0
        for j in range(i):
            root[i, j] = math.sinh(position[at])
            square += root[i, j] ** 2
            value += math.log(math.cosh(position[at]))
            at += 1
        for j in range(i + 1):
            root[i, j] /= math.sqrt(square)
        value -= 0.5 * (size + 1) * math.log(square)  # the Jacobians of the row, and of the later correlations
    outer(root, out)
    value -= 0.5 * (nu + size + 1) * invert(out, precision)
    for j in range(size):
        out[j, j] = 1.0
        value -= 0.5 * nu * math.log(precision[j, j])
    return value


class _Scaled(Struct):
    chart: Chart
    variances: VarianceChart
    nu: float


@kernel
def _transform(scaled: _Scaled) -> None:
    chart, variances = scaled.chart, scaled.variances.values
    chart.log_density = correlations(chart.position, scaled.nu, chart.matrix)
    chart.log_density += transform_variances(scaled.variances, chart.position)
    for i in range(len(variances)):
        for j in range(len(variances)):
            chart.matrix[i, j] *= math.sqrt(variances[i] * variances[j])


@kernel
def _pull_back(scaled: _Scaled) -> None:
    chart, size, shape = scaled.chart, len(scaled.chart.matrix), scaled.chart.matrix.shape
    root, precision, weight, by_root = scratch(shape), scratch(shape), scratch(shape), scratch(shape)
    by_correlation, by_log_sd = scratch(shape), scratch((size,))
    for i in range(size):
        by_log_sd[i] = 2 * dot(chart.by_matrix[i], chart.matrix[i])
        for j in range(size):
            units = math.sqrt(chart.matrix[i, i] * chart.matrix[j, j])
            root[i, j], by_correlation[i, j] = chart.matrix[i, j] / units, chart.by_matrix[i, j] * units
            weight[i, j] = 0
    invert(root, precision)
    cholesky(root, root)
    for j in range(size):
        weight[j, j] = 0.5 * scaled.nu / precision[j, j]
    gradient_by_root(by_correlation, precision, weight, scaled.nu + size + 1, root, by_root)
    for i in range(1, size):
        by_log_length = dot(root[i], by_root[i]) + size + 1
        pull_back_direction(root[i][:i], root[i, i], by_root[i], by_log_length, chart.gradient[i * (i - 1) // 2 :])
    pull_back_variances(scaled.variances, chart.position, by_log_sd, chart.gradient)


class _Partly(Struct):
    chart: Chart
    left: Chart
    transform_left: Call
    mean: Matrix  # of the slopes, a row for each free row
    scale: Vector
    nu: float


@kernel
def _transform_partly(partly: _Partly) -> None:
    chart, (free, rest) = partly.chart, partly.mean.shape
    correlation, precision = scratch((rest, rest)), scratch((free, free))
    slopes, gap, across = scratch((free, rest)), scratch((free, rest)), scratch((free, rest))
    run(partly.transform_left)
    chart.log_density = correlations(chart.position, partly.nu, correlation) + partly.left.log_density
    chart.log_density -= 0.5 * rest * invert(partly.left.matrix, precision)
    for i in range(free):
        for j in range(rest):
            slopes[i, j] = partly.scale[i] * chart.position[rest * (rest - 1) // 2 + i * rest + j]
            gap[i, j] = slopes[i, j] - partly.mean[i, j]
    multiply(slopes, correlation, across)
    for i in range(free):
        for j in range(i + 1):
            chart.log_density -= (0.5 if i == j else 1.0) * precision[i, j] * dot(gap[i], gap[j])
            chart.matrix[i, j] = chart.matrix[j, i] = partly.left.matrix[i, j] + dot(across[i], slopes[j])
        for j in range(rest):
            chart.matrix[i, free + j] = chart.matrix[free + j, i] = across[i, j]
    for i in range(rest):
        for j in range(rest):
            chart.matrix[free + i, free + j] = correlation[i, j]
