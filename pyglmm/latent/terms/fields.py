"""Effects or residuals with covariance Σ ⊗ K, where the correlation matrix K is a field with parameters of its own.

K⁻¹ is linear in the field's coefficients, so each coefficient of the term is one of those times an element of Σ⁻¹.
"""

import numpy as np
from scipy import sparse

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, run, scratch
from pyglmm.latent.fields import FieldCells
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.latent.terms.base import Unknowns
from pyglmm.latent.terms.kronecker import SharedCovariance
from pyglmm.latent.terms.rows import SparseRows
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.linalg.equations import Share
from pyglmm.linalg.sparse import indicators

_DIFFERENCE = 1e-5  # as a share of a parameter, all of which are positive


class _Product(Struct):
    """Σ⁻¹ ⊗ K⁻¹, from its two factors."""

    size: int  # of Σ
    precision: Vector  # Σ⁻¹
    parameters: Vector
    set_field: Call  # from the parameters to the next two
    field_coefficients: Vector
    field_log_det: Vector
    invert: Call  # sets Σ⁻¹, and its part of `log_det`
    log_det: Vector
    coefficients: Matrix  # out: elements of Σ⁻¹ × the field's coefficients


@kernel
def _multiply(product: _Product) -> None:
    run(product.invert)
    run(product.set_field)
    product.log_det[0] += product.size * product.field_log_det[0]
    product.coefficients[:] = 0.0
    for element in range(len(product.precision)):
        add_scaled(product.precision[element], product.field_coefficients, product.coefficients[element])


class _Slopes(Struct):
    product: _Product  # with parameters that may be overwritten
    parameters: Vector
    by_coefficients: Matrix
    by_precision: Vector  # out
    by_parameters: Vector  # added to


@kernel
def _pull_back(slopes: _Slopes) -> None:
    """A field's coefficients are cheap beside a factorisation, so their slopes are taken by differences."""
    product, by_field = slopes.product, scratch(slopes.product.field_coefficients.shape)
    copy(slopes.parameters, product.parameters)
    _multiply(product)
    by_field[:] = 0.0
    for element in range(len(product.precision)):
        slopes.by_precision[element] = dot(slopes.by_coefficients[element], product.field_coefficients)
        add_scaled(product.precision[element], slopes.by_coefficients[element], by_field)
    for j in range(len(slopes.parameters)):
        for change in (_DIFFERENCE * slopes.parameters[j], -_DIFFERENCE * slopes.parameters[j]):
            product.parameters[j] = slopes.parameters[j] + change
            run(product.set_field)
            value = dot(by_field, product.field_coefficients) - product.size * product.field_log_det[0] / 2
            slopes.by_parameters[j] += value / (2 * change)
        product.parameters[j] = slopes.parameters[j]


class FieldTerm(SparseRows):
    """The term has a row for each cell. The hidden cells are further unknowns, from the place `first_hidden` on."""

    def __init__(self, layout: Layout, cells: FieldCells, unknowns: Unknowns, first_hidden: int) -> None:
        component, (records, effects) = cells.component, layout.design.shape
        assert component.field is not None
        self.inverse, self.covariance = component.field.inverse(layout.variant), SharedCovariance.of(layout, component)
        self.places = layout.model.parameter_cells(component)
        self.count = component.size**2 * self.inverse.count

        share, (i, j) = self.inverse.share, np.indices(self.covariance.cells.shape).reshape(2, -1, 1)
        rows, columns = i * component.levels + share.rows, j * component.levels + share.columns
        sources = (i * component.size + j) * self.inverse.count + share.sources
        hidden = np.full(len(cells.observed), -1)
        hidden[cells.hidden] = first_hidden + np.arange(len(cells.hidden))
        observed = indicators(cells.observed, records)
        super().__init__(
            Share(rows.ravel(), columns.ravel(), np.tile(share.weights, len(i)), sources.ravel()),
            known=observed @ layout.weigh(layout.model.responses.start),
            records=observed,
            design=sparse.csr_array(observed @ layout.design - indicators(cells.effects, effects)),
            extra=-indicators(hidden, unknowns.order),
            unknowns=unknowns,
        )

    def _product(self, state: State, parameters: Vector, coefficients: Vector, log_det: Vector) -> _Product:
        precision = np.zeros(self.covariance.cells.size)
        field_coefficients, field_log_det = np.zeros(self.inverse.count), np.zeros(1)
        return _Product(
            size=len(self.covariance.cells),
            precision=precision,
            parameters=parameters,
            set_field=self.inverse.bind(parameters, field_coefficients, field_log_det),
            field_coefficients=field_coefficients,
            field_log_det=field_log_det,
            invert=self.covariance.bind_inverse(state, precision, log_det),
            log_det=log_det,
            coefficients=coefficients.reshape(len(precision), -1),
        )

    def bind_coefficients(self, state: State, coefficients: Vector, log_det: Vector) -> list[Call]:
        return [Call.of(_multiply, self._product(state, state.covariances[self.places], coefficients, log_det))]

    def bind_gradient(
        self, state: State, coefficients: Vector, by_coefficients: Vector, by_covariances: Vector
    ) -> list[Call]:
        parameters = state.covariances[self.places]
        product = self._product(state, parameters.copy(), np.zeros(self.count), np.zeros(1))
        slopes = _Slopes(
            product=product,
            parameters=parameters,
            by_coefficients=by_coefficients.reshape(product.coefficients.shape),
            by_precision=np.zeros_like(product.precision),
            by_parameters=by_covariances[self.places],
        )
        to_matrix = self.covariance.bind_gradient(product.precision, slopes.by_precision, by_covariances)
        return [Call.of(_pull_back, slopes), to_matrix]
