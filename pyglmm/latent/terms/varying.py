"""Residual blocks whose design varies, as under `theta_scale` and `me`.

Each entry of the design is a constant times a multiplier. The first coefficients are the elements of R⁻¹, and each of
the others is one of those times two multipliers.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, scratch, view
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.latent.terms.base import PrecisionTerm, Unknowns
from pyglmm.latent.terms.kronecker import SharedCovariance
from pyglmm.linalg.dense import outer
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import Sparse, add_product, indices, row_kronecker
from pyglmm.model.model import slices


class _Products(Struct):
    multipliers: Vector
    elements: Indices  # of R⁻¹, for each product
    left: Indices
    right: Indices
    of_elements: Vector  # the coefficients, or the gradient by them
    of_products: Vector


@kernel
def _multiply(p: _Products) -> None:
    for t in range(len(p.elements)):
        p.of_products[t] = p.of_elements[p.elements[t]] * p.multipliers[p.left[t]] * p.multipliers[p.right[t]]


@kernel
def _pull_back_products(p: _Products) -> None:
    for t in range(len(p.elements)):
        p.of_elements[p.elements[t]] += p.of_products[t] * p.multipliers[p.left[t]] * p.multipliers[p.right[t]]


class _VaryingData(Struct):
    state: State
    records: Indices
    held: Indices  # places in θ
    shifts: Sparse
    z: Matrix  # slots × blocks
    weights: Vector  # out
    squares: Matrix  # out


@kernel
def _read_varying(data: _VaryingData) -> None:
    state, z = data.state, view(data.z, 0, (data.z.size,))
    effects, predictor = scratch(state.effects.shape), scratch(state.offset.shape)
    effects[:], predictor[:], data.weights[:] = 0.0, 0.0, 0.0
    for place in data.held:
        effects[place] = state.effects[place]
    add_product(state.design, effects, predictor)
    for i in range(len(z)):
        z[i] = state.latent[data.records[i]] - state.offset[data.records[i]] - predictor[data.records[i]]
    outer(data.z, data.squares)
    add_product(data.shifts, z, data.weights)


class VaryingBlocks(PrecisionTerm):
    """Blocks that have one covariance matrix. `records` are their places in the layout, as slots × blocks."""

    def __init__(self, layout: Layout, records: np.ndarray, cells: np.ndarray, unknowns: Unknowns) -> None:
        assert layout.varying is not None
        (slots, blocks), values = records.shape, layout.design.data
        self.records, self.unknowns, self.covariance = records, unknowns, SharedCovariance(cells, blocks)
        self.rows = records.size
        # Each entry holds its own number among the design's, plus 1. The last column is z's, whose multiplier is 1.
        numbered = unknowns.columns(layout.varying.like_design(np.arange(1.0, len(values) + 1))[records.ravel()])
        numbered = sparse.hstack([numbered, np.full((records.size, 1), len(values) + 1.0)], format="csr")
        rows, found = [numbered[slot] for slot in slices([blocks] * slots)], []
        for element, (i, j) in enumerate(np.ndindex(slots, slots)):
            left, right = row_kronecker(rows[i], rows[j].sign()).tocoo(), row_kronecker(rows[i].sign(), rows[j])
            places = *np.divmod(left.col, unknowns.order + 1), j * blocks + left.row
            found.append(np.array([np.full(left.nnz, element), left.data - 1, right.data - 1, *places], int))
        pairs = np.hstack(found)
        element, left_entry, right_entry, row, column, record = pairs[:, pairs[3] < unknowns.order]
        owners, values = np.append(layout.varying.owners, 0), np.append(values, 1.0)
        factors = [element, owners[left_entry], owners[right_entry]]
        self._factors, product = np.unique(factors, axis=1, return_inverse=True)
        self.count, of_z = cells.size + self._factors.shape[1], column == unknowns.order
        share = Share(row, column, values[left_entry] * values[right_entry], cells.size + product.ravel())
        self._share, shifts = share.where(~of_z), share.where(of_z)
        (self.shift_rows, self.shift_sources), key = np.unique(
            [shifts.rows, shifts.sources], axis=1, return_inverse=True
        )
        self._shifts = Sparse.of_triplets(indices(key.ravel()), indices(record[of_z]), shifts.weights)

    def shares(self, first: int) -> Iterator[Share]:
        yield Share(self._share.rows, self._share.columns, self._share.weights, first + self._share.sources)

    def _products(self, state: State, values: Vector) -> _Products:
        (elements, left, right), size = map(indices, self._factors), self.covariance.cells.size
        return _Products(
            multipliers=state.multipliers,
            elements=elements,
            left=left,
            right=right,
            of_elements=values[:size],
            of_products=values[size:],
        )

    def bind_coefficients(self, state: State, coefficients: Vector, log_det: Vector) -> list[Call]:
        products = self._products(state, coefficients)
        return [self.covariance.bind_inverse(state, products.of_elements, log_det), Call.of(_multiply, products)]

    def bind_data(self, state: State, weights: Vector, squares: Vector) -> list[Call]:
        cells = self.covariance.cells
        data = _VaryingData(
            state=state,
            records=indices(self.records.ravel()),
            held=indices(np.flatnonzero(~self.unknowns.free)),
            shifts=self._shifts,
            z=np.zeros(self.records.shape),
            weights=weights,
            squares=squares[: cells.size].reshape(cells.shape),
        )
        return [Call.of(_read_varying, data)]

    def bind_gradient(
        self, state: State, coefficients: Vector, by_coefficients: Vector, by_covariances: Vector
    ) -> list[Call]:
        products, precision = self._products(state, by_coefficients), coefficients[: self.covariance.cells.size]
        to_matrix = self.covariance.bind_gradient(precision, products.of_elements, by_covariances)
        return [Call.of(_pull_back_products, products), to_matrix]
