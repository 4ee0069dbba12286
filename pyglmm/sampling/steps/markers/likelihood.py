"""The true log likelihood of a marker term's genomic values, for the models in which `Records` only approximate it.

It has three parts: the normal density of the residuals in blocks, the families' densities for the records that have no
residual, and the density of the Gaussian records whose residual is a field.

The curvature of the last two parts is stood in for by one more pattern for each trait. Burn-in learns the pattern. Each
iteration scales it by the curvature at the genomic values' means over burn-in, so that it follows the dispersions and
variances, and does not depend on the markers' present effects.
"""

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, finite, kernel, run, scratch, view
from pyglmm.latent.factorisation import factorise
from pyglmm.latent.residual_fields import FieldScore, add_field_curvatures, add_field_slopes
from pyglmm.latent.state import Group, Outcome, State, find_residuals, set_bounds
from pyglmm.linalg.codes import weighted_squares
from pyglmm.linalg.dense import add_scaled, copy, dot, multiply, total
from pyglmm.linalg.sparse import Sparse, add_product, add_transposed_product, indices
from pyglmm.sampling.steps.markers.design import MarkerDesign
from pyglmm.sampling.steps.markers.records import Records, residual_precision

_DIFFERENCE = 1e-4  # of a predictor, in units of its trait's spread, over which a curvature is taken
_RENEW_EVERY = 32  # iterations of burn-in, after which the markers' sums of squares follow the patterns


class _ReachedGroup(Struct):
    group: Group
    noisy: Indices  # for each slot, whether it has a residual
    differences: Vector  # for each slot
    outcomes: list[Outcome]  # those that have a slot with no residual


class _TrueLikelihood(Struct):
    state: State
    records: Records
    values: Matrix  # the chain's genomic values
    incidence: Sparse  # from genomic values that are laid out as `records.point` is
    squared_incidence: Sparse
    groups: list[_ReachedGroup]
    factor_fields: list[Call]
    score_fields: list[Call]
    field_value: Vector  # one number
    rest_of_offset: Vector  # without this term
    rest_of_predictor: Vector
    by_record: Vector  # work: slopes or curvatures
    field_curvatures: Vector
    # What burn-in learns
    age: Vector  # one number: how many times it has done so
    mean_values: Matrix
    mean_curvatures: Matrix
    mean_totals: Vector  # for each trait, of the curvature at `mean_values`


class _BoundField(Struct):
    score: FieldScore
    slopes: Vector
    curvatures: Vector
    value: Vector


def bind_likelihood(state: State, design: MarkerDesign, records: Records) -> tuple[list[Call], tuple[np.ndarray, ...]]:
    """Give the two calls of `MarkerMixture.likelihood`, and the arrays that hold what burn-in taught them."""
    layout, size = design.layout, len(design.term.traits)
    by_record, field_curvatures, field_value = np.zeros(len(state.latent)), np.zeros(len(state.latent)), np.zeros(1)
    fields = [
        _BoundField(score=field.score(state), slopes=by_record, curvatures=field_curvatures, value=field_value)
        for field in design.fields
    ]
    likelihood = _TrueLikelihood(
        state=state,
        records=records,
        values=state.values[design.places.values].reshape(size, -1),
        incidence=Sparse.of(design.recorded_incidence),
        squared_incidence=Sparse.of(design.recorded_incidence.power(2)),
        groups=[_reached_group(state, design, index) for index in design.reached],
        factor_fields=[Call.of(_factor_field, field) for field in fields],
        score_fields=[Call.of(_score_field, field) for field in fields],
        field_value=field_value,
        rest_of_offset=np.zeros(len(layout.records)),
        rest_of_predictor=np.zeros(len(layout.records)),
        by_record=by_record,
        field_curvatures=field_curvatures,
        age=np.zeros(1),
        mean_values=np.zeros_like(records.point),
        mean_curvatures=np.zeros_like(records.point),
        mean_totals=np.zeros(size),
    )
    learnt = likelihood.age, likelihood.mean_values, likelihood.mean_curvatures, likelihood.mean_totals
    memory = *learnt, records.learnt_patterns, records.squares[len(design.squares) :]
    return [Call.of(_prepare, likelihood), Call.of(_score, likelihood)], memory


def _reached_group(state: State, design: MarkerDesign, index: int) -> _ReachedGroup:
    group, shape = state.groups[index], design.layout.shapes[index]
    return _ReachedGroup(
        group=group,
        noisy=indices(shape.noisy[: shape.seen]),
        differences=_DIFFERENCE * design.layout.model.responses.weighted_scale[shape.records[:, 0]],
        outcomes=[o for o in group.outcomes if not shape.noisy[o.slot : o.slot + len(o.data.latent)].all()],
    )


@kernel
def _factor_field(field: _BoundField) -> None:
    factorise(field.score.here)
    field.curvatures[:] = 0.0
    add_field_curvatures(field.score, field.curvatures)


@kernel
def _score_field(field: _BoundField) -> None:
    field.value[0] = add_field_slopes(field.score, field.slopes)


@kernel
def _prepare(s: _TrueLikelihood) -> None:
    """Take in the chain's state, and add the learnt patterns to W. The records' point becomes the present values."""
    records, state = s.records, s.state
    for t in range(len(s.values)):
        for i in range(records.recorded):
            records.point[t, i] = s.values[t, records.order[i]]
    _spread(s, records.point)
    for r in range(len(s.by_record)):
        s.rest_of_offset[r] = state.offset[r] - s.by_record[r]
        s.rest_of_predictor[r] = state.predictor[r] - s.by_record[r]
    for reached in s.groups:
        for outcome in reached.outcomes:
            set_bounds(outcome)
    for call in s.factor_fields:
        run(call)
    rate = 2 / (s.age[0] + 2) if state.tuning or not s.age[0] else 0.0
    if rate and len(records.learnt_patterns):
        _learn(s, rate)
    if len(records.learnt_patterns):
        _find_curvatures(s, s.mean_values)
    for t in range(len(records.learnt_patterns)):
        curvature = 0.0
        for i in range(records.recorded):
            curvature += max(records.residuals[t, i], 0.0)
        s.mean_totals[t] += rate * (curvature - s.mean_totals[t])
        factor = curvature / s.mean_totals[t] if s.mean_totals[t] > 0 else 0.0
        records.precisions[len(records.precisions) - len(s.values) + t, t, t] = factor
        add_scaled(factor, records.learnt_patterns[t], records.weights[t, t])


@kernel
def _learn(s: _TrueLikelihood, rate: float) -> None:
    """Move the running means towards the present state. A mean curvature that is negative counts as 0."""
    records, size, count = s.records, len(s.values), s.records.recorded
    _find_curvatures(s, records.point)
    for t in range(size):
        for i in range(count):
            s.mean_values[t, i] += rate * (records.point[t, i] - s.mean_values[t, i])
            s.mean_curvatures[t, i] += rate * (records.residuals[t, i] - s.mean_curvatures[t, i])
        if s.age[0] < 8 or s.age[0] % _RENEW_EVERY == 0:
            for i in range(count):
                records.learnt_patterns[t, i] = max(s.mean_curvatures[t, i], 0.0)
            squares = records.squares[len(records.squares) - size + t]
            weighted_squares(records.matrix, records.learnt_patterns[t], records.residuals[t, :count], squares)
    s.age[0] += 1


@kernel
def _find_curvatures(s: _TrueLikelihood, point: Matrix) -> None:
    """Put each individual's curvature from families and fields, at these genomic values, in the records' residuals."""
    _move_to(s, point)
    copy(s.field_curvatures, s.by_record)
    for reached in s.groups:
        curvatures = view(s.by_record, reached.group.start, reached.group.latent.shape)
        for outcome in reached.outcomes:
            for j in range(len(outcome.data.latent)):
                slot = outcome.slot + j
                for difference in (reached.differences[slot], -reached.differences[slot]):
                    if not reached.noisy[slot]:
                        _set_latents(reached, outcome)
                        for b in range(curvatures.shape[1]):
                            outcome.data.latent[j, b] += difference
                        run(outcome.density)
                        add_scaled(-0.5 / difference, outcome.data.slope[j], curvatures[slot])
    for r in range(len(s.by_record)):
        s.by_record[r] = s.by_record[r] if finite(s.by_record[r]) else 0.0
    _sum_by_individual(s, s.squared_incidence)


@kernel
def _score(s: _TrueLikelihood) -> None:
    """Give the records the log likelihood at their point, and its slopes as their residuals."""
    _move_to(s, s.records.point)
    s.by_record[:] = 0.0
    for call in s.score_fields:
        run(call)
    value = s.field_value[0]
    for reached in s.groups:
        slopes = view(s.by_record, reached.group.start, reached.group.latent.shape)
        value += _add_residual_slopes(reached, slopes)
        for outcome in reached.outcomes:
            _set_latents(reached, outcome)
            run(outcome.density)
            value += total(outcome.data.log_density)
            for j in range(len(outcome.data.slope)):
                if not reached.noisy[outcome.slot + j]:
                    add_scaled(1.0, outcome.data.slope[j], slopes[outcome.slot + j])
    s.records.log_likelihood = value
    _sum_by_individual(s, s.incidence)


@kernel
def _move_to(s: _TrueLikelihood, point: Matrix) -> None:
    """Put these genomic values into the state's offset and predictor, which the next refresh will put right."""
    state = s.state
    _spread(s, point)
    for r in range(len(s.by_record)):
        state.offset[r] = s.rest_of_offset[r] + s.by_record[r]
        state.predictor[r] = s.rest_of_predictor[r] + s.by_record[r]


@kernel
def _spread(s: _TrueLikelihood, point: Matrix) -> None:
    """Put each record's part of these genomic values in `by_record`."""
    s.by_record[:] = 0.0
    add_product(s.incidence, view(point, 0, (point.size,)), s.by_record)


@kernel
def _sum_by_individual(s: _TrueLikelihood, incidence: Sparse) -> None:
    s.records.residuals[:] = 0.0
    add_transposed_product(incidence, s.by_record, view(s.records.residuals, 0, (s.records.residuals.size,)))


@kernel
def _set_latents(reached: _ReachedGroup, outcome: Outcome) -> None:
    """The latent variable of a slot that has no residual is its predictor."""
    for j in range(len(outcome.data.latent)):
        source = reached.group.latent if reached.noisy[outcome.slot + j] else reached.group.predictor
        copy(source[outcome.slot + j], outcome.data.latent[j])


@kernel
def _add_residual_slopes(reached: _ReachedGroup, slopes: Matrix) -> float:
    """Return the exponent of the density of a group's residuals, and add its slope by each predictor."""
    group, value = reached.group, 0.0
    if group.residual_free:
        return value
    precision = scratch((group.seen, group.seen))
    residual_precision(group, precision)
    find_residuals(group)
    multiply(precision, group.residual[: group.seen], group.standard[: group.seen])
    for slot in range(group.seen):
        if reached.noisy[slot]:
            value -= 0.5 * dot(group.residual[slot], group.standard[slot])
            add_scaled(1.0, group.standard[slot], slopes[slot])
    return value
