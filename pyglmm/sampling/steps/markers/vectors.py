"""The general sweep: for BayesR, for markers that act on several traits, and for any likelihood.

A marker's class is drawn with its effects integrated out, and then its effects on all the traits together. Markers
with no effect are passed over as in the scalar sweep. Unless the records are exact, the markers that are visited are
taken in chunks of random lengths, each of which is accepted or refused.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Constant, Indices, Struct, Vector, inline, kernel, scratch
from pyglmm.compiled.random import accepts, uniform
from pyglmm.latent.tally import count_move
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.generic.tuner import acceptance_probability, tune
from pyglmm.sampling.steps.markers.chunks import Chunks, close_chunk, open_chunk, refuse_chunk
from pyglmm.sampling.steps.markers.design import REBUILD_EVERY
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
)
from pyglmm.sampling.steps.markers.parameters import draw_parameters
from pyglmm.sampling.steps.markers.records import regress

# In so many iterations at the start of burn-in, a chunk is kept whenever it raises the likelihood. The stand-in can be
# too poor there for a large effect ever to be accepted.
_CLIMBING = 50


class _VectorSweep(Struct):
    size: Constant  # the number of traits
    mixture: MarkerMixture
    prior: MixturePrior
    chunks: Chunks
    presence: Vector  # the share of burn-in that each marker has spent in the model
    visits: Indices


def vector_sweep(mixture: MarkerMixture, chunks: Chunks) -> Step:
    step = _VectorSweep(
        size=len(mixture.scales),
        mixture=mixture,
        prior=MixturePrior.of(mixture),
        chunks=chunks,
        presence=np.zeros(len(mixture.classes)),
        visits=np.zeros(len(mixture.classes), np.uint32),
    )
    variances = mixture.variances if len(mixture.variances) else mixture.covariance
    return Step(Call.of(_sweep, step), (variances, step.presence, *chunks.memory))


@kernel
def _sweep(s: _VectorSweep) -> None:
    mixture, prior, state = s.mixture, s.prior, s.mixture.state
    begin_pass(mixture)
    read_shares(mixture, prior.shares)
    set_covariance(prior, mixture.covariance, 1.0)
    odds, planned = (1 - mixture.pi[0]) / mixture.pi[0] if mixture.pi[0] else math.inf, 0
    for j in range(len(s.visits)):
        s.visits[planned] = j
        planned += (uniform(state.rng) < _chance(s, j, odds)) | (mixture.classes[j] > 0)
    visits = s.visits[:planned]
    if len(mixture.variances):
        for j in visits:
            set_multiple(mixture, j)
    if mixture.records.exact:
        _visit(s, visits, True, odds)
    else:
        _visit_in_chunks(s, visits, odds)
    keep_pass(mixture, state.iteration % REBUILD_EVERY == 0)
    if state.tuning:
        rate = 2 / (state.iteration + 20)
        for j in range(len(s.presence)):
            s.presence[j] += rate * ((mixture.classes[j] > 0) - s.presence[j])
        for t in range(s.size):
            for j in range(s.chunks.mean_effects.shape[1]):
                s.chunks.mean_effects[t, j] += rate * (mixture.effects[t, j] - s.chunks.mean_effects[t, j])
    draw_parameters(mixture)


@kernel
def _visit(s: _VectorSweep, markers: Indices, forwards: bool, prior_odds: float) -> None:
    """Draw each of these markers in turn, given all the others."""
    mixture, information, rhs = s.mixture, scratch((s.size, s.size)), scratch((s.size,))
    for k in range(len(markers)):
        j, following = in_turn(markers, k, forwards)
        multiple = mixture.multiples[j] if len(mixture.multiples) else 1.0
        regress(mixture.records, j, following, mixture.drawn, information, rhs)
        mass, _ = weigh(s.prior, information, rhs, multiple, _chance(s, j, prior_odds))
        draw_marker(mixture, s.prior, j, mass, rhs)


@kernel
def _visit_in_chunks(s: _VectorSweep, visits: Indices, prior_odds: float) -> None:
    chunks, state, first, count, accepted = s.chunks, s.mixture.state, 0, 0, 0.0
    while first < len(visits):
        markers = visits[first : first + 1 + int(2 * uniform(state.rng) * chunks.tuner.step_sizes[0] * len(visits))]
        open_chunk(chunks, markers)
        _visit(s, markers, uniform(state.rng) < 0.5, prior_odds)
        log_ratio = close_chunk(chunks, markers)
        climbed = s.mixture.records.log_likelihood > chunks.start_log_likelihood
        if not (accepts(state.rng, log_ratio) or (climbed and state.tuning and state.iteration < _CLIMBING)):
            refuse_chunk(chunks, markers)
        first, count, accepted = first + len(markers), count + 1, accepted + acceptance_probability(log_ratio)
    if count:
        chunks.tuner.acceptance[0] = accepted / count
        count_move(state.tally, accepted / count)
        tune(chunks.tuner)


@inline
def _chance(s: _VectorSweep, j: int, prior_odds: float) -> float:
    """Give the probability of a visit while the marker has no effect."""
    return min(s.mixture.visit_ratio[0] * max(prior_odds, s.presence[j]), 1.0)
