"""The mixed model equations of some of the location effects given the rest and any latent variables. Chains share them.

The records enter only through cross-products that are taken here, once. With the precisions p laid out as
`Layout.precisions` says, the block's matrix is linear in p, and so is its right-hand side for given other effects.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.compiled import Indices, Struct, Vector, kernel
from pyglmm.latent.fields import FieldLayout
from pyglmm.latent.layout import Layout
from pyglmm.linalg.equations import Analysis, Share
from pyglmm.linalg.sparse import indices
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Component, slices


class Bilinear(Struct):
    """A list of terms weights × p[sources] × x[columns], each of which belongs to a row."""

    rows: Indices
    columns: Indices
    sources: Indices
    weights: Vector

    @classmethod
    def of(cls, shares: list[Share]) -> "Bilinear":
        rows, columns, sources, weights = (
            np.concatenate([np.zeros(0), *(getattr(share, name) for share in shares)])
            for name in ("rows", "columns", "sources", "weights")
        )
        order = np.lexsort((rows, columns))  # so that neighbours seldom add to the same place
        return cls(
            rows=indices(rows[order]),
            columns=indices(columns[order]),
            sources=indices(sources[order]),
            weights=weights[order],
        )


@kernel
def add_bilinear(terms: Bilinear, precisions: Vector, x: Vector, out: Vector) -> None:
    for t in range(len(terms.weights)):
        out[terms.rows[t]] += terms.weights[t] * precisions[terms.sources[t]] * x[terms.columns[t]]


class DataTerms(NamedTuple):
    """A block's right-hand side is the sum of the first three."""

    responses: Bilinear  # from the Gaussian responses and the offset, with x = 1
    latents: Bilinear  # with x the latent variables
    others: Bilinear  # with x = θ
    squares: Vector  # the weight of each precision in the responses' sum of squares


class EffectBlock:
    """Its unknowns are the fixed effects and those of `components`."""

    def __init__(self, layout: Layout, components: list[Component], solver: str, worth: float = math.inf) -> None:
        model, order = layout.model, layout.design.shape[1]
        self.layout, self.components = layout, components
        own = [slice(len(layout.centre)), *(model.effect_slices[c] for c in components)]
        self.unknowns = np.concatenate([np.arange(order)[part] for part in own])
        self.sources = slices([shape.seen**2 for shape in layout.shapes], model.zero_cell + 1)
        self.whole, self.prior_shift = layout.gaussian and len(self.unknowns) == order, layout.prior_shift
        self.fields: dict[FieldLayout, slice] = {}
        shares = [share.among(self.unknowns, order) for share in layout.prior_shares(components)]
        inside = layout.design[:, self.unknowns]
        shares += self._products(inside, inside)
        nodes, fixed = layout.nodes[self.unknowns], len(layout.centre)
        if fixed <= 2 * max((c.size for c in components), default=0):  # as nodes of their own, each would pad a tile
            nodes[:fixed] = 0
        self.analysis = Analysis(shares, np.unique(nodes, return_inverse=True)[1], solver, worth)

    def _products(self, left: sparse.csr_array, right: sparse.csr_array) -> list[Share]:
        """leftᵀ Ω right, where both have a row for each record."""
        layout = self.layout
        return [
            share
            for shape, source in zip(layout.shapes, self.sources, strict=True)
            for share in layout.cross_products(shape, source.start, left, right)
        ]

    @cached_property
    def data_terms(self) -> DataTerms:
        layout, responses, order = self.layout, self.layout.model.responses, self.layout.design.shape[1]
        inside, active = layout.design[:, self.unknowns], layout.arrange(responses.kind < Kind.OBSERVED)
        known = sparse.csr_array((layout.weigh(responses.start) * (1 - active) - layout.offset)[:, None])
        outside = layout.design @ sparse.diags_array(np.isin(np.arange(order), self.unknowns) - 1.0)
        squares = Bilinear.of(self._products(known, known))
        return DataTerms(
            Bilinear.of(self._products(inside, known)),
            Bilinear.of([] if layout.gaussian else self._products(inside, sparse.diags_array(active, format="csr"))),
            Bilinear.of(self._products(inside, outside) if len(self.unknowns) < order else []),
            np.bincount(squares.sources, squares.weights, self.sources[-1].stop).astype(float),
        )
