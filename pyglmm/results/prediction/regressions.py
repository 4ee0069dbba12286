"""Effects that a fit has no draws of, but that covary with some that it has, within each level of a term."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class RegressedEffects(ABC):
    """The regression of a term's last columns on its first ones, whose effects are known.

    At each draw, two covariance matrices follow the draw's own parameters. The first is between all the columns. The
    second is between the last ones, given the effects of the first.
    """

    known: int  # columns
    unknown: int
    cells: np.ndarray  # where the term's fitted matrix is among a draw's values
    start: int  # of the matrices that it adds

    @property
    def joint_cells(self) -> np.ndarray:
        size = self.known + self.unknown
        return self.start + np.arange(size**2).reshape(size, size)

    @property
    def conditional_cells(self) -> np.ndarray:
        return self.start + self.joint_cells.size + np.arange(self.unknown**2).reshape(self.unknown, -1)

    @property
    def stop(self) -> int:
        return self.start + self.joint_cells.size + self.unknown**2

    def matrices(self, values: np.ndarray) -> np.ndarray:
        """Give the two matrices, as one vector."""
        joint, known = self._joint(values), self.known
        conditional = joint[known:, known:] - self.slopes(values) @ joint[:known, known:]
        np.fill_diagonal(conditional, conditional.diagonal().clip(1e-15 * joint.diagonal()[known:]))  # against rounding
        return np.append(joint, conditional)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Give unknown × known columns of the weights that turn the known effects into the expected unknown ones."""
        joint, known = self._joint(values), self.known
        return np.linalg.solve(joint[:known, :known], joint[:known, known:]).T

    @abstractmethod
    def _joint(self, values: np.ndarray) -> np.ndarray:
        """Give the covariance matrix of all the columns, at a draw that has these values."""


class JoinedResiduals(RegressedEffects):
    """The residuals that `covu` has joined to random effects."""

    @property
    def joint_cells(self) -> np.ndarray:
        """The joint matrix is the fitted one, so that a result can count the cells of its random columns alone."""
        return self.cells

    def _joint(self, values: np.ndarray) -> np.ndarray:
        return values[self.cells]


@dataclass(frozen=True, eq=False)
class NewTimes(RegressedEffects):
    """The effects of an `ar1` term at times that the fitted data lacked."""

    times: np.ndarray  # the fitted ones and then the new ones, in units of the shortest fitted step

    def _joint(self, values: np.ndarray) -> np.ndarray:
        # Between whole steps a negative ρ has no real power. Its real part, |ρ|^d cos(πd), is a valid correlation.
        nearest = np.diff(self.times[: self.known]).argmin()
        variance, covariance = values[self.cells[nearest, nearest : nearest + 2]]
        distance = np.abs(self.times[:, None] - self.times)
        return variance * abs(covariance / variance) ** distance * (np.cos(np.pi * distance) if covariance < 0 else 1)
