"""The deviance of the records whose residual is a field, and draws for those of them that have no response.

Let Q be the field's inverse covariance matrix, and e its residuals with zeros in the missing cells m. Given the others,
those cells have the precision Q[m, m] = L Lᵀ and the mean -L⁻ᵀ w, where w = L⁻¹ (Q e)[m]. Integrating them out leaves
the deviance log|Q⁻¹| + log|Q[m, m]| + eᵀ Q e - wᵀ w, and log 2π for each response.
"""

import numpy as np

from pyglmm.compiled import Call, Indices, Struct, Vector, kernel, run
from pyglmm.compiled.random import normal
from pyglmm.compiled.special import LOG_2PI
from pyglmm.latent.effect_block import Bilinear, add_bilinear
from pyglmm.latent.fields import Coefficients, FieldLayout, set_coefficients
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State
from pyglmm.linalg.dense import dot
from pyglmm.linalg.equations import Analysis, Equations, prepare
from pyglmm.linalg.sparse import indices
from pyglmm.sampling.steps.base import Step


class _Field(Struct):
    state: State
    coefficients: Coefficients
    precisions: Vector  # the same coefficients
    inverse: Bilinear
    cells: Indices  # that have a response,
    records: Indices  # their records,
    responses: Vector  # and those responses
    residuals: Vector  # e
    product: Vector  # Q e


class _Missing(Struct):
    field: _Field
    equations: Equations
    cells: Indices
    imputed: Indices  # which of those have a record,
    records: Indices  # and those records


def residual_fields(state: State, layout: Layout) -> list[Step]:
    """These add to the deviance, and set the records' latent variables, of which no block takes care."""
    return [step for field in layout.fields if not field.component.located for step in _steps(state, layout, field)]


def _steps(state: State, layout: Layout, field: FieldLayout) -> list[Step]:
    cells, inverse, precisions = np.flatnonzero(field.observed >= 0), field.inverse(), np.zeros(field.sources)
    own = _Field(
        state=state,
        coefficients=field.coefficients(state.covariances, precisions),
        precisions=precisions,
        inverse=Bilinear.of([inverse]),
        cells=indices(cells),
        records=indices(field.observed[cells]),
        responses=layout.weigh(layout.model.responses.start)[field.observed[cells]],
        residuals=np.zeros(field.cells),
        product=np.zeros(field.cells),
    )
    steps = [Step(Call.of(_add_deviance, own))]
    if len(field.missing):
        analysis = Analysis([inverse.among(field.missing, field.cells)], field.missing_nodes(), "builtin")
        records = field.recorded[field.missing]
        missing = _Missing(
            field=own,
            equations=analysis.equations(precisions),
            cells=indices(field.missing),
            imputed=indices(np.flatnonzero(records >= 0)),
            records=indices(records[records >= 0]),
        )
        steps.append(Step(Call.of(_integrate_and_impute, missing)))
    return steps


@kernel
def _add_deviance(own: _Field) -> None:
    state, log_det = own.state, set_coefficients(own.coefficients)
    for i in range(len(own.cells)):
        state.latent[own.records[i]] = own.responses[i]
        own.residuals[own.cells[i]] = own.responses[i] - state.predictor[own.records[i]]
    own.product[:] = 0.0
    add_bilinear(own.inverse, own.precisions, own.residuals, own.product)
    state.deviance[0] += len(own.cells) * LOG_2PI + log_det + dot(own.residuals, own.product)


@kernel
def _integrate_and_impute(own: _Missing) -> None:
    state, solver, system = own.field.state, own.equations.solver, own.equations.solver.system
    for i in range(len(own.cells)):
        system.rhs[i] = -own.field.product[own.cells[i]]
    log_det = prepare(own.equations)
    run(solver.forward)
    state.deviance[0] += log_det - dot(system.white, system.white)
    if len(own.records):
        for i in range(len(system.white)):
            system.white[i] += normal(state.rng)
        run(solver.backward)
        for i in range(len(own.records)):
            state.latent[own.records[i]] = state.predictor[own.records[i]] + system.solution[own.imputed[i]]
