"""What a prior on a covariance matrix has to define."""

from abc import ABC, abstractmethod

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, run, view
from pyglmm.linalg.dense import dot

MOST_ROWS = 100  # of a covariance matrix, all of whose elements are stored for every draw


class Chart(Struct):
    """Unconstrained coordinates of a covariance matrix."""

    position: Vector
    matrix: Matrix  # out
    log_density: float = 0.0  # out: of the prior at `position`, with the Jacobian, up to a constant
    by_matrix: Matrix  # in: the symmetric gradient of a log likelihood, by the matrix's elements
    gradient: Vector  # out: the gradient of the log likelihood and `log_density` together, by the position

    @classmethod
    def of(cls, prior: "CovariancePrior") -> "Chart":
        return cls.over(np.zeros(prior.dimension), np.zeros((prior.size, prior.size)))

    @classmethod
    def over(cls, position: Vector, matrix: Matrix) -> "Chart":
        """Make a chart that reads and writes these arrays."""
        return cls(position=position, matrix=matrix, by_matrix=np.zeros_like(matrix), gradient=np.zeros_like(position))


class CovariancePrior(ABC):
    """A set of matrices with a density on it. The chart is all that a sampler needs to know."""

    recentres = False  # whether `recentred` gives another chart
    charted = True  # if not, a sampler must know the class itself

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows of the matrix."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of coordinates in the chart."""

    @property
    @abstractmethod
    def held(self) -> np.ndarray:
        """For each variance, whether it is a constant."""

    @abstractmethod
    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Give the coordinates of a matrix in the set that is near this one. `scale` is a typical sd for each row."""

    @abstractmethod
    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        """Make the call that fills in the chart from its position."""

    def bind_gradient(self, chart: Chart, scale: np.ndarray) -> Call:
        """Make the call that sets the chart's gradient, once its matrix is up to date.

        By default it takes differences, which is quick enough for a few coordinates. Their error cannot bias a
        Hamiltonian step, whose acceptance uses the density itself.
        """
        return Call.of(_by_differences, _Differences(chart=chart, transform=self.bind(chart, scale)))

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        """The arrays that `recentred` chose. A chain saves them, since another processor might choose others."""
        return ()

    def recentred(self, position: np.ndarray, scale: np.ndarray) -> tuple["CovariancePrior", np.ndarray]:
        """Give this prior in a chart that suits the neighbourhood of a position, and the position in that chart."""
        return self, position

    @abstractmethod
    def describe(self) -> str:
        """The prior in a line, for the summary."""

    def nearest(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A matrix in the set that is near this one."""
        chart = Chart.of(self)
        chart.position[:] = self.locate(matrix, scale)
        self.bind(chart, scale)()
        return chart.matrix


class _Differences(Struct):
    chart: Chart
    transform: Call


@kernel
def _by_differences(differences: _Differences) -> None:
    chart, shape = differences.chart, (differences.chart.matrix.size,)
    for j in range(len(chart.position)):
        origin, chart.gradient[j] = chart.position[j], 0.0
        for step in (1e-5, -1e-5):
            chart.position[j] = origin + step
            run(differences.transform)
            value = chart.log_density + dot(view(chart.matrix, 0, shape), view(chart.by_matrix, 0, shape))
            chart.gradient[j] += value / (2 * step)
        chart.position[j] = origin
    run(differences.transform)


def show(values: np.ndarray | float) -> str:
    """Write a number, vector or matrix briefly, for the description of a prior."""
    values = np.asarray(values, float)
    if values.size == 1:
        return f"{values.item():.4g}"
    if values.ndim == 2 and is_diagonal(values):
        return f"diag({', '.join(map(show, np.diag(values)))})"
    return f"[{', '.join(map(show, values))}]"


def is_diagonal(matrix: np.ndarray) -> bool:
    return not (matrix - np.diag(np.diag(matrix))).any()
