"""The marginal sampler's proposal for φ: a mixture of moves.

Each iteration takes one move from a menu. Burn-in learns which go furthest, but every move keeps some share, down to a
short random walk. So a poor approximation costs speed and never correctness.
"""

import numpy as np

from pyglmm.compiled import Call, Matrix, Struct, Vector, kernel, run
from pyglmm.compiled.random import uniform
from pyglmm.latent.state import State
from pyglmm.linalg.dense import copy
from pyglmm.sampling.samplers.marginal.proposals import surrogate
from pyglmm.sampling.samplers.marginal.proposals.short_chain import short_chain
from pyglmm.sampling.samplers.marginal.proposals.skew_t import SkewT, propose
from pyglmm.sampling.samplers.marginal.proposals.surrogate import Surrogate
from pyglmm.sampling.steps.generic.metropolis import Move, Proposal
from pyglmm.sampling.steps.generic.transfer import Transfers, transfer
from pyglmm.sampling.targets.base import Target

# Each move's step size, and the t's degrees of freedom. Two more follow: a transfer, and a proposal from the surrogate.
_MENU = np.array([(1.0, 30), (1.0, 4), (0.75, 10), (0.45, 10), (0.2, 10), (0.05, 10)])
_TRANSFER = len(_MENU)
_FIRST_SHARES = (0.3, 0.1, 0.2, 0.2, 0.1, 0.1, 0.1, 0.0)
_ROUGH_SHARES = (0.03, 0.03, 0.65, 0.2, 0.03, 0.01, 0.05, 0.0)
_STAND_IN = 0.75  # the least share of a stand-in, since the burn-in after a survey is too short to judge it
_RESERVED = 0.08  # the share that is spread over all moves
_LITTLE_HEADWAY = 0.6  # as the mean squared jump of a standardised coordinate, which is 2 for independent draws

# The columns of the log. φ before the move, and the proposal, follow.
_MOVE, _CHANCE, _LIKELIHOOD_CHANGE, _PRIOR_CHANGE, _PHI = range(5)


class ProposalMixture(Struct):
    state: State
    move: Move
    reference: SkewT
    surrogate: Surrogate
    transfers: Transfers
    short_chain: Call  # proposes from the surrogate, or from a surveyed stand-in that takes its place
    surveyed: int = 0
    shares: Vector  # of each kind of move
    chosen: int = 0  # the kind of move that was last drawn
    stalled: Vector  # one number: 1 if the moves make little headway
    log: Matrix  # a row for each of the first iterations

    @classmethod
    def of(
        cls, state: State, target: Target, reference: SkewT, fitted: Surrogate, transfers: Transfers, logged: int
    ) -> "ProposalMixture":
        transfers.refit(reference.root)
        move = Move.of(state, target)
        return cls(
            state=state,
            move=move,
            reference=reference,
            surrogate=fitted,
            transfers=transfers,
            short_chain=short_chain(move, fitted, reference, transfers),
            shares=_possible(_FIRST_SHARES, transfers),
            stalled=np.zeros(1),
            log=np.zeros((logged, _PHI + 2 * len(reference.mean))),
        )

    def visited(self, end: int) -> np.ndarray:
        """Give the values of φ in the iterations up to `end`, but for the first few."""
        return self.log[end // 6 : end, _PHI : _PHI + len(self.reference.mean)]

    def use_stand_in(self, propose: Call, draws: np.ndarray) -> None:
        """Propose from a stand-in in place of the surrogate, and fit the other moves to draws from it."""
        self.short_chain, self.surveyed = propose, True
        self.reference.refit(draws, np.ones(len(draws)), effective=len(draws) / 4)
        self.transfers.refit(self.reference.root)
        self.shares[:] = _with_stand_in(self.shares)

    def proposal(self) -> Proposal:
        fitted = *self.reference.memory, *surrogate.memory(self.surrogate), self.transfers.cumulative
        memory = self.shares, self.stalled, self.log, *fitted
        return Proposal(self.move, Call.of(_draw, self), Call.of(_log_outcome, self), memory)


def _with_stand_in(shares: np.ndarray) -> np.ndarray:
    return (1 - _STAND_IN) * shares + _STAND_IN * (np.arange(len(shares)) == len(shares) - 1)


def _possible(shares: tuple[float, ...], transfers: Transfers) -> np.ndarray:
    """Scale the shares to sum to 1. Transfers get none in a model with only one variance."""
    weight = np.array(shares)
    weight[_TRANSFER] *= len(transfers.first) > 0
    return weight / weight.sum()


@kernel
def _draw(mixture: ProposalMixture) -> None:
    move, rng, reference = mixture.move, mixture.move.rng, mixture.reference
    kind, rest = 0, uniform(rng) - mixture.shares[0]
    while rest > 0 and kind <= _TRANSFER:
        kind += 1
        rest -= mixture.shares[kind]
    if kind < len(_MENU):
        move.log_hastings = propose(rng, reference, _MENU[kind, 0], _MENU[kind, 1], move.origin, move.proposed)
    elif kind == _TRANSFER:
        move.log_hastings = transfer(rng, mixture.transfers, move.origin, move.proposed)
    else:
        run(mixture.short_chain)
    mixture.chosen = kind


@kernel
def _log_outcome(mixture: ProposalMixture) -> None:
    if mixture.state.iteration < len(mixture.log):
        move, row = mixture.move, mixture.log[mixture.state.iteration]
        row[_MOVE], row[_CHANCE] = mixture.chosen, move.acceptance
        row[_LIKELIHOOD_CHANGE], row[_PRIOR_CHANGE] = move.density_change - move.prior_change, move.prior_change
        copy(move.origin, row[_PHI : _PHI + len(move.origin)])
        copy(move.proposed, row[_PHI + len(move.origin) :])


def retune(mixture: ProposalMixture, end: int, last: bool, rough: bool) -> None:
    """Learn from the iterations up to `end`, but for the first few, when the chain may not have arrived.

    `rough` is whether the remainder changes much with φ. Its noise then spoils the surrogate's fit, and fresh draws
    seem to go far but leave the chain stuck in the tails. Steps of middling size do best.
    """
    reference, log = mixture.reference, mixture.log[end // 6 : end]
    size, chance = len(reference.mean), log[:, _CHANCE]
    before, proposed = log[:, _PHI : _PHI + size], log[:, _PHI + size :]
    gains = chance * np.minimum((((proposed - before) @ reference.whitener.T) ** 2).mean(axis=1), 4)

    reference.refit(np.vstack([before, proposed]), np.append(1 - chance, chance), effective=gains.sum() / 3)

    mixture.transfers.refit(reference.root)
    if rough:
        mixture.shares[:] = _possible(_ROUGH_SHARES, mixture.transfers)
        return

    # A proposal far below the posterior says little about its bulk.
    fall = -(log[:, _LIKELIHOOD_CHANGE] + log[:, _PRIOR_CHANGE])
    usable = np.flatnonzero(np.abs(fall) < 30)
    weight = 1 / (1 + np.maximum(np.abs(fall[usable]) - 2, 0)) ** 2
    if not mixture.surveyed:
        surrogate.fit(mixture.surrogate, before[usable], proposed[usable], log[usable, _LIKELIHOOD_CHANGE], weight)

    recent = slice(len(log) - end // 2, None)
    mixture.stalled[0] = gains[recent].mean() < (
        _LITTLE_HEADWAY if last else _LITTLE_HEADWAY / 3
    )  # early windows ask less
    mixture.shares[:] = _shares(mixture, log[recent, _MOVE].astype(int), gains[recent], last)
    if mixture.surveyed:
        mixture.shares[:] = _with_stand_in(mixture.shares)


def _shares(mixture: ProposalMixture, moves: np.ndarray, gains: np.ndarray, last: bool) -> np.ndarray:
    """Share the iterations out among the kinds of move, by how far each has carried the chain."""
    count, can_transfer = len(mixture.shares), len(mixture.transfers.first) > 0
    merit = (np.bincount(moves, gains, count) + 3 * gains.mean()) / (np.bincount(moves, minlength=count) + 3)
    merit /= max(np.delete(merit, _TRANSFER).max(), 1e-300)
    weight = np.where(np.arange(count) == _TRANSFER, 0, merit.clip(max=1) ** 12 + 1e-12)
    # The surrogate improves with each fit, so it gets a fair trial every time but the last.
    weight[-1] = max(weight[-1], 0 if last and (moves == count - 1).any() else weight[:-1].sum())
    weight[-1] *= mixture.surveyed or mixture.surrogate.radius[0] > 0
    # A transfer moves two coordinates alone, so it goes with the best of the others and never takes their place.
    weight[_TRANSFER] = weight.sum() * min(merit[_TRANSFER], 1) ** 2 * can_transfer
    reserved = np.append(np.ones(_TRANSFER), [can_transfer, 0])
    return _RESERVED * reserved / reserved.sum() + (1 - _RESERVED) * weight / weight.sum()
