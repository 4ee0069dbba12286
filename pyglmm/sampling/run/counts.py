"""What a chain has counted of its moves and its divergent trajectories since burn-in."""

from dataclasses import dataclass

import numpy as np

UNCOUNTED = -1  # marks a draw that was made by a release that kept no counts


@dataclass(frozen=True, eq=False)
class Counts:
    """A chain's tally, as a snapshot keeps it."""

    by_draw: np.ndarray  # the divergences up to each stored draw. Running totals stay right when the draws are thinned
    iterations: int = 0  # that the counts cover, which leaves out any that an earlier release made
    moves: int = 0
    accepted: float = 0.0
    divergences: int = 0
    divergent_iterations: int = 0  # an iteration of a scheme with several blocks has several trajectories

    @classmethod
    def after_uncounted(cls, draws: int) -> "Counts":
        """Begin to count in a chain that has so many draws already."""
        return cls(np.full(draws, UNCOUNTED, np.int64))

    @property
    def acceptance(self) -> float:
        """The mean probability of acceptance. A scheme that makes only Gibbs draws accepts them all."""
        return self.accepted / self.moves if self.moves else 1.0
