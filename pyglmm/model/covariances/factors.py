"""Factor analysis: Σ = Λ Λᵀ + diag(ψ), with few columns in Λ."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, scratch
from pyglmm.linalg.dense import dot, multiply
from pyglmm.model.covariances.base import Chart, CovariancePrior, show
from pyglmm.model.covariances.variances import VarianceChart, Variances, pull_back_variances, transform_variances


@dataclass(frozen=True, eq=False)
class Factored(CovariancePrior):
    """A prior whose loadings are independent normals, so that the order of the rows does not matter.

    The chart rotates Λ to be lower triangular, which leaves chi distributions on its diagonal (Leung and Drton 2016).
    """

    factors: int
    loading_sd: np.ndarray  # for each row
    specific: Variances

    recentres = True

    @property
    def size(self) -> int:
        return len(self.loading_sd)

    @property
    def dimension(self) -> int:
        return self.factors * (2 * self.size - self.factors + 1) // 2 + self.specific.dimension

    @property
    def held(self) -> np.ndarray:
        return self.specific.held

    @property
    def frame(self) -> np.ndarray:
        """The orthogonal Q for which Λ = diag(loading_sd) Q T, where T is lower triangular."""
        return np.eye(self.size)

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        loadings = np.linalg.cholesky(matrix)[:, : self.factors] / 2
        return np.append(self._triangle(loadings), self.specific.locate(np.diag(matrix) - (loadings**2).sum(axis=1)))

    def _triangle(self, loadings: np.ndarray) -> np.ndarray:
        """The elements of T, for any rotation of the loadings."""
        triangle = np.linalg.qr((loadings.T / self.loading_sd) @ self.frame).R.T
        triangle[np.diag_indices(self.factors)] += 1e-3 * (np.diag(triangle) == 0)
        return (triangle * np.sign(np.diag(triangle)))[np.tril_indices(self.size, 0, self.factors)]

    def recentred(self, position: np.ndarray, scale: np.ndarray) -> tuple[CovariancePrior, np.ndarray]:
        """Turn the frame to the loadings' principal axes.

        T's diagonal is then as far from 0 as it can be. Near 0 the columns of T would swing about, which is what
        happens in the plain frame when the first rows happen to have small or similar loadings.
        """
        triangle, count = np.zeros((self.size, self.factors)), self.dimension - self.specific.dimension
        triangle[np.tril_indices(self.size, 0, self.factors)] = position[:count]
        standard = self.frame @ triangle
        turned = _Turned(self.factors, self.loading_sd, self.specific, np.ascontiguousarray(np.linalg.svd(standard)[0]))
        return turned, np.append(turned._triangle(self.loading_sd[:, None] * standard), position[count:])

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_transform, self.loadings(chart))

    def bind_gradient(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_pull_back, self.loadings(chart))

    def loadings(self, chart: Chart) -> "Loadings":
        triangle, columns = np.zeros((2, self.factors, self.size))
        specific = self.specific.struct()
        return Loadings(
            chart=chart, sd=self.loading_sd, frame=self.frame, triangle=triangle, columns=columns, specific=specific
        )

    def describe(self) -> str:
        return f"loadings normal, sd = {show(self.loading_sd)}; specific {self.specific.describe()}"


@dataclass(frozen=True, eq=False)
class _Turned(Factored):
    """Give this prior in another frame, which independent normal loadings do not notice."""

    axes: np.ndarray

    @property
    def frame(self) -> np.ndarray:
        return self.axes

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return (self.axes,)


class Loadings(Struct):
    chart: Chart
    sd: Vector
    frame: Matrix  # Q
    triangle: Matrix  # Tᵀ
    columns: Matrix  # Λᵀ
    specific: VarianceChart


@kernel
def set_loadings(loadings: Loadings) -> float:
    """Set T, Λ and ψ from the position. Returns their log density."""
    (factors, size), position, at = loadings.triangle.shape, loadings.chart.position, 0
    log_density = transform_variances(loadings.specific, position)
    for i in range(size):
        for j in range(min(i + 1, factors)):
            loadings.triangle[j, i] = position[at]
            log_density -= 0.5 * position[at] ** 2
            at += 1
    for j in range(factors):
        if j < factors - 1:
            log_density += (factors - 1 - j) * math.log(abs(loadings.triangle[j, j]))
        for i in range(size):
            loadings.columns[j, i] = loadings.sd[i] * dot(loadings.frame[i], loadings.triangle[j])
    return log_density


@kernel
def _transform(loadings: Loadings) -> None:
    loadings.chart.log_density = set_loadings(loadings)
    multiply(loadings.columns.T, loadings.columns, loadings.chart.matrix)
    for i in range(len(loadings.sd)):
        loadings.chart.matrix[i, i] += loadings.specific.values[i]


@kernel
def _pull_back(loadings: Loadings) -> None:
    by_matrix, by_columns, by_specific = (
        loadings.chart.by_matrix,
        scratch(loadings.columns.shape),
        scratch(loadings.sd.shape),
    )
    set_loadings(loadings)
    multiply(loadings.columns, by_matrix, by_columns)
    for i in range(len(by_specific)):
        by_specific[i] = by_matrix[i, i]
        for j in range(len(by_columns)):
            by_columns[j, i] *= 2
    pull_back_loadings(loadings, by_columns, by_specific)


@kernel
def pull_back_loadings(loadings: Loadings, by_columns: Matrix, by_specific: Vector) -> None:
    """After `set_loadings`, set the chart's gradient from a log likelihood's by Λᵀ and by ψ, which are overwritten."""
    chart, (factors, size), at = loadings.chart, loadings.triangle.shape, 0
    by_triangle = scratch((factors, size))
    for j in range(factors):
        for i in range(size):
            by_columns[j, i] *= loadings.sd[i]
    multiply(by_columns, loadings.frame, by_triangle)
    for i in range(size):
        by_specific[i] *= 2 * loadings.specific.values[i]  # it is now by the log of the sd
        for j in range(min(i + 1, factors)):
            chart.gradient[at] = by_triangle[j, i] - loadings.triangle[j, i]
            if i == j < factors - 1:
                chart.gradient[at] += (factors - 1 - j) / loadings.triangle[j, j]
            at += 1
    pull_back_variances(loadings.specific, chart.position, by_specific, chart.gradient)
