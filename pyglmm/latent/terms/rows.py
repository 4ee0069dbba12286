"""A term whose rows have any sparse precision matrix, and the prior of the fixed effects, which is the simplest."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Indices, Struct, Vector, kernel
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.latent.terms.base import PrecisionTerm, Unknowns
from pyglmm.linalg.dense import copy
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import Sparse, add_product, indices

_DENSE = 0.05  # the share of a design's cells, from which its cross-products are quicker by BLAS


class ShareEntries(Struct):
    """A `Share` as kernels read it."""

    rows: Indices
    columns: Indices
    sources: Indices
    weights: Vector

    @classmethod
    def of(cls, share: Share) -> "ShareEntries":
        places = {name: indices(getattr(share, name)) for name in ("rows", "columns", "sources")}
        return cls(weights=np.ascontiguousarray(share.weights, float), **places)


class RowData(Struct):
    state: State
    known: Vector
    offsets: Sparse  # from the state's offset to its part of z
    held: Sparse  # from θ to the held effects' part of z
    precision: ShareEntries
    shifts: Sparse
    z: Vector  # out
    weights: Vector  # out
    squares: Vector  # out


@kernel
def set_rows(data: RowData) -> None:
    """Set z from the state."""
    copy(data.known, data.z)
    add_product(data.offsets, data.state.offset, data.z)
    add_product(data.held, data.state.effects, data.z)


@kernel
def _read_rows(data: RowData) -> None:
    z, omega = data.z, data.precision
    set_rows(data)
    data.weights[:], data.squares[:] = 0.0, 0.0
    add_product(data.shifts, z, data.weights)
    for t in range(len(omega.weights)):
        data.squares[omega.sources[t]] += omega.weights[t] * z[omega.rows[t]] * z[omega.columns[t]]


class SparseRows(PrecisionTerm):
    """The rows are `known` - `records` × the offset - `design` × θ - `extra` × the unknowns.

    `precision` is Ω, with both its triangles, and with sources that number the term's coefficients.
    """

    def __init__(
        self,
        precision: Share,
        known: np.ndarray,
        records: sparse.csr_array,
        design: sparse.csr_array,
        extra: sparse.csr_array,
        unknowns: Unknowns,
    ) -> None:
        self.known, self.rows, self.records, self.precision = known, len(known), records, ShareEntries.of(precision)
        self.design, self._held = unknowns.columns(design) + extra, Sparse.of(-unknowns.held_columns(design))
        # WᵀΩ has a row for each pair of a coefficient and an unknown that meet.
        entries = self.design[precision.rows].tocoo()
        keys = precision.sources[entries.row].astype(np.int64) * unknowns.order + entries.col
        distinct, key = np.unique(keys, return_inverse=True)
        products = entries.data * precision.weights[entries.row], (key, precision.columns[entries.row])
        self._shifts = sparse.csr_array(products, (len(distinct), len(known)))
        self.shift_sources, self.shift_rows = np.divmod(distinct, unknowns.order)

    def shares(self, first: int) -> Iterator[Share]:
        left, right = self._shifts, self.design
        dense = all(matrix.nnz > _DENSE * math.prod(matrix.shape) for matrix in (left, right))
        products = sparse.coo_array(left.toarray() @ right.toarray() if dense else left @ right)
        yield Share(
            self.shift_rows[products.row], products.col, products.data, first + self.shift_sources[products.row]
        )

    def data(self, state: State, weights: Vector, squares: Vector) -> RowData:
        return RowData(
            state=state,
            known=self.known,
            offsets=Sparse.of(-self.records),
            held=self._held,
            precision=self.precision,
            shifts=Sparse.of(self._shifts),
            z=np.zeros(len(self.known)),
            weights=weights,
            squares=squares,
        )

    def bind_data(self, state: State, weights: Vector, squares: Vector) -> list[Call]:
        return [Call.of(_read_rows, self.data(state, weights, squares))]


class FixedPrior(SparseRows):
    """The prior of β, as standard normal rows. Its one coefficient is always 1, and its determinant is left out."""

    count = 1

    def __init__(self, layout: Layout, unknowns: Unknowns) -> None:
        fixed, (records, effects) = layout.model.fixed, layout.design.shape
        size = len(fixed.names)
        super().__init__(
            Share.of(sparse.eye_array(size), 0),
            known=fixed.root @ (fixed.mean - layout.centre),
            records=sparse.csr_array((size, records)),
            design=sparse.csr_array(layout.fixed_root @ sparse.eye_array(size, effects)),
            extra=sparse.csr_array((size, unknowns.order)),
            unknowns=unknowns,
        )

    def bind_coefficients(self, state: State, coefficients: Vector, log_det: Vector) -> list[Call]:
        coefficients[:] = 1.0
        return []


class Idle(PrecisionTerm):
    """A standard normal unknown that nothing depends on. It gives equations to a model that would have no unknowns."""

    count = 1

    def shares(self, first: int) -> Iterator[Share]:
        yield Share.of(sparse.eye_array(1), first)

    def bind_coefficients(self, state: State, coefficients: Vector, log_det: Vector) -> list[Call]:
        coefficients[:] = 1.0
        return []
