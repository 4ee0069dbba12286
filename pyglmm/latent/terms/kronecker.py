"""Effects with covariance Σ ⊗ A, for a known A. The coefficients are the elements of Σ⁻¹."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, scratch
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, gather_cells
from pyglmm.latent.terms.base import PrecisionTerm, Unknowns
from pyglmm.linalg.dense import invert, pull_back_precision
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import indices
from pyglmm.model.model import Component


class _Inversion(Struct):
    covariances: Vector
    cells: Indices
    vectors: int
    precision: Matrix  # out
    log_det: Vector  # out


class _Pullback(Struct):
    cells: Indices
    vectors: int
    precision: Matrix
    by_precision: Matrix
    by_covariances: Vector  # out


@dataclass(frozen=True, eq=False)
class SharedCovariance:
    """A covariance matrix Σ that several independent vectors have. Most terms have one among their parameters."""

    cells: np.ndarray  # where each of its elements is among the model's matrices
    vectors: int

    @classmethod
    def of(cls, layout: Layout, component: Component) -> "SharedCovariance":
        return cls(layout.matrix_of(component, np.arange(layout.model.zero_cell)), component.rank)

    def bind_inverse(self, state: State, precision: Vector, log_det: Vector) -> Call:
        """Make the call that sets Σ⁻¹, and the log determinant of the covariance matrix of all the vectors."""
        inversion = _Inversion(
            covariances=state.covariances,
            cells=indices(self.cells.ravel()),
            vectors=self.vectors,
            precision=precision.reshape(self.cells.shape),
            log_det=log_det,
        )
        return Call.of(_invert, inversion)

    def bind_gradient(self, precision: Vector, by_precision: Vector, by_covariances: Vector) -> Call:
        """Make the call that adds to the gradient by Σ, from that by Σ⁻¹."""
        pullback = _Pullback(
            cells=indices(self.cells.ravel()),
            vectors=self.vectors,
            precision=precision.reshape(self.cells.shape),
            by_precision=by_precision.reshape(self.cells.shape),
            by_covariances=by_covariances,
        )
        return Call.of(_pull_back, pullback)


@kernel
def _invert(inversion: _Inversion) -> None:
    gather_cells(inversion.covariances, inversion.cells, inversion.precision)
    inversion.log_det[0] = inversion.vectors * invert(inversion.precision, inversion.precision)


@kernel
def _pull_back(pullback: _Pullback) -> None:
    size, gradient = len(pullback.precision), scratch(pullback.precision.shape)
    pull_back_precision(pullback.precision, pullback.by_precision, pullback.vectors, gradient)
    for i in range(size):
        for j in range(size):
            pullback.by_covariances[pullback.cells[i * size + j]] += gradient[i, j]


class CovarianceTerm(PrecisionTerm):
    """A term whose coefficients are the elements of the inverse of one covariance matrix."""

    def __init__(self, covariance: SharedCovariance) -> None:
        self.covariance, self.count = covariance, covariance.cells.size

    def bind_coefficients(self, state: State, coefficients: Vector, log_det: Vector) -> list[Call]:
        return [self.covariance.bind_inverse(state, coefficients, log_det)]

    def bind_gradient(
        self, state: State, coefficients: Vector, by_coefficients: Vector, by_covariances: Vector
    ) -> list[Call]:
        return [self.covariance.bind_gradient(coefficients, by_coefficients, by_covariances)]


class Kronecker(CovarianceTerm):
    """The prior of a component's effects. Any of them that are not free count as 0, and log|A| is left out."""

    def __init__(self, layout: Layout, component: Component, unknowns: Unknowns) -> None:
        super().__init__(SharedCovariance.of(layout, component))
        self.layout, self.component, self.unknowns = layout, component, unknowns

    def shares(self, first: int) -> Iterator[Share]:
        component, start = self.component, self.layout.model.effect_slices[self.component].start
        inverse = component.precision(self.layout.variant).tocoo()
        for i, j in np.transpose(np.tril_indices(component.size)).tolist():
            corner = start + i * component.levels, start + j * component.levels
            yield self.unknowns.restrict(Share.of(inverse, first + i * component.size + j, *corner))
