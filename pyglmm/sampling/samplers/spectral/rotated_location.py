"""Draws of β and of one term's effects in the rotated space of the spectral target, at its present G and R."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, scratch, view
from pyglmm.compiled.random import Random, fill_normal
from pyglmm.latent.record_table import RecordTable
from pyglmm.latent.state import gather_cells
from pyglmm.linalg.blas import factor_upper, gemm
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.linalg.sparse import indices
from pyglmm.sampling.targets.spectral import Spectral


@dataclass(frozen=True, eq=False)
class Covariates:
    """The fixed effects' design on a table. Traits usually have the same covariates, which are then kept once."""

    distinct: sparse.csr_array  # covariates × rows
    effect: np.ndarray  # for each use of a covariate, the fixed effect that uses it
    trait: np.ndarray  # for each use, the column of the table
    covariate: np.ndarray  # for each use, the row of `distinct`

    @classmethod
    def of(cls, table: RecordTable) -> "Covariates":
        (traits, rows), fixed = table.records.shape, len(table.layout.centre)
        design = table.of_records(table.layout.design[:, :fixed])
        uses = sparse.csr_array(design.T.reshape((fixed * traits, rows)))
        uses.sort_indices()
        used, known = np.flatnonzero(np.diff(uses.indptr)), dict[bytes, int]()
        parts = (slice(*uses.indptr[j : j + 2]) for j in used)
        codes = [known.setdefault(uses.indices[at].tobytes() + uses.data[at].tobytes(), len(known)) for at in parts]
        first = np.unique(codes, return_index=True)[1]
        return cls(uses[used[first]], *np.divmod(used, traits), np.array(codes, int))


class RotatedLocation(Struct):
    rng: Random
    spectral: Spectral
    responses: Matrix  # in: the rotated table, less the offset and the other terms
    covariates: Matrix  # rotated
    effect: Indices
    trait: Indices
    covariate: Indices
    prior_precision: Matrix  # of β
    prior_shift: Vector
    beta: Vector
    levels: int  # the number of rotated rows that have effects. They come first

    @classmethod
    def of(
        cls, rng: Random, spectral: Spectral, table: RecordTable, covariates: Covariates, rotated: Matrix
    ) -> "RotatedLocation":
        layout = table.layout
        return cls(
            rng=rng,
            spectral=spectral,
            responses=np.zeros_like(spectral.residuals),
            covariates=rotated,
            **{name: indices(getattr(covariates, name)) for name in ("effect", "trait", "covariate")},
            prior_precision=np.ascontiguousarray((layout.fixed_root.T @ layout.fixed_root).toarray()),
            prior_shift=layout.prior_shift,
            beta=np.zeros(len(layout.centre)),
            levels=len(table.levels),
        )

    def refresh(self) -> Call:
        return Call.of(set_residuals, self)


@kernel
def set_residuals(step: RotatedLocation) -> None:
    """Give the target the responses less Xβ."""
    residuals, coefficients = step.spectral.residuals, scratch((len(step.responses), len(step.covariates)))
    coefficients[:] = 0.0
    for use in range(len(step.effect)):
        coefficients[step.trait[use], step.covariate[use]] -= step.beta[step.effect[use]]
    for a in range(len(residuals)):
        copy(step.responses[a], residuals[a])
    gemm(coefficients, False, step.covariates, False, 1.0, residuals)
    step.spectral.point.stale = True


@kernel
def draw_fixed_effects(step: RotatedLocation) -> None:
    """Draw β with the term's effects integrated out. The target must have been evaluated where the chain is."""
    spectral, covariates, count = step.spectral, step.covariates, len(step.beta)
    size, distinct = len(spectral.canonical), len(covariates)
    precision, change = scratch((count, count)), scratch((count,))
    weighted, products = scratch(covariates.shape), scratch((size, distinct * distinct))
    scores, by_trait = scratch((size, distinct)), scratch((size, distinct))
    for a in range(size):
        for j in range(distinct):
            for i in range(covariates.shape[1]):
                weighted[j, i] = covariates[j, i] * spectral.weights[a, i]
        gemm(weighted, False, covariates, True, 0.0, view(products, a * distinct * distinct, (distinct, distinct)))
    gemm(spectral.weighted, False, covariates, True, 0.0, scores)
    gemm(spectral.canonical, True, scores, False, 0.0, by_trait)
    for j in range(count):
        copy(step.prior_precision[j], precision[j])
        change[j] = step.prior_shift[j] - dot(precision[j], step.beta)
    for use in range(len(step.effect)):
        effect, trait, covariate = step.effect[use], step.trait[use], step.covariate[use]
        change[effect] += by_trait[trait, covariate]
        for a in range(size):
            loading, row = spectral.canonical[a, trait], view(products[a], covariate * distinct, (distinct,))
            for other in range(len(step.effect)):
                precision[effect, step.effect[other]] += (
                    loading * spectral.canonical[a, step.trait[other]] * row[step.covariate[other]]
                )
    _draw_normal(step.rng, precision, change)
    add_scaled(1.0, change, step.beta)
    set_residuals(step)


@kernel
def _draw_normal(rng: Random, precision: Matrix, x: Vector) -> None:
    """Replace the right-hand side by a draw from N(precision⁻¹ x, precision⁻¹)."""
    noise = scratch((len(x),))
    fill_normal(rng, noise)
    if not factor_upper(precision):
        x[:] = math.nan
    for j in range(len(x)):
        x[j] /= precision[j, j]
        add_scaled(-x[j], precision[j][j + 1 :], x[j + 1 :])
    for j in range(len(x) - 1, -1, -1):
        x[j] = (x[j] + noise[j] - dot(precision[j][j + 1 :], x[j + 1 :])) / precision[j, j]


@kernel
def draw_rotated_effects(step: RotatedLocation, effects: Matrix, innovations: Matrix) -> None:
    """Draw v given β, and the ξ of `Spectrum` from its prior. Each has a row for each trait."""
    spectral, shape = step.spectral, step.spectral.canonical.shape
    inverse, residual, noise = scratch(shape), scratch(shape), scratch((max(effects.size, innovations.size),))
    gather_cells(spectral.coordinates.covariances, spectral.residual_cells, residual)
    gemm(residual, False, spectral.canonical, True, 0.0, inverse)  # T⁻¹ = R Tᵀ
    gemm(spectral.canonical, False, spectral.residuals, False, 0.0, spectral.work)
    canonical = view(noise, 0, effects.shape)
    for a in range(len(effects)):
        fill_normal(step.rng, canonical[a])
        for i in range(step.levels):
            shrinkage = (
                spectral.ratios[a] * spectral.eigenvalues[i] * spectral.weights[a, i]
            )  # which is the conditional variance too
            canonical[a, i] = shrinkage * spectral.work[a, i] + math.sqrt(shrinkage) * canonical[a, i]
    gemm(inverse, False, canonical, False, 0.0, effects)
    canonical = view(noise, 0, innovations.shape)
    for a in range(len(effects)):
        fill_normal(step.rng, canonical[a])
        for i in range(innovations.shape[1]):
            canonical[a, i] *= math.sqrt(spectral.ratios[a])
    gemm(inverse, False, canonical, False, 0.0, innovations)
