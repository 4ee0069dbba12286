"""What fields add to the mixed model equations.

A field's values are e = z - Wθ, with an inverse covariance matrix Q. For a random term z is 0, and W picks its effects.
For a residual, z and W are the responses and the design of its plots. A plot with no response has z = 0, and an unknown
of its own after those of θ. Either way the field adds WᵀQW to C, WᵀQz to b, and zᵀQz to the sum of squares.
"""

from dataclasses import replace

from scipy import sparse

from pyglmm.compiled import Call, Struct, Vector, kernel
from pyglmm.latent.field_rows import field_designs
from pyglmm.latent.fields import Coefficients, FieldLayout, set_coefficients
from pyglmm.latent.layout import Layout
from pyglmm.linalg.dense import dot
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import Sparse, add_product
from pyglmm.model.model import slices


class FieldTerms(Struct):
    """One field at one value of φ."""

    coefficients: Coefficients
    precisions: Vector  # the same coefficients, among those that C is assembled from
    shifts: Sparse  # from those to WᵀQz,
    weights: Vector  # and to zᵀQz
    rhs: Vector  # b
    totals: Vector  # to which it adds the log determinant of Q⁻¹, and zᵀQz


@kernel
def _add_field(own: FieldTerms) -> None:
    own.totals[0] += set_coefficients(own.coefficients)
    own.totals[1] += dot(own.weights, own.precisions)
    add_product(own.shifts, own.precisions, own.rhs)


def _sources(layout: Layout, first: int) -> list[slice]:
    return slices([field.sources for field in layout.fields], first)


def field_shares(layout: Layout, first: int) -> list[Share]:
    """WᵀQW for each field. Their coefficients are among the precisions, from the place `first` on."""
    shares = map(FieldLayout.cross_products, layout.fields, field_designs(layout))
    return [
        replace(own, sources=own.sources + at.start) for own, at in zip(shares, _sources(layout, first), strict=True)
    ]


def bind_fields(
    layout: Layout, observed: Vector, covariances: Vector, precisions: Vector, rhs: Vector, totals: Vector
) -> list[Call]:
    """Make the calls that set the fields' `precisions`, and add to `rhs` and `totals`. `observed` is z."""
    calls = []
    for field, design, at in zip(layout.fields, field_designs(layout), _sources(layout, 0), strict=True):
        inverse, z = field.inverse(), field.pick(len(observed)) @ observed
        by_source = sparse.csr_array(
            (z[inverse.columns], (inverse.rows, inverse.sources)), (field.cells, field.sources)
        )
        terms = FieldTerms(
            coefficients=field.coefficients(covariances, precisions[at]),
            precisions=precisions[at],
            shifts=Sparse.of(design.T @ by_source),
            weights=z @ by_source,
            rhs=rhs,
            totals=totals,
        )
        calls.append(Call.of(_add_field, terms))
    return calls
