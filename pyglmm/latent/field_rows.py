"""A Gaussian model with fields, written as rows e = z - Wθ. Chains share them.

There is a row for each record, for each plot of each field, and for each of the prior of β. The e are normal, with a
precision matrix Ω that is linear in the precisions.
"""

import numpy as np
from scipy import sparse

from pyglmm.latent.layout import Layout
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import indicators
from pyglmm.model.model import Component, slices


def equation_nodes(layout: Layout) -> np.ndarray:
    """Those of θ, and then of the missing plots."""
    nodes = layout.nodes
    for field in layout.fields:
        nodes = np.append(nodes, nodes.max() + 1 + field.missing_nodes())
    return nodes


def field_designs(layout: Layout) -> list[sparse.csr_array]:
    """Each field's W."""
    records, known = layout.design.shape
    extra, designs = slices([len(field.missing) for field in layout.fields], known), []
    for field, own in zip(layout.fields, extra, strict=True):
        unknown, design = np.full(field.cells, -1), field.pick(records) @ layout.design
        if field.component.located:
            unknown[:] = np.arange(field.cells) + layout.model.effect_slices[field.component].start
        unknown[field.missing] = np.arange(own.start, own.stop)
        design.resize((field.cells, extra[-1].stop))
        designs.append(design + indicators(unknown, extra[-1].stop))
    return designs


class Rows:
    """z, W and Ω.

    The unknowns are θ, the plots of residual fields that have no response, and an idle standard normal. That one is in
    every block, so that a site with no effects of its own still has equations.
    """

    def __init__(self, layout: Layout) -> None:
        model, records = layout.model, len(layout.records)
        nodes = equation_nodes(layout)
        self.layout, self.nodes = layout, np.append(nodes, nodes.max() + 1)
        sizes = [shape.seen**2 for shape in layout.shapes] + [field.sources for field in layout.fields]
        sources = slices(sizes, model.zero_cell + 1)
        self.sources, self.count = sources[: len(layout.shapes)], sources[-1].stop
        self.field_sources = dict(zip(layout.fields, sources[len(layout.shapes) :], strict=True))
        missing = slices([len(field.missing) for field in layout.fields], layout.design.shape[1])
        self.missing = dict(zip(layout.fields, missing, strict=True))

        z = layout.weigh(model.responses.start) - layout.offset
        prior_mean = np.append(model.fixed.root @ (model.fixed.mean - layout.centre), 0)
        self.known = np.concatenate([z, prior_mean, *(field.pick(records) @ z for field in layout.fields)])
        idle = sparse.eye_array(1, len(self.nodes), k=len(nodes))
        designs = [
            sparse.csr_array(own, copy=True) for own in (layout.design, layout.fixed_root, idle, *field_designs(layout))
        ]
        for design in designs:
            design.resize((design.shape[0], len(self.nodes)))
        self.design = sparse.vstack(designs, format="csr")

        _, prior, _, *cells = slices([design.shape[0] for design in designs])
        identity = sparse.eye_array(records, format="csr")
        shares = [Share.of(sparse.eye_array(len(prior_mean)), model.zero_cell, prior.start, prior.start)]
        for shape, at in zip(layout.shapes, self.sources, strict=True):
            shares += layout.cross_products(shape, at.start, identity, identity)
        for (field, at), first in zip(self.field_sources.items(), cells, strict=True):
            own = field.inverse()
            shares.append(Share(own.rows + first.start, own.columns + first.start, own.weights, own.sources + at.start))
        self.precision = Share.joined(shares)

    def terms_with(self, unknowns: np.ndarray) -> np.ndarray:
        """Mark the terms of Ω that multiply a row which has one of these unknowns."""
        touched = np.diff(self.design[:, unknowns].indptr) > 0
        return touched[self.precision.rows] | touched[self.precision.columns]

    def sources_of(self, components: list[Component]) -> np.ndarray:
        """Mark the precisions of Ω that depend on these components."""
        layout, marked = self.layout, np.zeros(self.count, bool)
        cells = np.r_[tuple(layout.model.matrix_slices[c] for c in components)]
        for shape, at in zip(layout.shapes, self.sources, strict=True):
            marked[at] = np.isin(shape.cells, cells).any()
        for field, at in self.field_sources.items():
            marked[at] = field.component in components
        return marked
