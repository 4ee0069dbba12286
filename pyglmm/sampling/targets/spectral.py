"""The posterior of G and R given β and a complete table of residuals, with one term's effects integrated out.

After the rotation of `Spectrum`, row i is N(0, dᵢ G + R). With T R Tᵀ = I and T G Tᵀ = diag(λ), the elements of
z = T × row are independent with variances 1 + λ dᵢ. So the likelihood and its gradient cost O(n k²) for n rows of k
traits, and no large matrix is factored. G here is the term's matrix, scaled on both sides by the roots of the columns'
weights.
"""

import math

import numpy as np

from pyglmm.compiled import Indices, Matrix, Struct, Vector, finite, kernel, scratch, view
from pyglmm.latent.record_table import RecordTable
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
    random_factors: Vector  # the factors by which the columns' weights multiply the elements of G
    replicates: Vector  # for each column, how many of its cells are filled up by an imputed replicate
    contrast_squares: Vector  # in: the sum of the squared contrasts between the imputed replicates and their records
    eigenvalues: Vector  # d
    rows: int  # of the table. With replicates there are more rotated rows, but no more degrees of freedom
    residuals: Matrix  # in: traits × rotated rows
    canonical: Matrix  # T
    ratios: Vector  # λ
    weights: Matrix  # 1 / (1 + λ d)
    weighted: Matrix  # z times `weights`
    work: Matrix

    @classmethod
    def of(cls, state: State, parameters: Parameterisation, table: RecordTable, spectrum: Spectrum) -> "Spectral":
        coordinates, size = (
            parameters.coordinates(state.covariances, state.cutpoints, gradients=True),
            len(table.records),
        )
        arrays = ("residuals", "weights", "weighted", "work")
        return cls(
            point=Point(position=coordinates.phi, gradient=coordinates.gradient),
            coordinates=coordinates,
            random_cells=indices(table.random_cells.ravel()),
            residual_cells=indices(table.residual_cells.ravel()),
            random_factors=np.outer(table.column_roots, table.column_roots).ravel(),
            replicates=(table.observed & (table.shares < 1)).sum(axis=1, dtype=float),
            contrast_squares=np.zeros(size),
            eigenvalues=spectrum.eigenvalues,
            rows=len(table.owners),
            canonical=np.zeros((size, size)),
            ratios=np.zeros(size),
            **{name: np.zeros((size, len(spectrum.eigenvalues))) for name in arrays},
        )

    def target(self) -> Stored:
        return Stored.of(self, _evaluate, _differentiate)


@kernel
def _diagonalise(spectral: Spectral) -> float:
    """Set T and λ. Returns log|R|, or NaN."""
    shape = spectral.canonical.shape
    root, matrix, half = scratch(shape), scratch(shape), scratch(shape)
    gather_cells(spectral.coordinates.covariances, spectral.residual_cells, matrix)
    log_det = whitener(matrix, root)
    gather_cells(spectral.coordinates.covariances, spectral.random_cells, matrix)
    for i in range(matrix.size):
        view(matrix, 0, (matrix.size,))[i] *= spectral.random_factors[i]
    gemm(root, False, matrix, False, 0.0, half)
    gemm(half, False, root, True, 0.0, matrix)
    if not eigen(matrix, spectral.ratios):
        return math.nan
    gemm(matrix, False, root, False, 0.0, spectral.canonical)
    for a in range(len(matrix)):  # rounding can take the ratios of a nearly singular G below zero
        spectral.ratios[a] = max(spectral.ratios[a], 0.0)
    return log_det


@kernel
def _evaluate(spectral: Spectral) -> None:
    value = transform(spectral.coordinates) - 0.5 * spectral.rows * _diagonalise(spectral)
    spectral.point.log_density = math.nan
    if not finite(value):
        return
    gemm(spectral.canonical, False, spectral.residuals, False, 0.0, spectral.work)
    for a in range(len(spectral.ratios)):
        ratio, z, weights, weighted = spectral.ratios[a], spectral.work[a], spectral.weights[a], spectral.weighted[a]
        for i in range(len(z)):
            weights[i] = 1 / (1 + ratio * spectral.eigenvalues[i])
            weighted[i] = weights[i] * z[i]
        value += 0.5 * (total_log(weights) - dot(z, weighted))
        variance = spectral.coordinates.covariances[spectral.residual_cells[a * (len(spectral.ratios) + 1)]]
        value -= 0.5 * (spectral.replicates[a] * math.log(variance) + spectral.contrast_squares[a] / variance)
    spectral.point.log_density = value


@kernel
def _differentiate(spectral: Spectral) -> None:
    """With a = `weighted`, the gradient by R is Tᵀ Σᵢ (aᵢ aᵢᵀ - diag wᵢ) T / 2. For G each term has a factor dᵢ."""
    inner, surplus = scratch(spectral.canonical.shape), len(spectral.eigenvalues) - spectral.rows
    spectral.coordinates.by_covariances[:] = 0.0
    gemm(spectral.weighted, False, spectral.weighted, True, 0.0, inner)
    for a in range(len(inner)):
        inner[a, a] -= total(spectral.weights[a]) - surplus
        for i in range(len(spectral.eigenvalues)):
            spectral.work[a, i] = spectral.weighted[a, i] * spectral.eigenvalues[i]
        cell = spectral.residual_cells[a * (len(inner) + 1)]
        variance = spectral.coordinates.covariances[cell]
        spectral.coordinates.by_covariances[cell] += (
            0.5 * (spectral.contrast_squares[a] / variance - spectral.replicates[a]) / variance
        )
    _add_gradient(spectral, inner, spectral.residual_cells, False)
    gemm(spectral.work, False, spectral.weighted, True, 0.0, inner)
    for a in range(len(inner)):
        inner[a, a] -= dot(spectral.weights[a], spectral.eigenvalues)
    _add_gradient(spectral, inner, spectral.random_cells, True)
    pull_back(spectral.coordinates)


@kernel
def _add_gradient(spectral: Spectral, inner: Matrix, cells: Indices, weighted: bool) -> None:
    half, flat = scratch(inner.shape), view(inner, 0, (inner.size,))
    gemm(spectral.canonical, True, inner, False, 0.0, half)
    gemm(half, False, spectral.canonical, False, 0.0, inner)
    for i in range(len(flat)):
        spectral.coordinates.by_covariances[cells[i]] += (
            0.5 * flat[i] * (spectral.random_factors[i] if weighted else 1.0)
        )
