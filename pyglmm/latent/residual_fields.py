"""The likelihood of the Gaussian records whose residual is a field, given all the effects.

The cells of such a field that have no record, or no response, are integrated out. They are the only unknowns here.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Indices, Struct, Vector, kernel, run
from pyglmm.latent.factorisation import Factorisation
from pyglmm.latent.fields import FieldCells
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.latent.terms.fields import FieldTerm
from pyglmm.latent.terms.rows import RowData, set_rows
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product, indices


class _FieldRows(Struct):
    data: RowData
    coefficients: Vector
    precision: Sparse  # Ω, with one entry for each pair of cells
    places: Indices  # among its entries, of each of those in `data`
    design: Sparse  # from the unknowns to what they take from z
    has_hidden: int
    residuals: Vector  # e
    weighted: Vector  # Ω e
    to_records: Sparse


class FieldScore(Struct):
    """`factorise(score.here)` must follow any change of the matrices, before the kernels of this module are used."""

    here: Factorisation
    fields: list[_FieldRows]


class ResidualFields:
    """Chains share this object."""

    def __init__(self, layout: Layout, fields: list[FieldCells]) -> None:
        self.layout, self.cells = layout, fields

    @classmethod
    def of(cls, layout: Layout) -> "list[ResidualFields]":
        """Give one for all of a model's residual fields, or none if it has none."""
        fields = [cells for cells in layout.fields if not cells.component.located]
        return [cls(layout, fields)] if fields else []

    @cached_property
    def gaussian(self) -> LatentGaussian:
        nothing, moved = np.zeros(self.layout.design.shape[1], bool), [cells.component for cells in self.cells]
        return LatentGaussian(self.layout, "builtin", free=nothing, moved=moved, fields=self.cells)

    def score(self, state: State) -> FieldScore:
        here = self.gaussian.factorisation(state)
        fields = [self._rows(here, term) for term in self.gaussian.fields]
        here.set_coefficients = [*here.set_coefficients, *(Call.of(_set_precision, field) for field in fields)]
        return FieldScore(here=here, fields=fields)

    def _rows(self, here: Factorisation, term: FieldTerm) -> _FieldRows:
        weights, squares = np.zeros(len(term.shift_rows)), np.zeros(term.count)
        pairs, pair = np.unique([term.precision.rows, term.precision.columns], axis=1, return_inverse=True)
        precision = Sparse.of_triplets(
            indices(pairs[0]), indices(pairs[1]), np.arange(pairs.shape[1], dtype=float), strips=False
        )
        return _FieldRows(
            data=term.data(here.state, weights, squares),
            coefficients=self.gaussian.coefficients(here, term),
            precision=precision,
            places=indices(np.argsort(precision.values)[pair.ravel()]),
            design=Sparse.of(term.design),
            has_hidden=term.design.nnz > 0,
            residuals=np.zeros(len(term.known)),
            weighted=np.zeros(len(term.known)),
            to_records=Sparse.of(sparse.csr_array(term.records.T)),
        )


@kernel
def _set_precision(field: _FieldRows) -> None:
    entries = field.data.precision
    field.precision.values[:] = 0.0
    for t in range(len(field.places)):
        field.precision.values[field.places[t]] += entries.weights[t] * field.coefficients[entries.sources[t]]


@kernel
def _weigh_residuals(field: _FieldRows) -> None:
    field.weighted[:] = 0.0
    add_product(field.precision, field.residuals, field.weighted)


@kernel
def add_field_slopes(score: FieldScore, slopes: Vector) -> float:
    """Return the log likelihood at the state's offset and effects, and add its slope by each record's predictor."""
    solver, value = score.here.equations.solver, -0.5 * score.here.log_det
    solver.system.rhs[:] = 0.0
    for field in score.fields:
        set_rows(field.data)
        copy(field.data.z, field.residuals)
        _weigh_residuals(field)
        add_transposed_product(field.design, field.weighted, solver.system.rhs)
    run(solver.forward)
    run(solver.backward)  # which gives the means of the hidden cells
    for field in score.fields:
        if field.has_hidden:
            field.weighted[:] = 0.0
            add_product(field.design, solver.system.solution, field.weighted)
            add_scaled(-1.0, field.weighted, field.residuals)
            _weigh_residuals(field)
        value -= 0.5 * dot(field.residuals, field.weighted)
        add_product(field.to_records, field.weighted, slopes)
    return value


@kernel
def add_field_curvatures(score: FieldScore, curvatures: Vector) -> None:
    """Add each record's precision given all the other cells of its field. It is the diagonal of Ω."""
    for field in score.fields:
        omega = field.precision
        for t in range(len(omega.values)):
            if omega.rows[t] == omega.columns[t]:
                field.weighted[omega.rows[t]] = omega.values[t]
        add_product(field.to_records, field.weighted, curvatures)
