"""The running count of how a chain's Metropolis and Hamiltonian moves have fared."""

from pyglmm.compiled import Struct, inline


class Tally(Struct):
    """Steps add to the tally, and never read it. The chain clears it during burn-in."""

    moves: int = 0
    accepted: float = 0.0  # the sum of the probabilities with which the moves were accepted
    divergences: int = 0  # of Hamiltonian trajectories


@inline
def count_move(tally: Tally, acceptance: float) -> None:
    """Count one move. Many small moves that are made side by side count as one, with their mean acceptance."""
    tally.moves += 1
    tally.accepted += acceptance
