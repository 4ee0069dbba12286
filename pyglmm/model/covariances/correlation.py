"""A correlation matrix between standard deviations, each of which is fixed or half-t."""

import math
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, scratch
from pyglmm.linalg.dense import invert, outer
from pyglmm.model.covariances.base import Chart, CovariancePrior, show


@dataclass(frozen=True, eq=False)
class Correlated(CovariancePrior):
    """The correlations are those of an inverse-Wishart matrix with a diagonal scale: each uniform if nu = size + 1."""

    sd: np.ndarray  # each standard deviation, or the scale of its prior
    df: np.ndarray  # of that prior: 0 for a constant, and infinite for a half-normal
    nu: float

    @property
    def size(self) -> int:
        return len(self.sd)

    @property
    def held(self) -> np.ndarray:
        return self.df == 0

    @property
    def dimension(self) -> int:
        return self.size * (self.size - 1) // 2 + int((~self.held).sum())

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.append(correlation_point(matrix), np.log(np.sqrt(np.diag(matrix)) / self.sd)[~self.held])

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_place, _Scaled(chart=chart, sd=self.sd.astype(float), df=self.df.astype(float), nu=self.nu))

    def describe(self) -> str:
        each = (
            f"{show(sd)} (fixed)" if df == 0 else f"half-t(df = {df:g}, scale = {show(sd)})"
            for sd, df in zip(self.sd, self.df, strict=True)
        )
        return f"correlations with nu = {self.nu:g}; sd {', '.join(each)}"


def correlation_point(matrix: np.ndarray) -> np.ndarray:
    """The coordinates of a covariance matrix's correlations."""
    root = np.linalg.cholesky(matrix)
    return np.arcsinh(root / np.diag(root)[:, None])[np.tril_indices(len(matrix), -1)]


@kernel
def correlations(point: Vector, nu: float, out: Matrix) -> float:
    """Row i of the Cholesky factor is (sinh x₁, ..., sinh xᵢ, 1), normalised. Returns the log density of the x."""
    size = len(out)
    root, precision = scratch(out.shape), scratch(out.shape)
    root[:] = 0.0
    at, value = 0, 0.0
    for i in range(size):
        root[i, i], square = 1.0, 1.0
        for j in range(i):
            root[i, j] = math.sinh(point[at])
            square += root[i, j] ** 2
            value += math.log(math.cosh(point[at]))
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
    sd: Vector
    df: Vector
    nu: float


@kernel
def _place(c: _Scaled) -> None:
    chart, size = c.chart, len(c.sd)
    chart.log_density = correlations(chart.point, c.nu, chart.matrix)
    at = size * (size - 1) // 2
    for i in range(size):
        sd, df = c.sd[i], c.df[i]
        if df > 0:
            ratio = math.exp(chart.point[at])
            penalty = ratio**2 if df == math.inf else (df + 1) * math.log1p(ratio**2 / df)
            chart.log_density += chart.point[at] - 0.5 * penalty
            sd, at = sd * ratio, at + 1
        for j in range(size):
            chart.matrix[i, j] *= sd
            chart.matrix[j, i] *= sd
