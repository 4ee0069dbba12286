"""Factor analysis: Σ = Λ Λᵀ + diag(ψ), with few columns in Λ."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Struct, Vector, kernel, scratch
from pyglmm.linalg.dense import outer
from pyglmm.model.covariances.base import Chart, CovariancePrior, show
from pyglmm.model.covariances.variances import VarianceChart, Variances, place_variances


@dataclass(frozen=True, eq=False)
class Factored(CovariancePrior):
    """The loadings are independent normals, so the order of the rows does not matter.

    The chart rotates Λ to be lower triangular, which leaves chi distributions on its diagonal (Leung and Drton 2016).
    """

    factors: int
    loading_sd: np.ndarray  # for each row
    specific: Variances

    @property
    def size(self) -> int:
        return len(self.loading_sd)

    @property
    def dimension(self) -> int:
        return self.factors * (2 * self.size - self.factors + 1) // 2 + self.specific.dimension

    @property
    def held(self) -> np.ndarray:
        return self.specific.held

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        loadings = np.linalg.cholesky(matrix)[:, : self.factors] / 2
        point = (loadings / scale[:, None])[np.tril_indices(self.size, 0, self.factors)]
        return np.append(point, self.specific.locate(np.diag(matrix) - (loadings**2).sum(axis=1)))

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        own = _Loadings(
            chart=chart, factors=self.factors, scale=scale, sd=self.loading_sd, specific=self.specific.struct()
        )
        return Call.of(_place, own)

    def describe(self) -> str:
        return f"loadings normal, sd = {show(self.loading_sd)}; specific {self.specific.describe()}"


class _Loadings(Struct):
    chart: Chart
    factors: int
    scale: Vector
    sd: Vector
    specific: VarianceChart


@kernel
def _place(c: _Loadings) -> None:
    chart, loadings, at = c.chart, scratch((len(c.sd), c.factors)), 0
    chart.log_density = place_variances(c.specific, chart.point)
    loadings[:] = 0.0
    for i in range(len(c.sd)):
        for j in range(min(i + 1, c.factors)):
            loadings[i, j] = chart.point[at] * c.scale[i]
            chart.log_density -= 0.5 * (loadings[i, j] / c.sd[i]) ** 2
            at += 1
        if i < c.factors - 1:
            chart.log_density += (c.factors - 1 - i) * math.log(abs(loadings[i, i]))
    outer(loadings, chart.matrix)
    for i in range(len(c.sd)):
        chart.matrix[i, i] += c.specific.values[i]
