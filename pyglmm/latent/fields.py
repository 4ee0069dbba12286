"""The inverse of a field's covariance matrix, as a fixed linear function of a few coefficients.

Along one axis, let r be the correlation between two neighbours. The inverse of the correlation matrix is the identity,
plus for each such pair r²/(1 - r²) on their diagonal entries and -r/(1 - r²) between them. Its determinant is the
product of the 1/(1 - r²). A field's inverse is the Kronecker product of its axes' inverses and Σ⁻¹.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Indices, Matrix, Struct, Vector, kernel, scratch
from pyglmm.linalg.dense import invert, pull_back_precision
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import indicators, indices
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component, Covariance, Model

_DENSE = 0.05  # the share of a design's cells, from which its cross-products are quicker by BLAS


class Coefficients(Struct):
    """Each is an element of Σ⁻¹ times a factor for each axis: 1, or one of the two that a gap gives."""

    matrix: Matrix  # Σ
    complements: Vector  # 1 - ρ, for each axis
    plots: int
    axis: Indices  # of each distinct gap between neighbours,
    gaps: Vector  # its length in steps,
    pairs: Vector  # and how many pairs have it
    factors: Vector  # 1, and then two for each gap
    products: Indices  # the factors of each product, one after another
    values: Matrix  # out: elements of Σ⁻¹ × products


@kernel
def set_coefficients(own: Coefficients) -> float:
    """Follow a change of Σ or ρ. Returns the log determinant of the field's covariance matrix."""
    size, precision = len(own.matrix), scratch(own.matrix.shape)
    log_det = own.plots * invert(own.matrix, precision)
    for g in range(len(own.gaps)):
        complement = own.complements[own.axis[g]]
        log_r = own.gaps[g] * (math.log1p(-complement) if complement < 1 else math.log(complement - 1))
        r = -math.exp(log_r) if complement > 1 and own.gaps[g] % 2 else math.exp(log_r)
        unexplained = -math.expm1(2 * log_r)
        own.factors[2 * g + 1], own.factors[2 * g + 2] = r * r / unexplained, -r / unexplained
        log_det += size * own.pairs[g] * math.log(unexplained)
    for k in range(own.values.shape[1]):
        product = _product(own, k, -1)
        for i in range(size):
            for j in range(size):
                own.values[i * size + j, k] = precision[i, j] * product
    return log_det


@kernel
def pull_back_coefficients(own: Coefficients, by_values: Matrix, by_matrix: Matrix, by_complements: Vector) -> None:
    """From a gradient by the coefficients, set that by Σ and add to that by 1 - ρ, with -log|covariance| / 2."""
    size, axes, by_factors = len(own.matrix), len(own.complements), scratch(own.factors.shape)
    precision, by_precision = scratch(own.matrix.shape), scratch(own.matrix.shape)
    invert(own.matrix, precision)
    by_factors[:], by_precision[:] = 0.0, 0.0
    for k in range(by_values.shape[1]):
        by_product = 0.0
        for i in range(size):
            for j in range(size):
                by_product += by_values[i * size + j, k] * precision[i, j]
                by_precision[i, j] += by_values[i * size + j, k] * _product(own, k, -1)
        for axis in range(axes):
            by_factors[own.products[k * axes + axis]] += by_product * _product(own, k, axis)
    pull_back_precision(precision, by_precision, own.plots, by_matrix)
    for g in range(len(own.gaps)):
        rho, gap = 1 - own.complements[own.axis[g]], own.gaps[g]
        slope = gap * abs(rho) ** (gap - 1) * (-1 if rho < 0 and gap % 2 == 0 else 1)  # of r
        r, inverse = slope * rho / gap, 1 + own.factors[2 * g + 1]  # the second is 1/(1 - r²)
        by_r = (2 * r * by_factors[2 * g + 1] - (1 + r * r) * by_factors[2 * g + 2]) * inverse**2
        by_complements[own.axis[g]] -= slope * (by_r + size * own.pairs[g] * r * inverse)


@kernel
def _product(own: Coefficients, k: int, without: int) -> float:
    """Multiply the factors of a product, leaving out that of one axis."""
    product, axes = 1.0, len(own.complements)
    for axis in range(axes):
        if axis != without:
            product *= own.factors[own.products[k * axes + axis]]
    return product


class FieldLayout:
    """A component that is a field. Its cells are its plots, once for each row of Σ. Chains share this."""

    def __init__(self, model: Model, component: Component, record_places: np.ndarray) -> None:
        """`record_places` says where each of the model's records is among the latent variables."""
        assert component.field is not None
        self.model, self.component, self.field = model, component, component.field
        self.matrices: list[Covariance] = [component, *self.field.axes]
        self.cells = component.size * component.levels
        # For each cell of a residual field, the place of any record that it has, and of any that has a response.
        self.recorded, self.observed = np.full((2, self.cells), -1)
        if not component.located:
            holders = component.design.tocoo()
            self.recorded[holders.col] = record_places[holders.row]
            seen = model.responses.kind[holders.row] != Kind.MISSING
            self.observed[holders.col[seen]] = record_places[holders.row[seen]]
        self.missing = np.flatnonzero((self.observed < 0) & (not component.located))

        gaps = np.array([self.field.gaps(axis) for axis in range(len(self.field.axes))])
        linked = np.isfinite(gaps)
        self._gaps, kinds, self._pairs = np.unique(
            [np.nonzero(linked)[0], gaps[linked]], axis=1, return_inverse=True, return_counts=True
        )
        self._diagonal_factor = np.zeros(gaps.shape, int)  # of the gap before each plot. The next factor is its other
        self._diagonal_factor[linked] = 2 * kinds + 1

    @cached_property
    def _expansion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The terms of the inverse correlation matrix: their rows, columns and products, and each product's factors."""
        grid, rows = self.field.grid, np.arange(self.component.levels)
        columns, product, count = rows, np.zeros(len(rows), np.int64), 2 * len(self._pairs) + 1
        for before, after, factor in zip(grid.before, grid.after, self._diagonal_factor, strict=True):
            earlier, later, always = before[columns], after[columns], np.zeros_like(columns)
            kept = np.array([always, earlier, earlier, later, later]) >= 0
            factors = np.array([always, factor[columns], factor[columns] + 1, factor[later], factor[later] + 1])
            rows, product = np.broadcast_to(rows, kept.shape)[kept], (product * count + factors)[kept]
            columns = np.array([columns, columns, earlier, columns, later])[kept]
        distinct, product = np.unique(product, return_inverse=True)
        return rows, columns, product, np.transpose(np.unravel_index(distinct, (count,) * len(grid.before)))

    @property
    def sources(self) -> int:
        """How many coefficients the inverse is linear in."""
        return self.component.size**2 * len(self._expansion[3])

    def inverse(self) -> Share:
        """The inverse of the cells' covariance matrix, with both its triangles."""
        (rows, columns, product, products), size, plots = self._expansion, self.component.size, self.component.levels
        i, j = np.indices((size, size)).reshape(2, -1, 1)
        sources = ((i * size + j) * len(products) + product).ravel()
        return Share((i * plots + rows).ravel(), (j * plots + columns).ravel(), np.ones(len(sources)), sources)

    def cross_products(self, design: sparse.csr_array) -> Share:
        """The lower triangle of designᵀ × the inverse × design, for a design that has a row for each cell."""
        return BySource(self.inverse(), design).cross_products()

    def missing_nodes(self) -> np.ndarray:
        """Number the plots of the missing cells."""
        return np.unique(self.missing % self.component.levels, return_inverse=True)[1]

    def pick(self, places: int) -> sparse.csr_array:
        """The matrix that takes values for all the records to the cells that have a response."""
        return indicators(self.observed, places)

    def parts(self, values: Vector) -> tuple[Matrix, Vector]:
        """Give Σ and each 1 - ρ, from a vector that is laid out as the covariance matrices are."""
        size, places, axes = self.component.size, self.model.matrix_slices, self.field.axes
        matrix = values[places[self.component]].reshape(size, size)
        return matrix, values[places[axes[0]].start : places[axes[-1]].stop]

    def coefficients(self, covariances: Vector, out: Vector) -> Coefficients:
        """Bind them to a chain's matrices."""
        matrix, complements = self.parts(covariances)
        return Coefficients(
            matrix=matrix,
            complements=complements,
            plots=self.component.levels,
            axis=indices(self._gaps[0]),
            gaps=self._gaps[1].copy(),
            pairs=self._pairs.astype(float),
            factors=np.ones(2 * len(self._pairs) + 1),
            products=indices(self._expansion[3].ravel()),
            values=out.reshape(matrix.size, -1),
        )


class BySource:
    """designᵀ × precision, split by source. Only the rows that are not empty are kept."""

    def __init__(self, precision: Share, design: sparse.csr_array) -> None:
        entries, width = design[precision.rows].tocoo(), design.shape[1]
        keys = precision.sources[entries.row].astype(np.int64) * width + entries.col
        distinct, key = np.unique(keys, return_inverse=True)
        terms = entries.data * precision.weights[entries.row], (key, precision.columns[entries.row])
        self.design, self.matrix = design, sparse.csr_array(terms, (len(distinct), design.shape[0]))
        self.sources, self.rows = np.divmod(distinct, max(width, 1))  # of each row of `matrix`

    def cross_products(self) -> Share:
        """The lower triangle of designᵀ × precision × design, for a precision matrix that has both its triangles."""
        left, design = self.matrix, self.design
        dense = left.nnz > _DENSE * math.prod(left.shape) and design.nnz > _DENSE * math.prod(design.shape)
        products = sparse.coo_array(left.toarray() @ design.toarray() if dense else left @ design)
        whole = Share(self.rows[products.row], products.col, products.data, self.sources[products.row])
        return whole.where(whole.rows >= whole.columns)
