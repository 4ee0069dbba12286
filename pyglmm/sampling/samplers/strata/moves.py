"""The moves that a chain makes on the stand-in, and the proposal that they add up to."""

import math

from pyglmm.compiled import Call, Matrix, Struct, Vector, finite, kernel, run, scratch
from pyglmm.compiled.random import fill_normal, uniform
from pyglmm.latent.state import State
from pyglmm.linalg.dense import copy, dot
from pyglmm.sampling.steps.generic.hamiltonian import Hamiltonian
from pyglmm.sampling.steps.generic.metric import Metric
from pyglmm.sampling.steps.generic.metropolis import Move, Proposal, learn_nothing, metropolis
from pyglmm.sampling.steps.generic.transfer import Transfers, transfer
from pyglmm.sampling.targets.base import Stored, Target

MOST_STEPS = 128  # of a trajectory
_CAUTION = 0.05


class StandInMoves(Struct):
    """A Hamiltonian trajectory, with perhaps a transfer of variance on either side of it. The whole is reversible.

    Transfers cross the sharp bends between two competing variances, at which trajectories turn back.
    """

    stand_in: Target
    position: Vector
    hamiltonian: Hamiltonian
    trajectory: Call
    transfers: Transfers
    move: Move  # of a transfer
    transfer: list[Call]  # one call, if the model has two variances

    @classmethod
    def of(
        cls, state: State, stored: Stored, transfers: Transfers, metric: Metric, step_size: float, duration: float
    ) -> "StandInMoves":
        """`state` counts these moves, so it should not be a chain's own."""
        hamiltonian = Hamiltonian.of(state, stored.target, metric, step_size, MOST_STEPS, _CAUTION)
        hamiltonian.duration[0], hamiltonian.tuner.goal = duration, 0.85
        move = Move.of(state, stored.target)
        draw = Call.of(_draw_transfer, _Transfer(move=move, transfers=transfers))
        step = metropolis(stored.target, Proposal(move, draw, Call.of(learn_nothing, move), ()))
        return cls(
            stand_in=stored.target,
            position=stored.position,
            hamiltonian=hamiltonian,
            trajectory=hamiltonian.step().call,
            transfers=transfers,
            move=move,
            transfer=[step.call] * bool(len(transfers.first)),
        )


class _Transfer(Struct):
    move: Move
    transfers: Transfers


@kernel
def _draw_transfer(step: _Transfer) -> None:
    step.move.log_hastings = transfer(step.move.rng, step.transfers, step.move.origin, step.move.proposed)


@kernel
def advance(moves: StandInMoves) -> None:
    for turn in range(2):
        if len(moves.transfer) and uniform(moves.move.rng) < 0.5:
            run(moves.transfer[0])
        if not turn:
            run(moves.trajectory)


class StandInProposer(Struct):
    move: Move
    moves: StandInMoves
    count: int  # of those moves in a proposal
    blind: float  # the share of proposals that ignore the stand-in, and so can leave or enter a place where it is low


@kernel
def propose_from_stand_in(proposer: StandInProposer) -> None:
    move, moves, stand_in = proposer.move, proposer.moves, proposer.moves.stand_in
    if uniform(move.rng) < proposer.blind:
        if len(moves.transfer) and uniform(move.rng) < 0.5:
            move.log_hastings = transfer(move.rng, moves.transfers, move.origin, move.proposed)
        else:
            _walk(move, moves.hamiltonian.metric.root)
        return
    copy(move.origin, moves.position)
    stand_in.point.stale = True
    run(stand_in.begin)
    move.log_hastings = stand_in.point.log_density
    for _ in range(proposer.count if finite(move.log_hastings) else 0):
        advance(moves)
    run(stand_in.begin)
    move.log_hastings -= stand_in.point.log_density
    copy(moves.position, move.proposed)


@kernel
def _walk(move: Move, root: Matrix) -> None:
    step = scratch(move.origin.shape)
    fill_normal(move.rng, step)
    for j in range(len(step)):
        move.proposed[j] = move.origin[j] + 2 / math.sqrt(len(step)) * dot(root[j], step)
    move.log_hastings = 0.0
