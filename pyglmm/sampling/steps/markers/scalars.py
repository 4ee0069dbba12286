"""Marker effects one at a time, by the three Gibbs samplers of Cheng et al. (2015).

The records enter through a weight and a weighted residual for each individual. Missing ones are integrated out.

A marker that is out of the model has a variance and an effect on which nothing else depends, so they are drawn only
when it is visited. That also makes the pseudo-prior exact: it is drawn from given the other markers as they are then.

A marker that is out is visited with probability q, and one that is in always. Given the visit, its prior odds are
divided by q. That is Gibbs sampling with the visit as one more unknown, so any q leaves the posterior as it is.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Indices, Matrix, Struct, Vector, inline, kernel, scratch
from pyglmm.compiled.random import Random, accepts, chi_square, normal, uniform
from pyglmm.latent.state import Group, State
from pyglmm.linalg.codes import Codes, add_row, aligned_zeros, row_times
from pyglmm.linalg.dense import add_scaled, copy, dot
from pyglmm.linalg.sparse import indices
from pyglmm.model.terms.markers import UPDATES, mean_variance
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.markers.design import REBUILD_EVERY, MarkerDesign
from pyglmm.sampling.steps.markers.records import residual_precision

_JOINT, _SINGLE_SITE, _PSEUDO_PRIOR = range(3)
_VARIANCE, _PI, _SCALE = range(3)


class _ScalarSlot(Struct):
    group: Group
    slot: int
    pattern: int
    individuals: Indices  # for each block
    roots: Vector  # of the records' weights, and 0 for a record of another trait


class _ScalarSweep(Struct):
    state: State
    rng: Random
    matrix: Codes
    order: Indices
    recorded: int
    slots: list[_ScalarSlot]
    squares: Matrix  # patterns × markers
    update: int
    common: int
    visit_ratio: Vector
    nu: float
    mean_variance: float  # of a marker, over the scale
    free_pi: int
    pi_prior: Vector
    scale_prior: float  # its mean, or 0 if the scale is fixed
    parameters: Vector
    effects: Vector
    values: Vector
    included: Vector
    variances: Vector  # of the markers in the model; the first serves all if they have one in common
    presence: Vector  # the share of burn-in that each marker has spent in the model
    visits: Indices
    precisions: Vector  # of each slot
    weights: Vector
    residuals: Vector  # times the weights
    before: Vector


def scalar_sweep(state: State, design: MarkerDesign, variances: Vector, visit_ratio: Vector) -> Step:
    """Make the sweep for a term whose markers are just in or out, and act on one trait through exact records."""
    term, given = design.term, design.term.given
    parts = {name: state.values[place] for name, place in design.places._asdict().items()}
    slots = [
        _ScalarSlot(
            group=state.groups[blocks.group],
            slot=pair.slots[0],
            pattern=pair.pattern,
            individuals=indices(blocks.individuals[pair.slots[0]]),
            roots=blocks.roots[pair.slots[0]],
        )
        for blocks, pairs in zip(design.blocks, design.pairs, strict=True)
        for pair in pairs
        if pair.slots[0] == pair.slots[1]
    ]
    step = _ScalarSweep(
        state=state,
        rng=state.rng,
        matrix=design.matrix,
        order=design.order,
        recorded=design.recorded,
        slots=slots,
        squares=design.squares,
        update=UPDATES.index(given.update),
        common=given.common,
        visit_ratio=visit_ratio,
        nu=given.nu,
        mean_variance=mean_variance(given.nu),
        free_pi=term.pi is None,
        pi_prior=np.array(term.pi_prior),
        scale_prior=0.0 if given.scale else float(term.typical_scale),
        variances=variances,
        presence=np.zeros(len(parts["effects"])),
        visits=np.zeros(len(parts["effects"]), np.uint32),
        precisions=np.zeros(len(slots)),
        **{name: aligned_zeros(len(design.order)) for name in ("weights", "residuals", "before")},
        **parts,
    )
    return Step(Call.of(_sweep, step), (step.variances, step.presence))


@kernel
def _sweep(s: _ScalarSweep) -> None:
    count = len(s.order)
    s.weights[:] = 0.0
    s.residuals[:] = 0.0
    for index in range(len(s.slots)):
        s.precisions[index] = _add_records(s, s.slots[index])
    s.weights[s.recorded :] = 1.0  # so that these residuals follow the genomic values too
    copy(s.residuals, s.before)

    odds, planned = (1 - s.parameters[_PI]) / s.parameters[_PI], 0
    for j in range(len(s.effects)):  # only its own visit changes a marker, so all can be planned now
        s.visits[planned] = j
        planned += (uniform(s.rng) < _chance(s, j, odds)) | (s.included[j] > 0)
    for k in range(planned):
        _visit(s, s.visits[k], odds / _chance(s, s.visits[k], odds), s.visits[min(k + 1, planned - 1)])
    if s.state.tuning:
        rate = 2 / (s.state.iteration + 20)
        for j in range(len(s.effects)):
            s.presence[j] += rate * (s.included[j] - s.presence[j])
    for i in range(count):
        s.values[s.order[i]] -= (s.residuals[i] - s.before[i]) / s.weights[i]

    _draw_parameters(s)
    if s.scale_prior or s.common:
        _rescale(s)
    if s.state.iteration % REBUILD_EVERY == 0:
        _rebuild(s)
    mean, square = 0.0, 0.0
    for i in s.order[: s.recorded]:
        mean, square = mean + s.values[i] / s.recorded, square + s.values[i] ** 2 / s.recorded
    s.parameters[_VARIANCE] = square - mean * mean


@kernel
def _add_records(s: _ScalarSweep, reached: _ScalarSlot) -> float:
    """Add a slot's records to the weights and residuals, given the rest of their blocks. Return their precision."""
    group = reached.group
    precision = scratch((group.seen, group.seen))
    residual_precision(group, precision)
    for j in range(group.seen):
        for b, i in enumerate(reached.individuals):
            s.residuals[i] += (
                reached.roots[b] * precision[reached.slot, j] * (group.latent[j, b] - group.predictor[j, b])
            )
    for b, i in enumerate(reached.individuals):
        s.weights[i] += reached.roots[b] ** 2 * precision[reached.slot, reached.slot]
    return precision[reached.slot, reached.slot]


@inline
def _chance(s: _ScalarSweep, j: int, prior_odds: float) -> float:
    """Give q, the probability of a visit while the marker is out of the model."""
    return min(s.visit_ratio[0] * max(prior_odds, s.presence[j]), 1.0)


@inline
def _visit(s: _ScalarSweep, j: int, prior_odds: float, following: int) -> None:
    rng, old, belief = s.rng, s.effects[j], s.nu * s.parameters[_SCALE]
    variance = s.variances[0] if s.common else s.variances[j] if s.included[j] else belief / chi_square(rng, s.nu)
    information = 0.0
    for slot in range(len(s.precisions)):
        information += s.precisions[slot] * s.squares[s.slots[slot].pattern, j]
    rhs = row_times(s.matrix, j, s.residuals[: s.recorded], following) + information * old
    precision = information + 1 / variance

    if prior_odds == math.inf:
        against = 0.0  # the likelihood ratio of no effect
    elif s.update == _JOINT:
        against = math.sqrt(variance * precision) * math.exp(-0.5 * rhs * rhs / precision)
    elif s.update == _SINGLE_SITE:
        effect = old if s.included[j] else math.sqrt(variance) * normal(rng)
        against = math.exp(effect * (0.5 * information * effect - rhs))
    else:
        guess = information + 1 / (s.mean_variance * s.parameters[_SCALE])
        effect = old if s.included[j] else rhs / guess + normal(rng) / math.sqrt(guess)
        exponent = effect * (0.5 * precision * effect - rhs) - 0.5 * guess * (effect - rhs / guess) ** 2
        against = math.sqrt(variance * guess) * math.exp(exponent)

    new = 0.0
    s.included[j] = not against or uniform(rng) * (prior_odds + against) < prior_odds
    if s.included[j]:
        new = rhs / precision + normal(rng) / math.sqrt(precision)
        if not s.common:
            s.variances[j] = (belief + new * new) / chi_square(rng, s.nu + 1)
    if new != old:
        add_row(s.matrix, j, old - new, s.weights, s.residuals[: len(s.order)])
        s.effects[j] = new


@kernel
def _draw_parameters(s: _ScalarSweep) -> None:
    """Draw π, a common variance and the scale. Markers with no effect are integrated out, so the scale moves far."""
    rng, count, variances, reciprocals = s.rng, dot(s.included, s.included), 1.0, 0.0
    if s.free_pi:
        out = chi_square(rng, 2 * (s.pi_prior[0] + len(s.effects) - count))
        s.parameters[_PI] = out / (out + chi_square(rng, 2 * (s.pi_prior[1] + count)))
    if s.common:
        s.variances[0] = (s.nu * s.parameters[_SCALE] + dot(s.effects, s.effects)) / chi_square(rng, s.nu + count)
        reciprocals = 1 / s.variances[0]
    elif s.scale_prior:
        variances = count
        for j in range(len(s.effects)):
            reciprocals += s.included[j] / s.variances[j]
    if s.scale_prior:
        s.parameters[_SCALE] = chi_square(rng, 1 + s.nu * variances) / (1 / s.scale_prior + s.nu * reciprocals)


@kernel
def _rescale(s: _ScalarSweep) -> None:
    """Multiply all effects by one c, and their variances and any free scale by c². The records regress on it."""
    information, rhs = s.parameters[_SCALE] / s.scale_prior if s.scale_prior else 0.0, 0.0
    for i in range(s.recorded):
        value = s.values[s.order[i]]
        information += s.weights[i] * value * value
        rhs += (s.residuals[i] + s.weights[i] * value) * value
    if not dot(s.effects, s.effects) > 0 < information:
        return
    c = rhs / information + normal(s.rng) / math.sqrt(information)
    if s.scale_prior:
        s.parameters[_SCALE] *= c * c
    else:
        fall = 0.5 * s.nu * s.parameters[_SCALE] / s.variances[0] * (1 / (c * c) - 1)
        if not accepts(s.rng, -(s.nu + 1) * math.log(abs(c)) - fall):
            return
    add_scaled(c - 1, s.effects, s.effects)
    add_scaled(c - 1, s.values, s.values)
    for j in range(len(s.variances)):
        s.variances[j] = s.variances[j] * c * c if s.common or s.included[j] else 1.0


@kernel
def _rebuild(s: _ScalarSweep) -> None:
    """Sum the genomic values afresh, so that rounding errors do not build up in them or in the residuals."""
    s.weights[:] = 1.0
    s.before[:] = 0.0
    for j in range(len(s.effects)):
        if s.included[j]:
            add_row(s.matrix, j, s.effects[j], s.weights, s.before[: len(s.order)])
    for i in range(len(s.order)):
        s.values[s.order[i]] = s.before[i]
