"""Records in residual blocks, given their responses or latent variables. The coefficients are the elements of R⁻¹."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, kernel, view
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.latent.terms.base import Unknowns
from pyglmm.latent.terms.kronecker import CovarianceTerm, SharedCovariance
from pyglmm.linalg.dense import copy, outer
from pyglmm.linalg.equations import Share, distinct_keys
from pyglmm.linalg.sparse import Sparse, add_product, indices
from pyglmm.model.model import slices


def cross_products(design: sparse.csr_array, slots: int, first: int, by_block: bool = False) -> Iterator[Share]:
    """Give WᵀΩW, for a design whose rows go slot by slot. Ω is one matrix, or with `by_block` one for each block."""
    blocks = design.shape[0] // slots
    rows = [design[slot] for slot in slices([blocks] * slots)]
    for source, (i, j) in enumerate(np.ndindex(slots, slots)):
        if by_block:
            yield Share.by_row(rows[i], rows[j], first + source * blocks)
        else:
            yield Share.of(rows[i].T @ rows[j], first + source)


class _BlockData(Struct):
    state: State
    records: Indices
    held: Sparse  # from θ to the held effects' part of z
    transposed: Sparse  # Wᵀ of each slot, without its empty rows, one below another
    z: Matrix  # slots × blocks
    weights: Matrix  # out: `transposed` times each slot's z
    squares: Matrix  # out


@kernel
def _read_blocks(data: _BlockData) -> None:
    latent, offset, z = data.state.latent, data.state.offset, view(data.z, 0, (data.z.size,))
    for i in range(len(z)):
        z[i] = latent[data.records[i]] - offset[data.records[i]]
    add_product(data.held, data.state.effects, z)
    outer(data.z, data.squares)
    data.weights[:] = 0.0
    for slot in range(len(data.z)):
        add_product(data.transposed, data.z[slot], data.weights[slot])


class ResidualBlocks(CovarianceTerm):
    """Blocks that have one covariance matrix. `records` are their places in the layout, as slots × blocks."""

    def __init__(self, layout: Layout, records: np.ndarray, cells: np.ndarray, unknowns: Unknowns) -> None:
        slots, blocks = records.shape
        super().__init__(SharedCovariance(cells, blocks))
        self.layout, self.records, self.rows, self.unknowns = layout, records, records.size, unknowns
        design = layout.design[records.ravel()]
        entries = unknowns.columns(design).tocoo()
        slot, block = np.divmod(entries.row.astype(np.int64), blocks)
        distinct, row = distinct_keys(slot * unknowns.order + entries.col)
        self._transposed_matrix = sparse.coo_array((entries.data, (row, block)), (len(distinct), blocks))
        self.shift_rows = np.tile(distinct % unknowns.order, slots)
        self.shift_sources = (distinct // unknowns.order * slots + np.arange(slots)[:, None]).ravel()

    @cached_property
    def _transposed(self) -> Sparse:
        entries = self._transposed_matrix
        return Sparse.of_triplets(indices(entries.row), indices(entries.col), entries.data)

    @cached_property
    def _held(self) -> Sparse:
        return Sparse.of(-self.unknowns.held_columns(self.layout.design[self.records.ravel()]))

    def shares(self, first: int) -> Iterator[Share]:
        return cross_products(self.unknowns.columns(self.layout.design[self.records.ravel()]), len(self.records), first)

    def bind_data(self, state: State, weights: Vector, squares: Vector) -> list[Call]:
        slots = len(self.records)
        data = _BlockData(
            state=state,
            records=indices(self.records.ravel()),
            held=self._held,
            transposed=self._transposed,
            z=np.zeros(self.records.shape),
            weights=weights.reshape(slots, len(weights) // slots),
            squares=squares.reshape(slots, slots),
        )
        return [Call.of(_read_blocks, data)]


class _HeldEffects(Struct):
    effects: Vector
    of_responses: Vector
    cross_products: Sparse  # from θ to the held effects' part of the weights
    weights: Vector  # out


@kernel
def _read_held_effects(data: _HeldEffects) -> None:
    copy(data.of_responses, data.weights)
    add_product(data.cross_products, data.effects, data.weights)


class SettledBlocks(ResidualBlocks):
    """Blocks whose records never change, and whose matrix is the same in all the likelihoods that are compared.

    Their sum of squares is then a constant, and is left out. The held effects enter through their cross-products with
    the free ones, so that no pass is made over the records.
    """

    @cached_property
    def _products(self) -> tuple[Vector, Sparse]:
        layout, transposed = self.layout, self._transposed_matrix.tocsr()
        responses = layout.weigh(layout.model.responses.start) - layout.offset
        held = [transposed @ self.unknowns.held_columns(layout.design[slot]) for slot in self.records]
        return np.concatenate([transposed @ responses[slot] for slot in self.records]), Sparse.of(-sparse.vstack(held))

    def bind_data(self, state: State, weights: Vector, squares: Vector) -> list[Call]:
        of_responses, products = self._products
        data = _HeldEffects(effects=state.effects, of_responses=of_responses, cross_products=products, weights=weights)
        return [Call.of(_read_held_effects, data)]
