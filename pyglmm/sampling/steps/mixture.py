"""The Metropolis-Hastings move of φ with ε held.

Each iteration takes one move from a menu. Burn-in learns which go furthest, but every move keeps some share, down to a
short random walk. So a poor approximation costs speed and never correctness.
"""

import math

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run
from pyglmm.compiled.random import accepts, uniform
from pyglmm.linalg.dense import copy
from pyglmm.sampling.steps.base import Step
from pyglmm.sampling.steps.reference import Reference, propose
from pyglmm.sampling.steps.transfers import Trades, trade
from pyglmm.sampling.targets import surrogate
from pyglmm.sampling.targets.marginal import Pair, factorise, here, place
from pyglmm.sampling.targets.surrogate import Surrogate, wander

# Each move's stride, and the t's degrees of freedom. Two more follow: a trade, and a proposal from the surrogate.
_MENU = np.array([(1.0, 30), (1.0, 4), (0.75, 10), (0.45, 10), (0.2, 10), (0.05, 10)])
_TRADE = len(_MENU)
_FIRST_SHARES = (0.3, 0.1, 0.2, 0.2, 0.1, 0.1, 0.1, 0.0)
_ROUGH_SHARES = (0.03, 0.03, 0.65, 0.2, 0.03, 0.01, 0.05, 0.0)
_RESERVED = 0.15  # the share that is spread over all moves
_LITTLE_HEADWAY = 0.6  # as the mean squared jump of a standardised coordinate, which is 2 for independent draws

# The columns of the log. φ before the move, and the proposal, follow.
_MOVE, _CHANCE, _LIKELIHOOD_CHANGE, _PRIOR_CHANGE, _PHI = range(5)


class Walk(Struct):
    pair: Pair
    reference: Reference
    surrogate: Surrogate
    trades: Trades
    shares: Vector  # of each move
    stalled: Vector  # one number: 1 if the moves make little headway
    helpers: list[Call]  # that follow each move
    log: Matrix  # a row for each of the first iterations

    @classmethod
    def of(cls, pair: Pair, reference: Reference, imitation: Surrogate, trades: Trades, logged: int) -> "Walk":
        log = np.zeros((logged, _PHI + 2 * len(reference.mean)))
        trades.refit(reference.root)
        return cls(
            pair=pair,
            reference=reference,
            surrogate=imitation,
            trades=trades,
            shares=_possible(_FIRST_SHARES, trades),
            stalled=np.zeros(1),
            helpers=[],
            log=log,
        )

    def step(self) -> Step:
        fitted = *self.reference.memory, *surrogate.memory(self.surrogate), self.trades.cumulative
        return Step(Call.of(_step, self), (self.shares, self.stalled, self.log, *fitted))


def _possible(shares: tuple[float, ...], trades: Trades) -> np.ndarray:
    """A model with one variance has nothing to trade."""
    weight = np.array(shares)
    weight[_TRADE] *= len(trades.first) > 0
    return weight / weight.sum()


@kernel
def _step(walk: Walk) -> None:
    pair, rng = walk.pair, walk.pair.state.rng
    point, spare = here(pair), pair.points[1 - int(pair.current[0])]
    phi, proposed = point.coordinates.phi, spare.coordinates.phi
    move, rest = 0, uniform(rng) - walk.shares[0]
    while rest > 0 and move <= _TRADE:
        move += 1
        rest -= walk.shares[move]
    if move < len(_MENU):
        log_ratio = propose(rng, walk.reference, _MENU[move, 0], _MENU[move, 1], phi, proposed)
    elif move == _TRADE:
        log_ratio = trade(rng, walk.trades, phi, proposed)
    else:
        log_ratio = wander(walk.surrogate, rng, walk.reference, walk.trades, phi, proposed)
    if finite(factorise(spare)) and len(spare.stand_ins):
        place(spare)
    change = spare.log_marginal + spare.remainder - point.log_marginal - point.remainder
    log_ratio += change + spare.log_prior - point.log_prior
    if not finite(log_ratio):
        log_ratio = -math.inf
    if accepts(rng, log_ratio):
        pair.current[0] = 1 - pair.current[0]
    if pair.state.iteration < len(walk.log):
        row = walk.log[pair.state.iteration]
        row[_MOVE], row[_CHANCE] = move, math.exp(min(log_ratio, 0.0))
        row[_LIKELIHOOD_CHANGE], row[_PRIOR_CHANGE] = change, spare.log_prior - point.log_prior
        copy(phi, row[_PHI : _PHI + len(phi)])
        copy(proposed, row[_PHI + len(phi) :])
    for helper in walk.helpers:
        run(helper)


def retune(walk: Walk, end: int, last: bool, rough: bool) -> None:
    """Learn from the iterations up to `end`, but for the first few, when the chain may not have arrived.

    `rough` is whether the remainder changes much with φ. Its noise then spoils the surrogate's fit, and fresh draws
    seem to go far but leave the chain stuck in the tails. Strides of middling length do best.
    """
    reference, log = walk.reference, walk.log[end // 6 : end]
    size, chance = len(reference.mean), log[:, _CHANCE]
    before, proposed = log[:, _PHI : _PHI + size], log[:, _PHI + size :]
    gains = chance * np.minimum((((proposed - before) @ reference.whitener.T) ** 2).mean(axis=1), 4)

    reference.refit(np.vstack([before, proposed]), np.append(1 - chance, chance), effective=gains.sum() / 3)

    walk.trades.refit(reference.root)
    if rough:
        walk.shares[:] = _possible(_ROUGH_SHARES, walk.trades)
        return

    # A proposal far below the posterior says little about its bulk.
    fall = -(log[:, _LIKELIHOOD_CHANGE] + log[:, _PRIOR_CHANGE])
    usable = np.flatnonzero(np.abs(fall) < 30)[-4000:]
    weight = 1 / (1 + np.maximum(np.abs(fall[usable]) - 2, 0)) ** 2
    surrogate.fit(walk.surrogate, before[usable], proposed[usable], log[usable, _LIKELIHOOD_CHANGE], weight)

    recent = slice(len(log) - end // 2, None)
    walk.stalled[0] = gains[recent].mean() < (_LITTLE_HEADWAY if last else _LITTLE_HEADWAY / 3)  # they still improve
    walk.shares[:] = _shares(walk, log[recent, _MOVE].astype(int), gains[recent], last)


def _shares(walk: Walk, moves: np.ndarray, gains: np.ndarray, last: bool) -> np.ndarray:
    count, can_trade = len(walk.shares), len(walk.trades.first) > 0
    merit = (np.bincount(moves, gains, count) + 3 * gains.mean()) / (np.bincount(moves, minlength=count) + 3)
    merit /= max(np.delete(merit, _TRADE).max(), 1e-300)
    weight = np.where(np.arange(count) == _TRADE, 0, merit.clip(max=1) ** 12 + 1e-12)
    # The surrogate improves with each fit, so it gets a fair trial every time but the last.
    weight[-1] = max(weight[-1], 0 if last and (moves == count - 1).any() else weight[:-1].sum())
    weight[-1] *= walk.surrogate.reach[0] > 0
    # A trade moves two coordinates alone, so it goes with the best of the others and never takes their place.
    weight[_TRADE] = weight.sum() * min(merit[_TRADE], 1) ** 2 * can_trade
    reserved = np.append(np.ones(_TRADE), [can_trade, 0])
    return _RESERVED * reserved / reserved.sum() + (1 - _RESERVED) * weight / weight.sum()
