"""The likelihood of the Gaussian records whose residual is a field, given all the effects.

The cells of such a field that have no record, or no response, are integrated out. They are the only unknowns here.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.compiled import Struct, Vector, kernel, run
from pyglmm.latent.factorisation import Factorisation, read_data, solve
from pyglmm.latent.fields import FieldCells
from pyglmm.latent.gaussian import LatentGaussian
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.latent.terms.fields import FieldTerm
from pyglmm.latent.terms.rows import RowData, set_rows
from pyglmm.linalg.dense import copy
from pyglmm.linalg.sparse import Sparse, add_product


class _FieldRows(Struct):
    data: RowData
    coefficients: Vector
    design: Sparse  # from the unknowns to what they take from z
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
        return FieldScore(here=here, fields=[self._rows(here, term) for term in self.gaussian.fields])

    def _rows(self, here: Factorisation, term: FieldTerm) -> _FieldRows:
        weights, squares = np.zeros(len(term.shift_rows)), np.zeros(term.count)
        return _FieldRows(
            data=term.data(here.state, weights, squares),
            coefficients=self.gaussian.coefficients(here, term),
            design=Sparse.of(-term.design),
            residuals=np.zeros(len(term.known)),
            weighted=np.zeros(len(term.known)),
            to_records=Sparse.of(sparse.csr_array(term.records.T)),
        )


@kernel
def add_field_slopes(score: FieldScore, slopes: Vector) -> float:
    """Return the log likelihood at the state's offset and effects, and add its slope by each record's predictor."""
    solver = score.here.equations.solver
    read_data(score.here)
    value = solve(score.here)
    run(solver.backward)
    for field in score.fields:
        omega = field.data.precision
        set_rows(field.data)
        copy(field.data.z, field.residuals)
        add_product(field.design, solver.system.solution, field.residuals)
        field.weighted[:] = 0.0
        for t in range(len(omega.weights)):
            weight = omega.weights[t] * field.coefficients[omega.sources[t]]
            field.weighted[omega.rows[t]] += weight * field.residuals[omega.columns[t]]
        add_product(field.to_records, field.weighted, slopes)
    return value


@kernel
def add_field_curvatures(score: FieldScore, curvatures: Vector) -> None:
    """Add each record's precision given all the other cells of its field. It is the diagonal of Ω."""
    for field in score.fields:
        omega = field.data.precision
        field.weighted[:] = 0.0
        for t in range(len(omega.weights)):
            if omega.rows[t] == omega.columns[t]:
                field.weighted[omega.rows[t]] += omega.weights[t] * field.coefficients[omega.sources[t]]
        add_product(field.to_records, field.weighted, curvatures)
