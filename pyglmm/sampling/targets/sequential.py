"""One group's residuals in non-centred form: each slot is written in terms of the slots after it.

With R = U Uᵀ for an upper triangular U, slot j is c + s t, where c = η + Σ U[j, m] t[m] over the later slots m, s is
U[j, j], and the innovation t is standard normal a priori. Each kind of record then finds its t in its own way.

* An observed record fixes it.
* A record with a likelihood has t = s (b - w c) / p + ε / √p with p = 1 + s² w. That would make ε standard normal if
  the log likelihood were b l - w l² / 2, so large counts are centred and small ones are not. Any w and b give the same
  posterior. If the likelihood only bounds the latent variable, as that of a count of 0 does, `walls` maps t instead.
* A liability between the standardised bounds lo and hi has t = ε + softplus(lo - ε) - softplus(ε - hi). That of the
  first slot, on which no other depends, is integrated out.
"""

import math

import numpy as np

from pyglmm.compiled import Cube, Matrix, Struct, Vector, inline, kernel, run, scratch
from pyglmm.compiled.special import LOG_2PI, exp, expm1, log, softplus
from pyglmm.latent.blocks import Shape
from pyglmm.latent.layout import Layout
from pyglmm.latent.state import Group, Outcome, evaluate, make_invertible, set_bounds
from pyglmm.linalg.dense import add_scaled, cholesky, copy, dot, pull_back_cholesky, total, total_log
from pyglmm.model.families.base import Likelihood
from pyglmm.sampling.targets.coordinates import Coordinates
from pyglmm.sampling.targets.walls import Walls, differentiate_walls, displace


class Sequence(Struct):
    """Matrices have a row for each slot and a column for each block."""

    group: Group
    coordinates: Coordinates
    cutpoint_starts: Vector  # of each response, among all the cutpoints
    two_sided: int  # whether any liability has two finite bounds
    moves: int  # whether R is not wholly fixed
    noisy: Vector  # 1 for each slot that has a residual. Beside one that has, a slot that has none has s = 0
    noise: Matrix  # ε, for the active slots but any first liability
    by_noise: Matrix
    curvature: Matrix  # w
    shift: Matrix  # b
    walls: list[Walls]  # of each active slot. A record that has one has w = b = 0
    root: Matrix  # U, with its rows and columns reversed
    means: Matrix  # c
    innovations: Matrix  # t
    kept: Cube  # two values for each active slot, that the gradient reuses
    by_means: Matrix  # out: the gradient by c, which is the gradient by η too
    log_density: float = 0.0


def noise_rows(shape: Shape) -> int:
    return 0 if shape.residual_free else shape.active - (shape.intervals > 0)


def quadratic_sites(layout: Layout, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return w and b: each log likelihood's expansion at its mode, under a prior as wide as the trait itself."""
    responses, (curvature, shift) = layout.model.responses, np.zeros((2, shape.active, shape.records.shape[1]))
    for source in shape.sources[shape.intervals :] if noise_rows(shape) else ():
        response = responses.each[source.response]
        data = Likelihood.of(response.data.y[:, source.rows], len(response.records), response.data.dispersion)
        density = response.family.density(response.data)
        slots = slice(source.slot, source.slot + len(response.records))
        latent, precision = responses.start[shape.records[slots]], responses.scale[shape.records[slots]] ** -2
        mean = latent.mean(axis=1, keepdims=True)
        for _ in range(8):  # Newton's method, on each latent variable alone and for all the records at once
            for j, step in enumerate(1e-4 * precision**-0.5):
                data.latent[:] = latent
                data.latent[j] += step
                density(data)
                curvature[slots][j] = -data.slope[j] / step
                data.latent[j] = latent[j]
                density(data)
                curvature[slots][j] = np.nan_to_num(curvature[slots][j] + data.slope[j] / step, posinf=0).clip(0)
            slope = np.nan_to_num(data.slope, posinf=0, neginf=0)
            shift[slots] = curvature[slots] * latent + slope
            change = (slope - precision * (latent - mean)) / (curvature[slots] + precision)
            latent = latent + change.clip(-(precision**-0.5), precision**-0.5)
    return curvature, shift


@kernel
def evaluate_sequence(sequence: Sequence) -> None:
    """From the predictor and ε, set the latent variables and the log density of ε and the records."""
    group, last, value = sequence.group, sequence.group.seen - 1, 0.0
    for outcome in group.outcomes:
        if len(outcome.cutpoints):
            set_bounds(outcome)
    for i in range(last + 1):
        for j in range(i + 1):
            sequence.root[i, j] = group.covariances[group.cells[(last - i) * len(group.latent) + last - j]]
    make_invertible(sequence.root)
    cholesky(sequence.root, sequence.root)
    for j in range(last, -1, -1):
        mean, t, sd = sequence.means[j], sequence.innovations[j], sequence.root[last - j, last - j] * sequence.noisy[j]
        copy(group.predictor[j], mean)
        if group.residual_free:
            copy(mean, group.latent[j])
            continue
        for m in range(j + 1, last + 1):
            add_scaled(sequence.root[last - j, last - m], sequence.innovations[m], mean)
        if j >= group.active:
            observed, reciprocal = group.latent[j], 1 / sd
            for b in range(len(t)):
                t[b] = (observed[b] - mean[b]) * reciprocal
            value -= len(t) * math.log(sd)
        elif j >= group.intervals:
            value += _set_latent(sequence, j, sd)
        elif j:
            value += _set_liability(sequence, j, sd)
        else:
            data = group.outcomes[0].data
            copy(mean, data.latent[0])
            data.scale = sd
            run(group.outcomes[0].density)
            value += total(data.log_density)
            continue
        value -= 0.5 * dot(t, t)
    for outcome in group.outcomes[group.intervals :]:
        evaluate(group, outcome)
        value += total(outcome.data.log_density)
    sequence.log_density = value


@kernel
def _set_latent(sequence: Sequence, j: int, sd: float) -> float:
    """Set the innovations and latent variables of a slot that has a likelihood, and return the log Jacobian."""
    mean, t, noise, latent = (
        sequence.means[j],
        sequence.innovations[j],
        sequence.noise[j - (sequence.group.intervals > 0)],
        sequence.group.latent[j],
    )
    curvature, shift, spread = sequence.curvature[j], sequence.shift[j], sequence.kept[j, 0]
    for b in range(len(t)):
        spread[b] = 1 / math.sqrt(1 + sd * sd * curvature[b])
    for b in range(len(t)):
        t[b] = spread[b] * (sd * (shift[b] - curvature[b] * mean[b]) * spread[b] + noise[b])
    log_jacobian = displace(sequence.walls[j], noise, mean, sd, t) if len(sequence.walls[j].side) else 0.0
    copy(mean, latent)
    add_scaled(sd, t, latent)
    return log_jacobian + total_log(spread)


@kernel
def _set_liability(sequence: Sequence, j: int, sd: float) -> float:
    mean, t, noise, data = (
        sequence.means[j],
        sequence.innovations[j],
        sequence.noise[j - 1],
        sequence.group.outcomes[j].data,
    )
    reciprocal, push = 1 / sd, data.log_density
    low, high, below, above = data.y[0], data.y[1], sequence.kept[j, 0], sequence.kept[j, 1]
    for b in range(len(t)):  # the lower bound, or the upper one if that alone is finite
        sign, bound = (1.0, low[b]) if low[b] > -math.inf else (-1.0, high[b])
        push[b], below[b] = softplus(sign * ((bound - mean[b]) * reciprocal - noise[b]))
        t[b] = noise[b] + sign * push[b]
    for b in range(len(t)):
        below[b], above[b] = (below[b], 0.0) if low[b] > -math.inf else (0.0, below[b])
    value = -total(push)
    if sequence.two_sided:
        for b in range(len(t)):
            push[b], share = softplus(noise[b] - (high[b] - mean[b]) * reciprocal if low[b] > -math.inf else -math.inf)
            t[b], above[b] = t[b] - push[b], above[b] + share
        for b in range(len(t)):
            push[b] = log(-expm1((low[b] - high[b]) * reciprocal)) - push[b]
        value += total(push)
    copy(mean, sequence.group.latent[j])
    add_scaled(sd, t, sequence.group.latent[j])
    return value


@kernel
def locate_sequence(sequence: Sequence) -> None:
    """After `evaluate_sequence` and a change of the predictor, set the ε that gives the same latent variables."""
    group, last, first = sequence.group, sequence.group.seen - 1, int(sequence.group.intervals > 0)
    for j in range(last, first - 1 if len(sequence.noise) else last, -1):
        mean, t, sd = sequence.means[j], sequence.innovations[j], sequence.root[last - j, last - j] * sequence.noisy[j]
        copy(group.predictor[j], mean)
        for m in range(j + 1, last + 1):
            add_scaled(sequence.root[last - j, last - m], sequence.innovations[m], mean)
        for b in range(len(t) if sd else 0):
            t[b] = (group.latent[j, b] - mean[b]) / sd
            if j < group.intervals:
                y = group.outcomes[j].data.y
                below, above = (y[0, b] - group.latent[j, b]) / sd, (group.latent[j, b] - y[1, b]) / sd
                sequence.noise[j - first, b] = t[b] + math.log(math.expm1(below) / math.expm1(above))
            elif j < group.active:
                spread = sequence.kept[j, 0, b]
                sequence.noise[j - first, b] = (
                    t[b] / spread - sd * (sequence.shift[j, b] - sequence.curvature[j, b] * mean[b]) * spread
                )


@kernel
def differentiate_sequence(sequence: Sequence) -> None:
    """After `evaluate_sequence`, set the gradients by η and ε, and add those by R and the cutpoints."""
    group, last, blocks = sequence.group, sequence.group.seen - 1, sequence.means.shape[1]
    by_root, by_t, by_bounds = scratch(sequence.root.shape), scratch((blocks,)), scratch((2, blocks))
    for outcome in group.outcomes[group.intervals :]:
        for j in range(len(outcome.data.slope)):
            copy(outcome.data.slope[j], sequence.by_means[outcome.slot + j])
        if len(outcome.cutpoints):
            _differentiate_probit(outcome, by_bounds)
            _add_by_bounds(sequence, outcome, outcome.data.latent[0], 1.0, by_bounds)
    if group.residual_free:
        return
    by_root[:] = 0.0
    for j in range(last + 1):
        t, by_mean, sd = (
            sequence.innovations[j],
            sequence.by_means[j],
            sequence.root[last - j, last - j] * sequence.noisy[j],
        )
        for b in range(blocks):
            by_t[b] = -t[b]
        for m in range(j):
            add_scaled(sequence.root[last - m, last - j], sequence.by_means[m], by_t)
        by_sd, reciprocal = 0.0, 1 / sd
        if j >= group.active:
            for b in range(blocks):
                by_mean[b] = -by_t[b] * reciprocal
            by_sd = dot(by_mean, t) - blocks * reciprocal
        elif j >= group.intervals:
            by_sd = _differentiate_latent(sequence, j, sd, by_t)
        elif j:
            _differentiate_liability(sequence, j, sd, by_t, by_bounds)
            by_sd = _add_by_bounds(sequence, group.outcomes[j], sequence.means[j], sd, by_bounds)
        else:
            copy(group.outcomes[0].data.slope[0], by_mean)
            if sequence.moves or len(group.outcomes[0].cutpoints):
                _differentiate_probit(group.outcomes[0], by_bounds)
                by_sd = _add_by_bounds(sequence, group.outcomes[0], sequence.means[0], sd, by_bounds)
        by_root[last - j, last - j] = by_sd if sequence.noisy[j] else 0.0
        for m in range(j + 1, last + 1):
            by_root[last - j, last - m] = dot(by_mean, sequence.innovations[m])
    pull_back_cholesky(sequence.root, by_root)
    for i in range(last + 1):
        for j in range(last + 1):
            sequence.coordinates.by_covariances[group.cells[i * len(group.latent) + j]] += by_root[last - i, last - j]


@kernel
def _differentiate_latent(sequence: Sequence, j: int, sd: float, by_t: Vector) -> float:
    """Set a latent slot's gradients by c and ε, and return that by s. `by_means` enters with the likelihood's slope."""
    row = j - (sequence.group.intervals > 0)
    t, noise, by_noise, by_mean = (
        sequence.innovations[j],
        sequence.noise[row],
        sequence.by_noise[row],
        sequence.by_means[j],
    )
    curvature, spread, terms, by_sd = sequence.curvature[j], sequence.kept[j, 0], scratch(by_t.shape), dot(by_mean, t)
    mean, shift = sequence.means[j], sequence.shift[j]
    add_scaled(sd, by_mean, by_t)
    for b in range(len(t)):
        shrinkage, from_noise = sd * curvature[b] * spread[b] ** 2, noise[b] * spread[b]
        pull = (shift[b] - curvature[b] * mean[b]) * spread[b] ** 2
        terms[b] = by_t[b] * (pull * (1 - 2 * sd * shrinkage) - from_noise * shrinkage) - shrinkage
    for b in range(len(t)):
        by_noise[b] = by_t[b] * spread[b]
        by_mean[b] -= by_t[b] * sd * curvature[b] * spread[b] ** 2
    if len(sequence.walls[j].side):
        by_sd += differentiate_walls(sequence.walls[j], noise, sd, by_t, by_noise, by_mean)
    return by_sd + total(terms)


@kernel
def _differentiate_liability(sequence: Sequence, j: int, sd: float, by_t: Vector, by_bounds: Matrix) -> None:
    y, below, above, reciprocal = sequence.group.outcomes[j].data.y, sequence.kept[j, 0], sequence.kept[j, 1], 1 / sd
    by_noise, by_mean, by_low, by_high = sequence.by_noise[j - 1], sequence.by_means[j], by_bounds[0], by_bounds[1]
    by_high[:] = 0.0
    for b in range(len(by_t) if sequence.two_sided else 0):
        by_high[b] = 1 / expm1((y[1, b] - y[0, b]) * reciprocal)
    for b in range(len(by_t)):
        by_low[b] = (by_t[b] - 1) * below[b] - by_high[b]
        by_high[b] += (by_t[b] + 1) * above[b]
    for b in range(len(by_t)):
        by_noise[b] = by_t[b] - by_low[b] - by_high[b]
        by_mean[b] = -(by_low[b] + by_high[b]) * reciprocal


@kernel
def _differentiate_probit(outcome: Outcome, by_bounds: Matrix) -> None:
    """Set the gradient of log(Φ(hi) - Φ(lo)) by lo and hi, from the value and the slope that the family gave."""
    data, scale = outcome.data, outcome.data.scale
    for b in range(len(data.log_density)):
        high = (data.y[1, b] - data.latent[0, b]) * (1 / scale)
        by_bounds[1, b] = exp(-0.5 * (high * high + LOG_2PI) - data.log_density[b])
    for b in range(len(data.log_density)):
        by_bounds[0, b] = -data.slope[0, b] * scale - by_bounds[1, b]


@kernel
def _add_by_bounds(sequence: Sequence, outcome: Outcome, mean: Vector, sd: float, by_bounds: Matrix) -> float:
    """From the gradient by the standardised bounds, add to the gradient by the cutpoints, and return that by s."""
    free, terms = len(outcome.cutpoints), scratch(mean.shape)
    for b in range(len(mean)):
        low, high = _gap(outcome.data.y[0, b], mean[b]), _gap(outcome.data.y[1, b], mean[b])
        terms[b] = by_bounds[0, b] * low + by_bounds[1, b] * high
    by_edges = scratch((free + 3,))
    by_edges[:] = 0.0
    for b in range(len(outcome.category)):
        by_edges[outcome.category[b]] += by_bounds[0, b]
        by_edges[outcome.category[b] + 1] += by_bounds[1, b]
    first = int(sequence.cutpoint_starts[outcome.response])
    add_scaled(1 / sd, by_edges[2:], sequence.coordinates.by_cutpoints[first : first + free])
    return -total(terms) / sd**2


@inline
def _gap(bound: float, mean: float) -> float:
    return bound - mean if abs(bound) < math.inf else 0.0
