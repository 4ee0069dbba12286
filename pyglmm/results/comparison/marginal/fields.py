"""What a model's fields add to the equations of the effects that are integrated out.

The terms are those of `sampling/targets/fields.py`, but z changes with the effects that are given.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyglmm.latent.effect_block import Bilinear, add_bilinear
from pyglmm.latent.field_rows import equation_nodes, field_designs
from pyglmm.latent.fields import set_coefficients
from pyglmm.latent.layout import Layout
from pyglmm.linalg.equations import Share
from pyglmm.model.model import slices


class Fields:
    """The missing plots of residual fields are integrated out too, after the `unknowns` of θ."""

    def __init__(self, layout: Layout, unknowns: np.ndarray) -> None:
        nodes, self.layout = equation_nodes(layout), layout
        kept = np.append(unknowns, np.arange(layout.design.shape[1], len(nodes)))
        self.nodes, self.missing = nodes[kept], len(kept) - len(unknowns)
        self.responses = sum(np.count_nonzero(field.observed >= 0) for field in layout.fields)
        self._designs = [design[:, kept] for design in field_designs(layout)]
        self._sources = slices([field.sources for field in layout.fields])
        self._observed, self._covariances = layout.weigh(layout.model.responses.start), np.zeros(layout.model.zero_cell)
        self._inverses = [Bilinear.of([field.inverse()]) for field in layout.fields]
        self.precisions = np.zeros(sum(field.sources for field in layout.fields))
        self._coefficients = [
            field.coefficients(self._covariances, self.precisions[own])
            for field, own in zip(layout.fields, self._sources, strict=True)
        ]
        self.cost = sum(50_000 + 3 * len(inverse.weights) for inverse in self._inverses)

    def shares(self, unit: int) -> list[Share]:
        """The precision at `unit` multiplies an identity for the missing plots, and the fields' own follow it."""
        first = len(self.nodes) - self.missing
        shares = [Share.of(sparse.eye_array(self.missing), unit, first, first)] if self.missing else []
        for field, design, own in zip(self.layout.fields, self._designs, self._sources, strict=True):
            share = field.cross_products(design)
            shares.append(replace(share, sources=share.sources + unit + 1 + own.start))
        return shares

    def at(self, values: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Set `precisions` for a draw. Give the sums of WᵀQz, of zᵀQz and of log|Q⁻¹|."""
        self._covariances[:] = values[self.layout.covariances][: len(self._covariances)]
        rhs, squares, log_det = np.zeros(len(self.nodes)), 0.0, sum(map(set_coefficients, self._coefficients))
        for field, design, inverse, own in zip(
            self.layout.fields, self._designs, self._inverses, self._sources, strict=True
        ):
            z = np.where(field.observed >= 0, self._observed[field.observed] - offset[field.observed], 0)
            product = np.zeros(field.cells)
            add_bilinear(inverse, self.precisions[own], z, product)
            rhs, squares = rhs + product @ design, squares + float(z @ product)
        return rhs, squares, log_det
