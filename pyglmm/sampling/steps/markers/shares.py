"""A long move of π, or of two of BayesR's shares, that takes the markers with it.

Given the markers' classes, a share is known to within the root of its count, and the records say far less than that. So
Gibbs draws of it creep. This move proposes new shares, with Σ scaled so that the markers are expected to explain as
much as before. It then takes the markers to the new prior one at a time, and draws each given all the others. Each
multiplies the ratio of acceptance by its likelihood under the new prior over that under the old one, with its class and
effects integrated out. That is annealed importance sampling (Neal 2001) as a Metropolis-Hastings proposal. The way back
takes the markers in the opposite order, so the order is chosen by a coin. Unless the records are exact,
the markers are taken in chunks, and each chunk multiplies the ratio by the change in its remainder too.

A pair of shares keeps moving one way until a move is refused (Gustafson 1998), so that it does not retrace its steps.
"""

import math
from itertools import pairwise

import numpy as np

from pyglmm.compiled import Call, Constant, Indices, Struct, Vector, kernel, scratch
from pyglmm.compiled.random import accepts, uniform
from pyglmm.latent.tally import count_move
from pyglmm.linalg.dense import copy, dot
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.tuner import Tuner, acceptance_probability, tune
from pyglmm.sampling.steps.markers.chunks import Chunks, close_chunk, open_chunk
from pyglmm.sampling.steps.markers.mixture import (
    MarkerMixture,
    MixturePrior,
    begin_pass,
    draw_marker,
    in_turn,
    keep_pass,
    read_shares,
    set_covariance,
    set_multiple,
    weigh,
    write_shares,
)
from pyglmm.sampling.steps.markers.parameters import prior_exponent
from pyglmm.sampling.steps.markers.records import regress

_ACCEPTANCE = 0.45
_LONGEST_STEP = 3.0  # in the log of the ratio of two shares
# The move visits every marker. It is made in every iteration if this share of them have an effect, and otherwise less
# often, so that it costs about as much as the sweeps between two moves. If more have one, the sweeps visit fewer.
_DENSE = 0.1
_LONGEST_PERIOD = 50
_FIRM_PRIOR = 50.0  # degrees of freedom, at which Σ follows the shares half of the way
_SHORTER_CHUNKS = 2  # than the sweep's, since the remainders of all the chunks are accepted together


class _SharePair(Struct):
    first: int  # classes
    second: int
    direction: Vector  # 1 or -1
    tuner: Tuner


class _Move(Struct):
    size: Constant  # the number of traits
    mixture: MarkerMixture
    old: MixturePrior
    new: MixturePrior
    pairs: list[_SharePair]
    following: float  # the power to which Σ makes up for a change in the shares
    chunks: Chunks
    markers: Indices  # all of them, in order
    usual_visit_ratio: float
    density: Vector  # one number: the share of the markers that had an effect, over burn-in


def share_move(mixture: MarkerMixture, chunks: Chunks) -> list[Step]:
    """Make the step that moves the shares, or none if no share is estimated."""
    pairs = [
        _SharePair(
            first=first,
            second=second,
            direction=np.ones(1),
            tuner=Tuner.of(mixture.state, np.full(1, 0.3), _ACCEPTANCE, _LONGEST_STEP),
        )
        for first, second in pairwise(range(mixture.first_free, len(mixture.ratios)))
    ]
    if not pairs:
        return []
    size = len(mixture.scales)
    under_fixed_scale = 0.0 if len(mixture.variances) else 1 / (1 + size * (mixture.nu + size - 1) / _FIRM_PRIOR)
    step = _Move(
        size=size,
        mixture=mixture,
        old=MixturePrior.of(mixture),
        new=MixturePrior.of(mixture),
        pairs=pairs,
        following=1.0 if len(mixture.typical_scales) else under_fixed_scale,
        chunks=chunks,
        markers=np.arange(len(mixture.classes), dtype=np.uint32),
        usual_visit_ratio=mixture.visit_ratio[0],
        density=np.full(1, _DENSE),
    )
    memory = (array for pair in pairs for array in (pair.direction, *pair.tuner.memory))
    return [Step(Call.of(_move, step), (step.density, mixture.visit_ratio, *memory))]


@kernel
def _move(s: _Move) -> None:
    mixture, state = s.mixture, s.mixture.state
    if state.tuning:
        s.density[0] += 2 / (state.iteration + 20) * (1 - mixture.pi[0] - s.density[0])
        mixture.visit_ratio[0] = s.usual_visit_ratio * min(_DENSE / s.density[0], 1.0) ** 1.5
    period = math.ceil(min(_DENSE / s.density[0], _LONGEST_PERIOD))
    if state.iteration % period:
        return
    pair = s.pairs[state.iteration // period % len(s.pairs)]
    read_shares(mixture, s.old.shares)
    log_ratio = _propose_shares(mixture, pair, s.old.shares, s.new.shares)
    stretch = (dot(s.old.shares, mixture.ratios) / dot(s.new.shares, mixture.ratios)) ** s.following
    set_covariance(s.old, mixture.covariance, 1.0)
    set_covariance(s.new, mixture.covariance, stretch)
    annealed, remainder = _anneal(s)
    log_ratio += _log_prior_ratio(mixture, stretch) + annealed
    pair.tuner.acceptance[0] = acceptance_probability(log_ratio)  # no shorter step would lessen the remainder
    tune(pair.tuner)
    log_ratio += remainder
    count_move(state.tally, acceptance_probability(log_ratio))
    if not accepts(state.rng, log_ratio):
        pair.direction[0] *= -1
        return
    keep_pass(mixture, False)
    write_shares(mixture, s.new.shares)
    _stretch(mixture, stretch, len(mixture.variances) == 0)
    for j in range(len(mixture.variances)):
        mixture.variances[j] = mixture.multiples[j] * mixture.scales[0]


@kernel
def _propose_shares(mixture: MarkerMixture, pair: _SharePair, old: Vector, new: Vector) -> float:
    """Step in the log of the ratio of two shares, and keep their sum. Return the log ratio of that log's prior."""
    a, b = pair.first, pair.second
    step = pair.direction[0] * pair.tuner.step_sizes[0] * (0.5 + uniform(mixture.state.rng))
    first = old[a] * math.exp(step)
    factor = (old[a] + old[b]) / (first + old[b])
    copy(old, new)
    new[a], new[b] = first * factor, old[b] * factor
    return mixture.concentrations[a] * (step + math.log(factor)) + mixture.concentrations[b] * math.log(factor)


@kernel
def _log_prior_ratio(mixture: MarkerMixture, stretch: float) -> float:
    """Give the log prior ratio for stretching Σ and any free scales, as densities of the log of the stretch."""
    size, value = len(mixture.scales), 0.0
    if not len(mixture.typical_scales):
        value += prior_exponent(mixture, mixture.covariance) * (1 / stretch - 1)
        return value - 0.5 * size * (mixture.nu + size - 1) * math.log(stretch)
    for t in range(size):
        value += 0.5 * (math.log(stretch) - (stretch - 1) * mixture.scales[t] / mixture.typical_scales[t])
    return value


@kernel
def _stretch(mixture: MarkerMixture, stretch: float, common: bool) -> None:
    for t in range(len(mixture.typical_scales)):
        mixture.scales[t] *= stretch
    if common:  # otherwise Σ is the scale
        for t in range(len(mixture.scales)):
            for u in range(len(mixture.scales)):
                mixture.covariance[t, u] *= stretch


@kernel
def _anneal(s: _Move) -> tuple[float, float]:
    """Take all markers to the new prior. Return their log likelihood ratio, and the change in the remainders."""
    mixture = s.mixture
    begin_pass(mixture)
    for j in range(len(mixture.variances)):
        set_multiple(mixture, j)
    forwards = uniform(mixture.state.rng) < 0.5
    if mixture.records.exact:
        return _anneal_markers(s, s.markers, forwards), 0.0
    length = math.ceil(len(s.markers) * s.chunks.tuner.step_sizes[0] / _SHORTER_CHUNKS)
    log_ratio, remainder, count = 0.0, 0.0, math.ceil(len(s.markers) / length)
    for k in range(count):
        first = length * (k if forwards else count - 1 - k)
        markers = s.markers[first : first + length]
        open_chunk(s.chunks, markers)
        log_ratio += _anneal_markers(s, markers, forwards)
        remainder += close_chunk(s.chunks, markers)
    return log_ratio, remainder


@kernel
def _anneal_markers(s: _Move, markers: Indices, forwards: bool) -> float:
    """Take these markers from the old prior to the new one, and return the sum of their log likelihood ratios."""
    mixture, log_ratio, product = s.mixture, 0.0, 1.0
    information, rhs = scratch((s.size, s.size)), scratch((s.size,))
    for k in range(len(markers)):
        j, following = in_turn(markers, k, forwards)
        multiple = mixture.multiples[j] if len(mixture.multiples) else 1.0
        regress(mixture.records, j, following, mixture.drawn, information, rhs)
        old_mass, old_offset = weigh(s.old, information, rhs, multiple, 1.0)
        mass, offset = weigh(s.new, information, rhs, multiple, 1.0)
        log_ratio, product = log_ratio + offset - old_offset, product * (mass / old_mass)
        if not 1e-100 < product < 1e100:  # a log for every marker would be slow
            log_ratio, product = log_ratio + math.log(product), 1.0
        draw_marker(mixture, s.new, j, mass, rhs)
    return log_ratio + math.log(product)
