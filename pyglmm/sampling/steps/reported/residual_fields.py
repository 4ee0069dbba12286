"""The deviance of the Gaussian records whose residual is a field, and draws for those with no response."""

import numpy as np

from pyglmm.compiled import Call, Indices, Struct, Vector, kernel
from pyglmm.compiled.special import LOG_2PI
from pyglmm.latent.factorisation import Factorisation, draw_effects, factorise, read_data
from pyglmm.latent.layout import Layout
from pyglmm.latent.residual_fields import ResidualFields
from pyglmm.latent.state import State
from pyglmm.linalg.sparse import indices
from pyglmm.sampling.steps.base import Step


class _FieldDeviance(Struct):
    joint: Factorisation  # of the responses, and of any residuals that other records carry in θ
    carried: list[Factorisation]  # of those residuals alone, since the deviance is conditional on them
    observed: Indices  # records
    responses: Vector
    missing: Indices  # records
    hidden: Indices  # their residuals' places among the unknowns


def residual_fields(state: State, layout: Layout) -> list[Step]:
    """Make the step that adds to the deviance, and sets the latent variables of which no residual block takes care."""
    return [Step(Call.of(_add_deviance, _bind(state, fields))) for fields in ResidualFields.of(layout)]


def _bind(state: State, fields: ResidualFields) -> _FieldDeviance:
    layout, carried = fields.layout, []
    if any((cells.effects >= 0).any() for cells in fields.cells):
        carried = [ResidualFields(layout, [cells.unobserved() for cells in fields.cells]).gaussian.factorisation(state)]
    observed = np.concatenate([cells.observed[cells.observed >= 0] for cells in fields.cells])
    records = np.concatenate([cells.missing[cells.hidden] for cells in fields.cells])  # of each unknown
    return _FieldDeviance(
        joint=fields.gaussian.factorisation(state),
        carried=carried,
        observed=indices(observed),
        responses=layout.weigh(layout.model.responses.start)[observed],
        missing=indices(records[records >= 0]),
        hidden=indices(np.flatnonzero(records >= 0)),
    )


@kernel
def _add_deviance(step: _FieldDeviance) -> None:
    state = step.joint.state
    read_data(step.joint)
    state.deviance[0] += len(step.observed) * LOG_2PI - 2 * factorise(step.joint)
    for carried in step.carried:
        read_data(carried)
        state.deviance[0] += 2 * factorise(carried)
    for i in range(len(step.observed)):
        state.latent[step.observed[i]] = step.responses[i]
    if len(step.missing):
        draw_effects(step.joint, True)
        residuals = step.joint.equations.solver.system.solution
        for i in range(len(step.missing)):
            state.latent[step.missing[i]] = state.predictor[step.missing[i]] + residuals[step.hidden[i]]
