"""First-order autoregression: one variance, and a correlation of ρ to the power of the distance."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel
from pyglmm.model.covariances.base import Chart, CovariancePrior
from pyglmm.model.covariances.variances import VarianceChart, Variances, transform_variances


@dataclass(frozen=True, eq=False)
class Autoregressive(CovariancePrior):
    """An autoregressive matrix with a uniform ρ, which may be negative only if every distance is a whole step count."""

    times: np.ndarray  # in units of the shortest step
    variance: Variances

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def dimension(self) -> int:
        return 1 + self.variance.dimension

    @property
    def held(self) -> np.ndarray:
        return np.broadcast_to(self.variance.held, self.size)

    @property
    def least(self) -> float:
        return -1.0 if (self.times == self.times.round()).all() else 0.0

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        i, variances = np.diff(self.times).argmin(), np.diag(matrix)
        rho = np.clip(matrix[i, i + 1] / np.sqrt(variances[i] * variances[i + 1]), self.least + 0.2, 0.99)
        return np.append(np.log((rho - self.least) / (1 - rho)), self.variance.locate(variances.mean(keepdims=True)))

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(
            _transform, _Series(chart=chart, times=self.times, least=self.least, variance=self.variance.struct())
        )

    def describe(self) -> str:
        return f"{self.variance.describe()}; rho uniform on ({self.least:g}, 1)"


class _Series(Struct):
    chart: Chart
    times: Vector
    least: float
    variance: VarianceChart


@kernel
def _transform(series: _Series) -> None:
    chart = series.chart
    share = 1 / (1 + math.exp(-chart.position[0]))
    rho = series.least + (1 - series.least) * share
    chart.log_density = transform_variances(series.variance, chart.position) + math.log(share * (1 - share))
    for i in range(len(series.times)):
        chart.matrix[i, i] = series.variance.values[0]
        step = rho ** (series.times[i] - series.times[i - 1]) if i else 0.0
        for j in range(i):
            chart.matrix[i, j] = chart.matrix[j, i] = chart.matrix[i - 1, j] * step
