"""The effects of an `ar1` term at times that the fitted data lacked."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class NewTimes:
    """At each draw, two covariance matrices follow the draw's own parameters, from the place `start` on.

    The first is between all the times, the fitted ones first. The second is between the new times, given the effects
    at the fitted ones.
    """

    fitted: np.ndarray  # in units of their shortest step
    new: np.ndarray
    cells: np.ndarray  # where the fitted times' matrix is among a draw's values
    start: int

    @property
    def joint_cells(self) -> np.ndarray:
        size = len(self.fitted) + len(self.new)
        return self.start + np.arange(size**2).reshape(size, size)

    @property
    def conditional_cells(self) -> np.ndarray:
        return self.start + self.joint_cells.size + np.arange(len(self.new) ** 2).reshape(len(self.new), -1)

    @property
    def stop(self) -> int:
        return self.start + self.joint_cells.size + len(self.new) ** 2

    def matrices(self, values: np.ndarray) -> np.ndarray:
        """The two matrices, as one vector."""
        joint, count = self._joint(values), len(self.fitted)
        conditional = joint[count:, count:] - self.regression(values) @ joint[:count, count:]
        np.fill_diagonal(conditional, conditional.diagonal().clip(1e-15 * joint[0, 0]))  # against rounding
        return np.append(joint, conditional)

    def regression(self, values: np.ndarray) -> np.ndarray:
        """New × fitted times: the weights that give the expected new effects."""
        joint, count = self._joint(values), len(self.fitted)
        return np.linalg.solve(joint[:count, :count], joint[:count, count:]).T

    def _joint(self, values: np.ndarray) -> np.ndarray:
        """Between whole steps a negative ρ has no real power. Its real part, |ρ|^d cos(πd), is a valid correlation."""
        nearest, times = np.diff(self.fitted).argmin(), np.append(self.fitted, self.new)
        variance, covariance = values[self.cells[nearest, nearest : nearest + 2]]
        distance = np.abs(times[:, None] - times)
        return variance * abs(covariance / variance) ** distance * (np.cos(np.pi * distance) if covariance < 0 else 1)
