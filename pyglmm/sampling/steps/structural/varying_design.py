"""A design whose entries are constants times unknown multipliers: θ of `theta_scale`, or the indicators of `me`."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Indices, Struct, Vector, kernel
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, predict
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import Sparse, indices, row_kronecker
from pyglmm.model.model import Categories, Scaled, slices
from pyglmm.sampling.steps.base import Step


class _Products(Struct):
    """Precisions that are a residual precision times two multipliers."""

    precisions: Vector
    first: int
    cells: Indices
    left: Indices
    right: Indices
    multipliers: Vector


class _Entries(Struct):
    state: State
    base: Vector
    owners: Indices
    multipliers: Vector


class VaryingDesign:
    """Multiplier 0 is always 1."""

    def __init__(self, layout: Layout, variation: Scaled | Categories) -> None:
        self.layout, design = layout, layout.design
        record = layout.records[np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))]
        if isinstance(variation, Scaled):
            self.owners, self.count = 1 * (variation.records[record] & variation.columns[design.indices]), 2
        else:
            category = np.append(variation.category, 0)[np.minimum(design.indices, len(variation.category))]
            self.owners = np.where(category > 0, variation.group[record] * variation.chances.shape[1] + category, 0)
            self.count = variation.chances.size
        self._sources = np.zeros((3, 0), int)

    def like_design(self, values: np.ndarray) -> sparse.csr_array:
        design = self.layout.design
        return sparse.csr_array((values, design.indices, design.indptr), design.shape)

    def shares(self, cells: list[slice]) -> Iterator[Share]:
        """Wᵀ Ω W, given where each group's Ω is. The products of multipliers come after those."""
        layout, design = self.layout, self.layout.design
        numbered, ones = self.like_design(np.arange(1.0, design.nnz + 1)), self.like_design(np.ones(design.nnz))
        found = [np.zeros((3, 0), int)]
        for shape, own in zip(layout.shapes, cells, strict=True):
            rows = slices([shape.records.shape[1]] * shape.seen, layout.record_slices[shape].start)
            for i, j in np.ndindex(shape.seen, shape.seen):
                left, right = (
                    row_kronecker(numbered[rows[i]], ones[rows[j]]),
                    row_kronecker(ones[rows[i]], numbered[rows[j]]),
                )
                found.append(
                    np.array([np.full(left.nnz, own.start + i * shape.seen + j), left.data - 1, right.data - 1], int)
                )
        cell, left, right = np.hstack(found)
        self._sources, source = np.unique([cell, self.owners[left], self.owners[right]], axis=1, return_inverse=True)
        weights = design.data[left] * design.data[right]
        yield Share(design.indices[left], design.indices[right], weights, cells[-1].stop + source.ravel())

    @property
    def products(self) -> int:
        return self._sources.shape[1]

    def multiply_precisions(self, precisions: Vector, multipliers: Vector) -> Call:
        cells, left, right = map(indices, self._sources)
        first = len(precisions) - self.products
        own = _Products(
            precisions=precisions, first=first, cells=cells, left=left, right=right, multipliers=multipliers
        )
        return Call.of(_multiply_precisions, own)

    def refresh(self, state: State, multipliers: Vector) -> Step:
        """Give the state a design of its own, and a step that follows a change of the multipliers."""
        state.design = Sparse.of(self.layout.design, strips=False)
        owners = Sparse.of(self.like_design(1.0 + self.owners), strips=False).values - 1
        entries = _Entries(
            state=state, base=state.design.values.copy(), owners=indices(owners), multipliers=multipliers
        )
        return Step(Call.of(_multiply_entries, entries), (multipliers,))


@kernel
def _multiply_precisions(p: _Products) -> None:
    for t in range(len(p.cells)):
        p.precisions[p.first + t] = p.precisions[p.cells[t]] * p.multipliers[p.left[t]] * p.multipliers[p.right[t]]


@kernel
def _multiply_entries(e: _Entries) -> None:
    for t in range(len(e.base)):
        e.state.design.values[t] = e.base[t] * e.multipliers[e.owners[t]]
    predict(e.state)
