"""One group's residuals in non-centred form: each slot is written in terms of the slots after it.

With R = U Uᵀ for an upper triangular U, slot j is c + s t, where c = η + Σ U[j, m] t[m] over the later slots m, s is
U[j, j], and the innovation t is standard normal a priori. Each kind of record then finds its t in its own way.

* An observed record fixes it.
* A record with a likelihood has t = s (b - w c) / p + ε / √p with p = 1 + s² w. That would make ε standard normal if
  the log likelihood were b l - w l² / 2, so large counts are centred and small ones are not. Any w and b give the same
  posterior.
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
    root: Matrix  # U, with its rows and columns reversed
    means: Matrix  # c
    innovations: Matrix  # t
    kept: Cube  # two values for each active slot, that the gradient reuses
    by_means: Matrix  # out: which is the gradient by η too
    log_density: float = 0.0


def noisy_slots(shape: Shape) -> int:
    return 0 if shape.residual_free else shape.active - (shape.intervals > 0)


def quadratic_sites(layout: Layout, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return w and b: each log likelihood's expansion at its mode, under a prior as wide as the trait itself."""
    responses, (curvature, shift) = layout.model.responses, np.zeros((2, shape.active, shape.records.shape[1]))
    for source in shape.sources[shape.intervals :] if noisy_slots(shape) else ():
        response = responses.each[source.response]
        data = Likelihood.of(response.data.y[:, source.rows], len(response.records), response.data.dispersion)
        density = response.family.density(response.data)
        own = slice(source.slot, source.slot + len(response.records))
        latent, precision = responses.start[shape.records[own]], responses.scale[shape.records[own]] ** -2
        mean = latent.mean(axis=1, keepdims=True)
        for _ in range(8):  # Newton's method, on each latent variable alone
            for j, step in enumerate(1e-4 * precision**-0.5):
                data.latent[:] = latent
                data.latent[j] += step
                density(data)
                curvature[own][j] = -data.slope[j] / step
                data.latent[j] = latent[j]
                density(data)
                curvature[own][j] = np.nan_to_num(curvature[own][j] + data.slope[j] / step, posinf=0).clip(0)
            slope = np.nan_to_num(data.slope, posinf=0, neginf=0)
            shift[own] = curvature[own] * latent + slope
            change = (slope - precision * (latent - mean)) / (curvature[own] + precision)
            latent = latent + change.clip(-(precision**-0.5), precision**-0.5)
    return curvature, shift


@kernel
def evaluate_sequence(s: Sequence) -> None:
    """From the predictor and ε, set the latent variables and the log density of ε and the records."""
    group, last, value = s.group, s.group.seen - 1, 0.0
    for outcome in group.outcomes:
        if len(outcome.cutpoints):
            set_bounds(outcome)
    for i in range(last + 1):
        for j in range(i + 1):
            s.root[i, j] = group.covariances[group.cells[(last - i) * len(group.latent) + last - j]]
    make_invertible(s.root)
    cholesky(s.root, s.root)
    for j in range(last, -1, -1):
        mean, t, sd = s.means[j], s.innovations[j], s.root[last - j, last - j] * s.noisy[j]
        copy(group.predictor[j], mean)
        if group.residual_free:
            copy(mean, group.latent[j])
            continue
        for m in range(j + 1, last + 1):
            add_scaled(s.root[last - j, last - m], s.innovations[m], mean)
        if j >= group.active:
            observed, reciprocal = group.latent[j], 1 / sd
            for b in range(len(t)):
                t[b] = (observed[b] - mean[b]) * reciprocal
            value -= len(t) * math.log(sd)
        elif j >= group.intervals:
            value += _set_latent(s, j, sd)
        elif j:
            value += _set_liability(s, j, sd)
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
    s.log_density = value


@kernel
def _set_latent(s: Sequence, j: int, sd: float) -> float:
    """Returns the log Jacobian, as does the next."""
    mean, t, noise, latent = s.means[j], s.innovations[j], s.noise[j - (s.group.intervals > 0)], s.group.latent[j]
    curvature, shift, spread = s.curvature[j], s.shift[j], s.kept[j, 0]
    for b in range(len(t)):
        spread[b] = 1 / math.sqrt(1 + sd * sd * curvature[b])
    for b in range(len(t)):
        t[b] = spread[b] * (sd * (shift[b] - curvature[b] * mean[b]) * spread[b] + noise[b])
    copy(mean, latent)
    add_scaled(sd, t, latent)
    return total_log(spread)


@kernel
def _set_liability(s: Sequence, j: int, sd: float) -> float:
    mean, t, noise, data = s.means[j], s.innovations[j], s.noise[j - 1], s.group.outcomes[j].data
    value, reciprocal, push = 0.0, 1 / sd, data.log_density
    copy(noise, t)
    for side in range(2):
        sign, bound, share = 1.0 - 2 * side, data.y[side], s.kept[j, side]
        for b in range(len(t)):
            push[b], share[b] = softplus(sign * ((bound[b] - mean[b]) * reciprocal - noise[b]))
        add_scaled(sign, push, t)
        value -= total(push)
    push[:] = 0.0
    for b in range(len(t) if s.two_sided else 0):
        push[b] = log(-expm1((data.y[0, b] - data.y[1, b]) * reciprocal))
    copy(mean, s.group.latent[j])
    add_scaled(sd, t, s.group.latent[j])
    return value + total(push)


@kernel
def locate_sequence(s: Sequence) -> None:
    """After `evaluate_sequence` and a change of the predictor, set the ε that gives the same latent variables."""
    group, last, first = s.group, s.group.seen - 1, int(s.group.intervals > 0)
    for j in range(last, first - 1 if len(s.noise) else last, -1):
        mean, t, sd = s.means[j], s.innovations[j], s.root[last - j, last - j] * s.noisy[j]
        copy(group.predictor[j], mean)
        for m in range(j + 1, last + 1):
            add_scaled(s.root[last - j, last - m], s.innovations[m], mean)
        for b in range(len(t) if sd else 0):
            t[b] = (group.latent[j, b] - mean[b]) / sd
            if j < group.intervals:
                y = group.outcomes[j].data.y
                below, above = (y[0, b] - group.latent[j, b]) / sd, (group.latent[j, b] - y[1, b]) / sd
                s.noise[j - first, b] = t[b] + math.log(math.expm1(below) / math.expm1(above))
            elif j < group.active:
                spread = s.kept[j, 0, b]
                s.noise[j - first, b] = t[b] / spread - sd * (s.shift[j, b] - s.curvature[j, b] * mean[b]) * spread


@kernel
def differentiate_sequence(s: Sequence) -> None:
    """After `evaluate_sequence`, set the gradients by η and ε, and add those by R and the cutpoints."""
    group, last, blocks = s.group, s.group.seen - 1, s.means.shape[1]
    by_root, by_t, by_bounds = scratch(s.root.shape), scratch((blocks,)), scratch((2, blocks))
    for outcome in group.outcomes[group.intervals :]:
        for j in range(len(outcome.data.slope)):
            copy(outcome.data.slope[j], s.by_means[outcome.slot + j])
        if len(outcome.cutpoints):
            _differentiate_probit(outcome, by_bounds)
            _add_by_bounds(s, outcome, outcome.data.latent[0], 1.0, by_bounds)
    if group.residual_free:
        return
    by_root[:] = 0.0
    for j in range(last + 1):
        t, by_mean, sd = s.innovations[j], s.by_means[j], s.root[last - j, last - j] * s.noisy[j]
        for b in range(blocks):
            by_t[b] = -t[b]
        for m in range(j):
            add_scaled(s.root[last - m, last - j], s.by_means[m], by_t)
        by_sd, reciprocal = 0.0, 1 / sd
        if j >= group.active:
            for b in range(blocks):
                by_mean[b] = -by_t[b] * reciprocal
            by_sd = dot(by_mean, t) - blocks * reciprocal
        elif j >= group.intervals:
            by_sd = _differentiate_latent(s, j, sd, by_t)
        elif j:
            _differentiate_liability(s, j, sd, by_t, by_bounds)
            by_sd = _add_by_bounds(s, group.outcomes[j], s.means[j], sd, by_bounds)
        else:
            copy(group.outcomes[0].data.slope[0], by_mean)
            if s.moves or len(group.outcomes[0].cutpoints):
                _differentiate_probit(group.outcomes[0], by_bounds)
                by_sd = _add_by_bounds(s, group.outcomes[0], s.means[0], sd, by_bounds)
        by_root[last - j, last - j] = by_sd if s.noisy[j] else 0.0
        for m in range(j + 1, last + 1):
            by_root[last - j, last - m] = dot(by_mean, s.innovations[m])
    pull_back_cholesky(s.root, by_root)
    for i in range(last + 1):
        for j in range(last + 1):
            s.coordinates.by_covariances[group.cells[i * len(group.latent) + j]] += by_root[last - i, last - j]


@kernel
def _differentiate_latent(s: Sequence, j: int, sd: float, by_t: Vector) -> float:
    """`by_means` holds the likelihood's slope on entry. Returns the gradient by s."""
    row = j - (s.group.intervals > 0)
    t, noise, by_noise, by_mean = s.innovations[j], s.noise[row], s.by_noise[row], s.by_means[j]
    curvature, spread, terms, by_sd = s.curvature[j], s.kept[j, 0], scratch(by_t.shape), dot(by_mean, t)
    add_scaled(sd, by_mean, by_t)
    for b in range(len(t)):
        shrinkage, own = sd * curvature[b] * spread[b] ** 2, noise[b] * spread[b]
        terms[b] = by_t[b] * ((t[b] - own) * (1 / sd - 2 * shrinkage) - own * shrinkage) - shrinkage
    for b in range(len(t)):
        by_noise[b] = by_t[b] * spread[b]
        by_mean[b] -= by_t[b] * sd * curvature[b] * spread[b] ** 2
    return by_sd + total(terms)


@kernel
def _differentiate_liability(s: Sequence, j: int, sd: float, by_t: Vector, by_bounds: Matrix) -> None:
    y, below, above, reciprocal = s.group.outcomes[j].data.y, s.kept[j, 0], s.kept[j, 1], 1 / sd
    by_noise, by_mean, by_low, by_high = s.by_noise[j - 1], s.by_means[j], by_bounds[0], by_bounds[1]
    by_high[:] = 0.0
    for b in range(len(by_t) if s.two_sided else 0):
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
def _add_by_bounds(s: Sequence, outcome: Outcome, mean: Vector, sd: float, by_bounds: Matrix) -> float:
    """From the gradient by the standardised bounds, add that by the cutpoints, and return that by s."""
    free, terms = len(outcome.cutpoints), scratch(mean.shape)
    for b in range(len(mean)):
        terms[b] = by_bounds[0, b] * _gap(outcome.data.y[0, b], mean[b]) + by_bounds[1, b] * _gap(
            outcome.data.y[1, b], mean[b]
        )
    by_edges = scratch((free + 3,))
    by_edges[:] = 0.0
    for b in range(len(outcome.category)):
        by_edges[outcome.category[b]] += by_bounds[0, b]
        by_edges[outcome.category[b] + 1] += by_bounds[1, b]
    first = int(s.cutpoint_starts[outcome.response])
    add_scaled(1 / sd, by_edges[2:], s.coordinates.by_cutpoints[first : first + free])
    return -total(terms) / sd**2


@inline
def _gap(bound: float, mean: float) -> float:
    return bound - mean if abs(bound) < math.inf else 0.0
