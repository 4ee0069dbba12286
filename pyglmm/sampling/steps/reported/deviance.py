"""The deviance, conditional on the random effects and on the other latent variables of a block."""

from pyglmm.compiled import Call, Struct, kernel, run, scratch
from pyglmm.compiled.special import LOG_2PI
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import State, centre, condition, evaluate, set_bounds
from pyglmm.linalg.dense import dot, total
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.reported.residual_fields import residual_fields


class _Deviance(Struct):
    state: State
    constant: float


def deviance(state: State, layout: Layout) -> list[Step]:
    constant = 2 * sum(response.data.omitted for response in layout.model.responses.each)
    constant -= 2 * layout.log_jacobians.sum()
    steps = [Step(Call.of(_of_observed, _Deviance(state=state, constant=constant))), *residual_fields(state, layout)]
    if any(group.active for group in state.groups):
        steps.append(Step(Call.of(_add_outcomes, state)))
    if (paths := layout.model.paths) and paths.loops and not layout.model.has_latent_causes:

        def add_jacobian() -> None:  # with latent causes it is part of each block's density already
            state.deviance[0] -= 2 * paths.log_jacobian(state.scalars)

        steps.append(Step(Call.of_python(add_jacobian)))
    return steps


@kernel
def _of_observed(step: _Deviance) -> None:
    """Set the deviance to that of the Gaussian records.

    Slots between bounds are integrated out here, and `_add_outcomes` then conditions them on the Gaussian records.
    """
    value = step.constant
    for group in step.state.groups:
        count = group.observed - group.active
        if count > 0:
            log_det = condition(group, group.intervals, group.active, scratch((count, count)))
            value += group.latent.shape[1] * (count * LOG_2PI - log_det)
            for j in range(count):
                value += dot(group.standard[j], group.standard[j])
    step.state.deviance[0] = value


@kernel
def _add_outcomes(state: State) -> None:
    for group in state.groups:
        for outcome in group.outcomes:
            set_bounds(outcome)
            if outcome.slot < group.intervals:
                centre(group, outcome)
                run(outcome.density)
            else:
                evaluate(group, outcome)
            state.deviance[0] -= 2 * total(outcome.data.log_density)
