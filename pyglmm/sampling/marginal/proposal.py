"""The Metropolis-Hastings move of φ with ε held.

Proposals are autoregressive about a multivariate t fitted in burn-in. A long stride is a nearly independent draw and a
short one a random walk. Every move on the menu keeps some share, so a poor fit costs speed and never correctness.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, scratch
from pyglmm.compiled.random import Random, accepts, chi_square, normal, uniform
from pyglmm.linalg.dense import copy, dot
from pyglmm.sampling.marginal.point import Pair, factorise, here, place

# The stride, and the t's degrees of freedom.
MENU = np.array([(1.0, 30), (1.0, 4), (0.75, 10), (0.45, 10), (0.2, 10), (0.05, 10)])


class Reference(Struct):
    """The t distribution: φ = mean + root x."""

    mean: Vector
    root: Matrix
    whitener: Matrix

    @classmethod
    def of(cls, mean: np.ndarray, covariance: np.ndarray) -> "Reference":
        reference = cls(mean=np.zeros(len(mean)), root=np.zeros(covariance.shape), whitener=np.zeros(covariance.shape))
        reference.update(mean, covariance)
        return reference

    def update(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self.mean[:], self.root[:] = mean, np.linalg.cholesky(covariance)
        self.whitener[:] = np.linalg.inv(self.root)


@kernel
def propose(rng: Random, reference: Reference, stride: float, df: float, phi: Vector, out: Vector) -> float:
    """A step that is reversible for the t. Returns the log of its Hastings ratio."""
    size = len(phi)
    x = scratch((size,))
    for j in range(size):
        out[j] = phi[j] - reference.mean[j]
    for j in range(size):
        x[j] = dot(reference.whitener[j], out)
    before = df + dot(x, x)
    kept, spread = math.sqrt(1 - stride * stride), stride * math.sqrt(before / chi_square(rng, df + size))
    for j in range(size):
        x[j] = kept * x[j] + spread * normal(rng)
    for j in range(size):
        out[j] = reference.mean[j] + dot(reference.root[j], x)
    return 0.5 * (df + size) * math.log((df + dot(x, x)) / before)


class Walk(Struct):
    pair: Pair
    reference: Reference
    shares: Vector  # of each move
    log: Matrix  # of burn-in, a row an iteration: see `LOG`


# The columns of the log. φ before the move, and the proposal, follow.
LOG = MOVE, CHANCE, LIKELIHOOD_CHANGE, PRIOR_CHANGE = range(4)


@kernel
def _step(walk: Walk) -> None:
    pair, rng = walk.pair, walk.pair.state.rng
    point, spare = here(pair), pair.points[1 - int(pair.current[0])]
    phi, proposed = point.coordinates.phi, spare.coordinates.phi
    move, rest = 0, uniform(rng) - walk.shares[0]
    while rest > 0 and move < len(walk.shares) - 1:
        move += 1
        rest -= walk.shares[move]
    log_ratio = propose(rng, walk.reference, MENU[move, 0], MENU[move, 1], phi, proposed)
    if math.isfinite(factorise(spare)) and len(spare.stand_ins):
        place(spare)
    change = spare.log_marginal + spare.remainder - point.log_marginal - point.remainder
    log_ratio += change + spare.log_prior - point.log_prior
    if not math.isfinite(log_ratio):
        log_ratio = -math.inf
    if accepts(rng, log_ratio):
        pair.current[0] = 1 - pair.current[0]
    if pair.state.tuning:
        row = walk.log[pair.state.iteration]
        row[MOVE], row[CHANCE] = move, math.exp(min(log_ratio, 0.0))
        row[LIKELIHOOD_CHANGE], row[PRIOR_CHANGE] = change, spare.log_prior - point.log_prior
        copy(phi, row[4 : 4 + len(phi)])
        copy(proposed, row[4 + len(phi) :])


def bind(walk: Walk) -> Call:
    return Call.of(_step, walk)


def retune(walk: Walk, begin: int, end: int) -> None:
    """Refit the t, and the moves' shares, to these iterations of burn-in."""
    reference, log = walk.reference, walk.log[begin:end]
    size, chance = len(reference.mean), log[:, CHANCE]
    before, proposed = log[:, 4 : 4 + size], np.nan_to_num(log[:, 4 + size :])
    gains = chance * np.minimum((((proposed - before) @ reference.whitener.T) ** 2).mean(axis=1), 4)
    moves = log[:, MOVE].astype(int)
    tried = np.bincount(moves, minlength=len(MENU))
    merit = (np.bincount(moves, gains, len(MENU)) + gains.mean()) / (tried + 1)
    merit = (merit / max(merit.max(), 1e-300)) ** 6
    walk.shares[:] = 0.12 / len(MENU) + 0.88 * (merit + 1e-9) / (merit + 1e-9).sum()
    points, weights = np.vstack([before, proposed]), np.append(1 - chance, chance)
    mean = np.average(points, axis=0, weights=weights)
    spread = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    effective = gains.sum() / 3
    trust = effective / (effective + 2 * size + 5)
    reference.update(
        reference.mean + (effective + 1) / (effective + 3) * (mean - reference.mean),
        trust * spread + (1 - trust) * reference.root @ reference.root.T,
    )
