"""The short chain on the surrogate, which makes most of the proposals for φ.

The chain passes through a few candidates, and φ takes a random place among them. They are paired off, those that lie
most nearly opposite first, and φ's partner is proposed. The pairing does not depend on which one φ is, so the move
is reversible for the surrogate. Like a reflected draw of the skewed t, it makes the chain's autocorrelation negative.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, finite, kernel, run, scratch
from pyglmm.compiled.random import accepts, uniform
from pyglmm.linalg.dense import copy, dot
from pyglmm.sampling.samplers.marginal.proposals.skew_t import SkewT, standardise, step_from
from pyglmm.sampling.samplers.marginal.proposals.surrogate import Surrogate, evaluate_surrogate
from pyglmm.sampling.steps.generic.metropolis import Move
from pyglmm.sampling.steps.generic.transfer import Transfers, transfer

_DF = 6.0  # of the t that the steps draw from
_STEP_SIZES = (1.0, 1.0, 0.0, 0.7, 1.0, 0.7, 0.4)  # 0 is a transfer, which comes back from a variance near zero


class _ShortChain(Struct):
    move: Move
    surrogate: Surrogate
    evaluate: Call
    reference: SkewT
    transfers: Transfers


def short_chain(move: Move, surrogate: Surrogate, reference: SkewT, transfers: Transfers) -> Call:
    """Bind the call that sets a move's proposal and its Hastings ratio."""
    evaluate = Call.of(evaluate_surrogate, surrogate)
    chain = _ShortChain(move=move, surrogate=surrogate, evaluate=evaluate, reference=reference, transfers=transfers)
    return Call.of(_propose, chain)


@kernel
def _propose(chain: _ShortChain) -> None:
    surrogate, reference, transfers, move = chain.surrogate, chain.reference, chain.transfers, chain.move
    count, trial, rng, phi = surrogate.candidates, surrogate.coordinates.phi, move.rng, move.origin
    points, x, moved = scratch((count, len(phi))), scratch((count, len(phi))), scratch(phi.shape)
    densities, references, current = scratch((count,)), scratch((count,)), int(count * uniform(rng))
    copy(phi, trial)
    copy(phi, points[current])
    run(chain.evaluate)
    densities[current], references[current] = surrogate.log_density, standardise(reference, _DF, phi, x[current])
    if not finite(densities[current]):
        copy(phi, move.proposed)
        move.log_hastings = -math.inf
        return
    for made in range(1, count):  # forwards from φ's place, and then backwards
        forwards = current + made < count
        new = current + made if forwards else count - 1 - made
        old = new - 1 if forwards else new + 1
        copy(points[old], points[new])
        copy(x[old], x[new])
        densities[new], references[new] = densities[old], references[old]
        for step in range(surrogate.gap):
            # Each link of the chain has its current kind of step, whichever way it is crossed.
            link = old * surrogate.gap + (step if forwards else -1 - step)
            step_size = _STEP_SIZES[link % len(_STEP_SIZES)]
            if step_size or not len(transfers.first):
                under_reference = step_from(rng, reference, step_size or 1.0, _DF, x[new], moved, trial)
                log_ratio = references[new] - under_reference
            else:
                log_ratio = transfer(rng, transfers, points[new], trial)
                under_reference = standardise(reference, _DF, trial, moved)
            run(chain.evaluate)
            proposed = surrogate.log_density
            if finite(proposed) and accepts(rng, log_ratio + proposed - densities[new]):
                densities[new], references[new] = proposed, under_reference
                copy(trial, points[new])
                copy(moved, x[new])
    chosen = partner(x, current)
    copy(points[chosen], move.proposed)
    move.log_hastings = densities[current] - densities[chosen]


@kernel
def partner(x: Matrix, current: int) -> int:
    """Pair off an even number of rows, at the widest angles first, and return the row that goes with `current`."""
    cosines, free = scratch((len(x), len(x))), scratch((len(x),))
    for i in range(len(x)):
        free[i] = math.sqrt(dot(x[i], x[i])) + 1e-300  # its length, until it is paired
        for j in range(i):
            # With one coordinate every cosine is 1 or -1. Rounding it keeps the last digits from breaking those ties.
            cosines[i, j] = np.float32(dot(x[i], x[j]) / free[i] / free[j])
    for _ in range(len(x) // 2):
        first, second, least = current, current, math.inf
        for i in range(len(x)):
            for j in range(i):
                if free[i] and free[j] and cosines[i, j] < least:
                    first, second, least = i, j, cosines[i, j]
        if (first - current) * (second - current) == 0:
            return first + second - current
        free[first] = free[second] = 0.0
    return current
