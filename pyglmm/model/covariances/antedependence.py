"""Antedependence: each effect regresses on the few before it, so Σ = (I - B)⁻¹ D (I - B)⁻ᵀ."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, scratch
from pyglmm.linalg.dense import add_scaled, dot, outer
from pyglmm.linalg.sparse import indices
from pyglmm.model.covariances.base import Chart, CovariancePrior, show
from pyglmm.model.covariances.variances import VarianceChart, Variances, transform_variances


@dataclass(frozen=True, eq=False)
class Antedependent(CovariancePrior):
    """A prior whose coefficients are N(mean, covariance). `innovations` has a variance for each row, or just one."""

    coefficient: np.ndarray  # rows × lags: the number of each coefficient, or -1
    mean: np.ndarray
    covariance: np.ndarray
    innovations: Variances

    @property
    def size(self) -> int:
        return len(self.coefficient)

    @property
    def dimension(self) -> int:
        return len(self.mean) + self.innovations.dimension

    @property
    def held(self) -> np.ndarray:
        return np.broadcast_to(self.innovations.held, self.size)

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        root = np.linalg.cholesky(matrix)
        rows, lags = np.nonzero(self.coefficient >= 0)
        slopes = -np.linalg.inv(root / np.diag(root))[rows, rows - lags - 1]
        which = self.coefficient[rows, lags]
        variances = np.diag(root) ** 2
        shared = variances if len(self.innovations.scale) > 1 else variances.mean(keepdims=True)
        return np.append(
            np.bincount(which, slopes) / np.bincount(which) / self._units(scale), self.innovations.locate(shared)
        )

    def _units(self, scale: np.ndarray) -> np.ndarray:
        return coefficient_units(self.coefficient, scale)

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        chain = _Regressions(
            chart=chart,
            coefficient=indices(np.maximum(self.coefficient, 0).ravel()),
            units=self._units(scale),
            mean=self.mean,
            precision=np.linalg.inv(self.covariance),
            innovations=self.innovations.struct(),
        )
        return Call.of(_transform, chain)

    def describe(self) -> str:
        coefficients = f"beta.mu = {show(self.mean)}, beta.V = {show(self.covariance)}"
        return f"innovations {self.innovations.describe()}; {coefficients}"


def coefficient_table(size: int, order: int, constant: bool) -> np.ndarray:
    """Number the coefficients, as rows × lags: those of lag 1 first, and so on. If `constant`, each lag has one."""
    exists = np.arange(size)[:, None] > np.arange(order)
    number = np.arange(order) if constant else np.cumsum(exists.T).reshape(order, size).T - 1
    return np.where(exists, number, -1)


def coefficient_units(table: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The size of each coefficient that would carry one row's sd to the other's."""
    rows, lags = np.nonzero(table >= 0)
    which = table[rows, lags]
    return np.exp(np.bincount(which, np.log(scale[rows] / scale[rows - lags - 1])) / np.bincount(which))


class _Regressions(Struct):
    chart: Chart
    coefficient: Indices
    units: Vector
    mean: Vector
    precision: Matrix
    innovations: VarianceChart


@kernel
def _transform(prior: _Regressions) -> None:
    chart, size, count, variances = prior.chart, len(prior.chart.matrix), len(prior.mean), prior.innovations.values
    root, gap, order = scratch((size, size)), scratch((count,)), len(prior.coefficient) // size
    chart.log_density = transform_variances(prior.innovations, chart.position)
    for j in range(count):
        gap[j] = chart.position[j] * prior.units[j] - prior.mean[j]
    for j in range(count):
        chart.log_density -= 0.5 * gap[j] * dot(prior.precision[j], gap)
    root[:] = 0.0
    for i in range(size):
        for lag in range(min(order, i)):
            j = prior.coefficient[i * order + lag]
            add_scaled(gap[j] + prior.mean[j], root[i - lag - 1], root[i])
        root[i, i] = math.sqrt(variances[i % len(variances)])
    outer(root, chart.matrix)
