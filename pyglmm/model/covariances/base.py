"""What a prior on a covariance matrix has to define."""

from abc import ABC, abstractmethod

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector

MOST_ROWS = 100  # of a covariance matrix, all of whose elements are stored for every draw


class Chart(Struct):
    """Unconstrained coordinates of a covariance matrix."""

    point: Vector
    matrix: Matrix  # out
    log_density: float = 0.0  # out: of the prior at `point`, with the Jacobian, up to a constant

    @classmethod
    def of(cls, prior: "CovariancePrior") -> "Chart":
        return cls(point=np.zeros(prior.dimension), matrix=np.zeros((prior.size, prior.size)))


class CovariancePrior(ABC):
    """A set of matrices with a density on it. The chart is all that a sampler needs to know."""

    charted = True  # if not, a sampler must know the class itself

    @property
    @abstractmethod
    def size(self) -> int:
        """Rows of the matrix."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """Coordinates in the chart."""

    @property
    @abstractmethod
    def held(self) -> np.ndarray:
        """For each variance, whether it is a constant."""

    @abstractmethod
    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Coordinates of a matrix in the set that is near this one. `scale` is a typical sd for each row."""

    @abstractmethod
    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        """The call that fills in the chart from its point."""

    @abstractmethod
    def describe(self) -> str:
        """The prior in a line, for the summary."""

    def nearest(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A matrix in the set that is near this one."""
        chart = Chart.of(self)
        chart.point[:] = self.locate(matrix, scale)
        self.bind(chart, scale)()
        return chart.matrix


def show(values: np.ndarray | float) -> str:
    """A number, vector or matrix, briefly."""
    values = np.asarray(values, float)
    if values.size == 1:
        return f"{values.item():.4g}"
    if values.ndim == 2 and is_diagonal(values):
        return f"diag({', '.join(map(show, np.diag(values)))})"
    return f"[{', '.join(map(show, values))}]"


def is_diagonal(matrix: np.ndarray) -> bool:
    return not (matrix - np.diag(np.diag(matrix))).any()
