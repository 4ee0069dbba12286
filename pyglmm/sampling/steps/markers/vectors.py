"""The sweep for BayesR, and for markers that act on several traits.

A marker's class is drawn with its effects integrated out, and then its effects on all the traits together. Markers
with no effect are passed over as in the scalar sweep.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Constant, Indices, Struct, Vector, inline, kernel, scratch
from pyglmm.compiled.random import uniform
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.markers.design import REBUILD_EVERY
from pyglmm.sampling.steps.markers.mixture import (
    MarkerMixture,
    MixturePrior,
    begin_pass,
    draw_marker,
    keep_pass,
    read_shares,
    set_covariance,
    weigh,
)
from pyglmm.sampling.steps.markers.parameters import draw_parameters
from pyglmm.sampling.steps.markers.records import collect, regress


class _VectorSweep(Struct):
    size: Constant  # the number of traits
    mixture: MarkerMixture
    prior: MixturePrior
    presence: Vector  # the share of burn-in that each marker has spent in the model
    visits: Indices


def vector_sweep(mixture: MarkerMixture) -> Step:
    step = _VectorSweep(
        size=len(mixture.scales),
        mixture=mixture,
        prior=MixturePrior.of(mixture),
        presence=np.zeros(len(mixture.classes)),
        visits=np.zeros(len(mixture.classes), np.uint32),
    )
    return Step(Call.of(_sweep, step), (mixture.covariance, step.presence))


@kernel
def _sweep(s: _VectorSweep) -> None:
    mixture, prior, state = s.mixture, s.prior, s.mixture.state
    information, rhs = scratch((s.size, s.size)), scratch((s.size,))
    collect(mixture.records)
    begin_pass(mixture)
    read_shares(mixture, prior.shares)
    set_covariance(prior, mixture.covariance, 1.0)
    odds, planned = (1 - mixture.pi[0]) / mixture.pi[0] if mixture.pi[0] else math.inf, 0
    for j in range(len(s.visits)):
        s.visits[planned] = j
        planned += (uniform(state.rng) < _chance(s, j, odds)) | (mixture.classes[j] > 0)
    for k in range(planned):
        j = int(s.visits[k])
        regress(mixture.records, j, s.visits[min(k + 1, planned - 1)], mixture.drawn, information, rhs)
        mass, _ = weigh(prior, information, rhs, 1.0, _chance(s, j, odds))
        draw_marker(mixture, prior, j, mass, rhs)
    keep_pass(mixture, state.iteration % REBUILD_EVERY == 0)
    if state.tuning:
        rate = 2 / (state.iteration + 20)
        for j in range(len(s.presence)):
            s.presence[j] += rate * ((mixture.classes[j] > 0) - s.presence[j])
    draw_parameters(mixture)


@inline
def _chance(s: _VectorSweep, j: int, prior_odds: float) -> float:
    """The probability of a visit while the marker has no effect."""
    return min(s.mixture.visit_ratio[0] * max(prior_odds, s.presence[j]), 1.0)
