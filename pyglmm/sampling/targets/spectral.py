"""The posterior of G and R given β and a complete table of residuals, with one term's effects integrated out.

After the rotation of `Spectrum`, row i is N(0, dᵢ G + R). With T R Tᵀ = I and T G Tᵀ = diag(λ), the elements of
z = T × row are independent with variances 1 + λ dᵢ. So the likelihood and its gradient cost O(n k²) for n rows of k
traits, and no large matrix is factored. G here is the term's matrix, scaled on both sides by the roots of the columns'
weights.
"""

import math

import numpy as np

from pyglmm.compiled import Indices, Matrix, Struct, Vector, finite, kernel, scratch, view
from pyglmm.latent.grid import RecordTable
from pyglmm.latent.spectrum import Spectrum
from pyglmm.latent.state import State, gather_cells
from pyglmm.linalg.blas import eigen, gemm
from pyglmm.linalg.dense import dot, total, total_log, whitener
from pyglmm.linalg.sparse import indices
from pyglmm.sampling.targets.base import Point, Stored
from pyglmm.sampling.targets.coordinates import Coordinates, Parameterisation, pull_back, transform


class Spectral(Struct):
    point: Point
    coordinates: Coordinates
    random_cells: Indices  # where each element of G is among the model's matrices
    residual_cells: Indices
    random_factors: Vector  # by which the columns' weights multiply each element of G
    replicates: Vector  # for each column, how many of its cells are filled up by an imputed replicate
    contrast_squares: Vector  # in: the sum of the squared contrasts between those and their records
    eigenvalues: Vector  # d
    rows: int  # of the grid. With replicates there are more rotated rows, but no more degrees of freedom
    residuals: Matrix  # in: traits × rotated rows
    canonical: Matrix  # T
    ratios: Vector  # λ
    weights: Matrix  # 1 / (1 + λ d)
    weighted: Matrix  # z times those
    work: Matrix

    @classmethod
    def of(cls, state: State, parameters: Parameterisation, grid: RecordTable, spectrum: Spectrum) -> "Spectral":
        coordinates, size = (
            parameters.coordinates(state.covariances, state.cutpoints, gradients=True),
            len(grid.records),
        )
        tables = ("residuals", "weights", "weighted", "work")
        return cls(
            point=Point(position=coordinates.phi, gradient=coordinates.gradient),
            coordinates=coordinates,
            random_cells=indices(grid.random_cells.ravel()),
            residual_cells=indices(grid.residual_cells.ravel()),
            random_factors=np.outer(grid.column_roots, grid.column_roots).ravel(),
            replicates=(grid.observed & (grid.shares < 1)).sum(axis=1, dtype=float),
            contrast_squares=np.zeros(size),
            eigenvalues=spectrum.eigenvalues,
            rows=len(grid.owners),
            canonical=np.zeros((size, size)),
            ratios=np.zeros(size),
            **{name: np.zeros((size, len(spectrum.eigenvalues))) for name in tables},
        )

    def target(self) -> Stored:
        return Stored.of(self, _evaluate, _differentiate)


@kernel
def _diagonalise(s: Spectral) -> float:
    """Set T and λ. Returns log|R|, or NaN."""
    shape = s.canonical.shape
    root, matrix, half = scratch(shape), scratch(shape), scratch(shape)
    gather_cells(s.coordinates.covariances, s.residual_cells, matrix)
    log_det = whitener(matrix, root)
    gather_cells(s.coordinates.covariances, s.random_cells, matrix)
    for i in range(matrix.size):
        view(matrix, 0, (matrix.size,))[i] *= s.random_factors[i]
    gemm(root, False, matrix, False, 0.0, half)
    gemm(half, False, root, True, 0.0, matrix)
    if not eigen(matrix, s.ratios):
        return math.nan
    gemm(matrix, False, root, False, 0.0, s.canonical)
    for a in range(len(matrix)):  # rounding can take those of a nearly singular G below zero
        s.ratios[a] = max(s.ratios[a], 0.0)
    return log_det


@kernel
def _evaluate(s: Spectral) -> None:
    value = transform(s.coordinates) - 0.5 * s.rows * _diagonalise(s)
    s.point.log_density = math.nan
    if not finite(value):
        return
    gemm(s.canonical, False, s.residuals, False, 0.0, s.work)
    for a in range(len(s.ratios)):
        ratio, z, weights, weighted = s.ratios[a], s.work[a], s.weights[a], s.weighted[a]
        for i in range(len(z)):
            weights[i] = 1 / (1 + ratio * s.eigenvalues[i])
            weighted[i] = weights[i] * z[i]
        value += 0.5 * (total_log(weights) - dot(z, weighted))
        variance = s.coordinates.covariances[s.residual_cells[a * (len(s.ratios) + 1)]]
        value -= 0.5 * (s.replicates[a] * math.log(variance) + s.contrast_squares[a] / variance)
    s.point.log_density = value


@kernel
def _differentiate(s: Spectral) -> None:
    """With a = `weighted`, the gradient by R is Tᵀ Σᵢ (aᵢ aᵢᵀ - diag wᵢ) T / 2. That by G has dᵢ in each term."""
    inner, surplus = scratch(s.canonical.shape), len(s.eigenvalues) - s.rows
    s.coordinates.by_covariances[:] = 0.0
    gemm(s.weighted, False, s.weighted, True, 0.0, inner)
    for a in range(len(inner)):
        inner[a, a] -= total(s.weights[a]) - surplus
        for i in range(len(s.eigenvalues)):
            s.work[a, i] = s.weighted[a, i] * s.eigenvalues[i]
        cell = s.residual_cells[a * (len(inner) + 1)]
        variance = s.coordinates.covariances[cell]
        s.coordinates.by_covariances[cell] += 0.5 * (s.contrast_squares[a] / variance - s.replicates[a]) / variance
    _add_gradient(s, inner, s.residual_cells, False)
    gemm(s.work, False, s.weighted, True, 0.0, inner)
    for a in range(len(inner)):
        inner[a, a] -= dot(s.weights[a], s.eigenvalues)
    _add_gradient(s, inner, s.random_cells, True)
    pull_back(s.coordinates)


@kernel
def _add_gradient(s: Spectral, inner: Matrix, cells: Indices, weighted: bool) -> None:
    half, flat = scratch(inner.shape), view(inner, 0, (inner.size,))
    gemm(s.canonical, True, inner, False, 0.0, half)
    gemm(half, False, s.canonical, False, 0.0, inner)
    for i in range(len(flat)):
        s.coordinates.by_covariances[cells[i]] += 0.5 * flat[i] * (s.random_factors[i] if weighted else 1.0)
