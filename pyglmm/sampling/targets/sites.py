"""Gaussian sites, which approximate the likelihoods of a group's non-Gaussian records.

Each record's likelihood f(y | l) is replaced by a pseudo-observation z ~ N(l, D). What that leaves out is the
remainder r = log f(y | l) - log N(z; l, D), so the posterior stays exact whatever z and D are.

A liability between bounds has a likelihood of 0 or 1. So the largest independent part of its residual, with variance δ,
is integrated out: the rest, l, has the smooth likelihood of a probit with scale √δ. Then D is δ plus a constant, and z
moves with the cutpoints.

Records without a residual have l = η, and no ε of their own. Nor has a liability that is alone in its block, since δ
is then the whole of its residual variance.
"""

import math
from collections.abc import Callable

import numpy as np

from pyglmm.compiled import Cube, Matrix, Struct, Vector, inline, kernel, run, scratch, view
from pyglmm.latent.blocks import Shape
from pyglmm.latent.state import Group, Outcome, evaluate, gather, make_invertible, set_bounds
from pyglmm.linalg.batched import add_shared, apply_each, square_each, whiten_each
from pyglmm.linalg.dense import add_scaled, copy, invert, total_log

_ALMOST = 1 - 1e-6  # of the largest δ, which would leave the rest of the residual with no variance


class PseudoData(Struct):
    """What burn-in learns for one group. The last axis runs over its blocks."""

    centre: Matrix  # z, less its cutpoints' share
    variance: Cube  # D, less δ
    anchors: Cube  # empty, unless some sites follow a dispersion, as in `anchors`

    @classmethod
    def of(cls, centre: np.ndarray, variance: np.ndarray, anchored: bool = False) -> "PseudoData":
        return cls(centre=centre, variance=variance, anchors=np.zeros((5 * anchored, *centre.shape)))

    def copy(self) -> "PseudoData":
        return PseudoData(centre=self.centre.copy(), variance=self.variance.copy(), anchors=self.anchors.copy())

    @property
    def memory(self) -> tuple[np.ndarray, ...]:
        return tuple(array for array in (self.centre, self.variance, self.anchors) if array.size)


class Sites(Struct):
    """One group at one value of φ. Given θ, the active slots are l = η + gain (z - η) + spreadᵀ ε."""

    group: Group
    pseudo: PseudoData
    offset: Matrix
    observed: Matrix  # z, or y, less the offset
    precision: Cube  # Ω, the precision of `observed` about η
    weight: Cube  # D⁻¹
    gain: Cube
    spread: Cube
    work: Cube
    noise: Matrix  # ε
    records: Matrix  # this group's part of the vector that is next multiplied by Wᵀ
    slope: Matrix  # the slope of r by l
    gradient: Matrix  # the slope of r by ε
    remainder: Vector  # r, without its determinant
    log_det: float = 0.0  # log|Ω⁻¹| - log|D|


def noisy_slots(shape: Shape) -> int:
    """How many slots of each block have an ε."""
    return 0 if shape.residual_free or shape.seen == shape.intervals == 1 else shape.active


def kernels(sites: Sites) -> tuple[Callable[[Sites], None], ...]:
    """Return the three kernels that set the precisions, set the latent variables, and differentiate.

    Most models have one record in a block, and for those each is a pass or two over the records.
    """
    if sites.group.seen == len(sites.group.outcomes) == 1:
        return _set_single_precisions, _set_single_latents, _differentiate_single
    return _set_precisions, _set_latents, _differentiate


@kernel
def _set_precisions(sites: Sites) -> None:
    """Follow a change of φ, and set `records` to Ω times `observed`."""
    group, active, seen = sites.group, sites.group.active, sites.group.seen
    covariance, precision, delta = scratch((seen, seen)), scratch((seen, seen)), scratch((active, active))
    gather(group, 0, covariance)
    for outcome in group.outcomes:
        _set_pseudo_observations(sites, outcome)
    delta[:] = 0.0
    if group.intervals:
        gather(group, 0, precision)
        make_invertible(precision)
        invert(precision, precision)
    for j in range(group.intervals):
        # By Gershgorin's theorem, these can all be taken out of the residuals together.
        bound = 0.0
        for i in range(group.intervals):
            bound += abs(precision[i, j]) * math.sqrt(precision[j, j] / precision[i, i])
        delta[j, j] = _ALMOST / bound
        group.outcomes[j].data.scale = math.sqrt(delta[j, j])
    if group.residual_free:
        add_shared(sites.pseudo.variance, covariance, sites.work)
        whiten_each(sites.work)
        square_each(sites.work, sites.precision)
    else:
        _set_block_precisions(sites, covariance, delta)
    sites.records[:seen][:] = 0.0
    apply_each(1.0, sites.precision, False, sites.observed, sites.records)


@kernel
def _set_pseudo_observations(sites: Sites, outcome: Outcome) -> None:
    set_bounds(outcome)
    for j in range(outcome.slot, outcome.slot + len(outcome.data.latent)):
        copy(sites.pseudo.centre[j], sites.observed[j])
        add_scaled(-1.0, sites.offset[j], sites.observed[j])
    for i in range(len(outcome.category)):
        sites.observed[outcome.slot, i] += cutpoint_share(outcome.data.y[0, i], outcome.data.y[1, i])


@inline
def cutpoint_share(low: float, high: float) -> float:
    """The cutpoints' share of z, for a category with these bounds."""
    return 0.0 if low == -math.inf else low if high == math.inf else (low + high) / 2


@kernel
def _set_block_precisions(sites: Sites, covariance: Matrix, delta: Matrix) -> None:
    active, seen = len(delta), len(covariance)
    add_shared(sites.pseudo.variance, covariance, sites.work)
    sites.log_det = whiten_each(sites.work)
    square_each(sites.work, sites.precision)
    add_shared(sites.pseudo.variance, delta, sites.spread)
    sites.log_det -= whiten_each(sites.spread)
    square_each(sites.spread, sites.weight)
    sites.gain[:] = 0.0
    for i in range(active):
        covariance[i, i] -= delta[i, i]
        for j in range(seen):
            for k in range(seen):
                add_scaled(covariance[i, k], sites.precision[k, j], sites.gain[i, j])
    _set_spread(sites, covariance)


@kernel
def _set_spread(sites: Sites, covariance: Matrix) -> None:
    """Set `spread`. A slot that has no residual, beside others that have, is its predictor: its ε moves nothing."""
    active, precision = len(sites.spread), scratch(covariance.shape)
    copy(view(covariance, 0, (covariance.size,)), view(precision, 0, (covariance.size,)))
    make_invertible(precision)
    invert(precision, precision)
    add_shared(sites.weight, precision, sites.spread)
    for i in range(active):
        for j in range(active if covariance[i, i] == 0 else 0):
            sites.spread[i, j][:] = sites.spread[j, i][:] = 1.0 * (i == j)
    whiten_each(sites.spread)
    for i in range(active):
        if covariance[i, i] == 0:
            sites.spread[i, i][:] = 0.0


@kernel
def _set_latents(sites: Sites) -> None:
    """From η and ε, set the latent variables, the remainder and its slope."""
    group, gap, blocks = sites.group, sites.group.residual, len(sites.remainder)
    for j in range(group.seen):
        for b in range(blocks):
            gap[j, b] = sites.observed[j, b] + sites.offset[j, b] - group.predictor[j, b]
    for j in range(group.active):
        copy(group.predictor[j], group.latent[j])
    apply_each(1.0, sites.gain, False, gap, group.latent)
    apply_each(1.0, sites.spread, True, sites.noise, group.latent)
    for j in range(group.active):
        for b in range(blocks):
            gap[j, b] = group.latent[j, b] - sites.offset[j, b] - sites.observed[j, b]
    sites.slope[:] = 0.0
    apply_each(1.0, sites.weight, False, gap, sites.slope)
    remainder = sites.remainder
    remainder[:] = 0.0
    for outcome in group.outcomes:
        evaluate(group, outcome)
        add_scaled(1.0, outcome.data.log_density, remainder)
        for j in range(len(outcome.data.slope)):
            slope, slot_gap = sites.slope[outcome.slot + j], gap[outcome.slot + j]
            for b in range(blocks):
                remainder[b] += 0.5 * slot_gap[b] * slope[b]
            add_scaled(1.0, outcome.data.slope[j], slope)


@kernel
def _differentiate(sites: Sites) -> None:
    """After `_set_latents`: set `records` to the slope of r by η, and `gradient` to its slope by ε."""
    sites.records[:] = 0.0
    for j in range(len(sites.slope)):
        copy(sites.slope[j], sites.records[j])
    apply_each(-1.0, sites.gain, True, sites.slope, sites.records)
    sites.gradient[:] = 0.0
    apply_each(1.0, sites.spread, False, sites.slope, sites.gradient)


@kernel
def _set_single_precisions(sites: Sites) -> None:
    group, outcome = sites.group, sites.group.outcomes[0]
    site_variance, precision, variance = (
        sites.pseudo.variance[0, 0],
        sites.precision[0, 0],
        group.covariances[group.cells[0]],
    )
    _set_pseudo_observations(sites, outcome)
    if group.intervals:
        outcome.data.scale = math.sqrt(variance)
    for b in range(len(site_variance)):
        precision[b] = 1 / (site_variance[b] + variance)
        sites.records[0, b] = precision[b] * sites.observed[0, b]
    if len(sites.noise):
        weight, gain, spread, ratio = sites.weight[0, 0], sites.gain[0, 0], sites.spread[0, 0], sites.work[0, 0]
        for b in range(len(site_variance)):
            weight[b], gain[b], ratio[b] = (
                1 / site_variance[b],
                variance * precision[b],
                site_variance[b] * precision[b],
            )
            spread[b] = math.sqrt(variance * ratio[b])
        sites.log_det = -total_log(ratio)


@kernel
def _set_single_latents(sites: Sites) -> None:
    outcome, predictor, latent = sites.group.outcomes[0], sites.group.predictor[0], sites.group.latent[0]
    data, observed, offset, weight = outcome.data, sites.observed[0], sites.offset[0], sites.weight[0, 0]
    if len(sites.noise):
        gain, spread, noise = sites.gain[0, 0], sites.spread[0, 0], sites.noise[0]
        for b in range(len(latent)):
            latent[b] = predictor[b] + gain[b] * (observed[b] + offset[b] - predictor[b]) + spread[b] * noise[b]
    else:
        copy(predictor, latent)
    copy(latent, data.latent[0])
    run(outcome.density)
    for b in range(len(latent)):
        gap = latent[b] - offset[b] - observed[b]
        slope = weight[b] * gap
        sites.remainder[b], sites.slope[0, b] = data.log_density[b] + 0.5 * gap * slope, data.slope[0, b] + slope


@kernel
def _differentiate_single(sites: Sites) -> None:
    slope = sites.slope[0]
    if len(sites.noise):
        gain, spread = sites.gain[0, 0], sites.spread[0, 0]
        for b in range(len(slope)):
            sites.records[0, b], sites.gradient[0, b] = slope[b] - gain[b] * slope[b], spread[b] * slope[b]
    else:
        copy(slope, sites.records[0])
