"""Records whose precision matrices Ω are given by the caller, such as Gaussian sites that stand for other families.

The caller also adds WᵀΩz to the equations' `shift`, and keeps its own log|Ω⁻¹| and zᵀΩz.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyglmm.compiled import Cube, Vector
from pyglmm.latent.layout import Layout
from pyglmm.latent.terms.base import BYTES_PER_ENTRY, PrecisionTerm, Unknowns
from pyglmm.latent.terms.blocks import cross_products
from pyglmm.limits import check_memory
from pyglmm.linalg.equations import Share
from pyglmm.model.model import slices

_BLAS_GAIN = 100  # a dense product is taken unless it has so many times the terms of the sparse one
_MOST_DENSE = 3e7  # cells of a dense design


class GivenPart(NamedTuple):
    """Some blocks of records of one size."""

    records: np.ndarray  # slots × blocks: their places in the layout
    by_block: bool = True  # whether each block has an Ω of its own


def stored_products(layout: Layout, parts: list[GivenPart]) -> float:
    """Count the products of two columns of the design that `GivenBlocks` stores for these records."""
    lengths = np.diff(layout.design.indptr).astype(float)
    return sum((lengths[part.records].sum(axis=0) ** 2).sum() for part in parts if part.by_block)


class GivenBlocks(PrecisionTerm):
    """The coefficients are the elements of each Ω, part by part."""

    cost = 0.0  # of `write`, in about nanoseconds

    def __init__(self, layout: Layout, parts: list[GivenPart], unknowns: Unknowns) -> None:
        self.layout, self.parts, self.unknowns = layout, parts, unknowns
        self._shapes = [(len(records), len(records), records.shape[1] if each else 1) for records, each in parts]
        self._places = slices([math.prod(shape) for shape in self._shapes])
        self.count = sum(map(math.prod, self._shapes))
        what = f"The {unknowns.order:,} equations of this model, with a precision for each of its records,"
        check_memory(BYTES_PER_ENTRY * stored_products(layout, parts) / 2, what, "Use fewer effects for each record.")

    def shares(self, first: int) -> Iterator[Share]:
        for (records, by_block), place in zip(self.parts, self._places, strict=True):
            design = self.unknowns.columns(self.layout.design[records.ravel()])
            yield from cross_products(design, len(records), first + place.start, by_block)

    def split(self, coefficients: Vector) -> list[Cube]:
        """View the coefficients as each part's slots × slots × blocks."""
        return [coefficients[place].reshape(shape) for place, shape in zip(self._places, self._shapes, strict=True)]

    def write(self, precisions: list[np.ndarray], coefficients: Vector) -> None:
        """Set the coefficients from each part's Ω, which is one matrix or else blocks × slots × slots."""
        for precision, out in zip(precisions, self.split(coefficients), strict=True):
            out.T[:] = precision

    def covariances(self, traces: Vector) -> dict[int, np.ndarray]:
        """From the slopes of log|C| by the coefficients, give W C⁻¹ Wᵀ of each block that has an Ω of its own."""
        halves = {k: half.T for k, half in enumerate(self.split(traces)) if self.parts[k].by_block}
        return {k: (half + half.mT) / 2 for k, half in halves.items()}


class DenseBlocks(GivenBlocks):
    """Given blocks for few unknowns or long rows, whose coefficients are the lower triangle of WᵀΩW itself."""

    def __init__(self, layout: Layout, parts: list[GivenPart], unknowns: Unknowns) -> None:
        self.parts, self.order, design = parts, unknowns.order, unknowns.columns(layout.design)
        self._designs = [design[records.T.ravel()].toarray().reshape(*records.T.shape, -1) for records, _ in parts]
        self._lower = np.tril_indices(self.order)
        self.count, self.cost = len(self._lower[0]), design.shape[0] * self.order * (4 + self.order / 10)

    @staticmethod
    def suits(layout: Layout, parts: list[GivenPart], order: int) -> bool:
        cells = layout.design.shape[0] * order
        return cells <= _MOST_DENSE and 0 < cells * order <= _BLAS_GAIN * stored_products(layout, parts)

    def shares(self, first: int) -> Iterator[Share]:
        yield Share(*self._lower, np.ones(self.count), first + np.arange(self.count))

    def write(self, precisions: list[np.ndarray], coefficients: Vector) -> None:
        matrix = np.zeros((self.order, self.order))
        for design, precision in zip(self._designs, precisions, strict=True):
            weighted = precision * design if design.shape[1] == 1 else precision @ design
            matrix += np.tensordot(design, weighted, ((0, 1), (0, 1)))
        coefficients[:] = matrix[self._lower]

    def covariances(self, traces: Vector) -> dict[int, np.ndarray]:
        inverse = np.zeros((self.order, self.order))
        inverse[self._lower] = traces / 2
        inverse += inverse.T
        designs = {k: design for k, design in enumerate(self._designs) if self.parts[k].by_block}
        return {k: np.einsum("bik,bjk->bij", np.tensordot(rows, inverse, 1), rows) for k, rows in designs.items()}
