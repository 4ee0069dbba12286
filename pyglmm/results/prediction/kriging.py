"""The effects of a field at a table's plots: drawn afresh, or given those at the fitted plots, which is kriging.

Along one axis, a line of new plots depends only on the nearest fitted line on each side. The fitted plots make a whole
grid, so that regression can be applied to one axis after another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pyglmm.compiled import Integers, Matrix, Vector, kernel
from pyglmm.errors import PyglmmError
from pyglmm.model.covariances.fields import Field


@dataclass(frozen=True, eq=False)
class Kriging:
    """The distribution of a field's effects at some plots, given the effects at some of them or at none.

    If any are given, each plot has a conditional covariance matrix, and these follow a draw's own parameters.
    """

    field: Field
    given: np.ndarray  # for each plot, whether its effects are known
    cells: np.ndarray  # where Σ is among a draw's values
    complements: np.ndarray  # where each axis's 1 - ρ is among them
    start: int  # of the matrices that it adds

    @property
    def stop(self) -> int:
        return self.start + self.cells.size * len(self.given) * bool(self.given.any())

    def covariance_cells(self, i: np.ndarray, j: np.ndarray, plot: np.ndarray) -> np.ndarray:
        """Find the element (i, j) of some plots' covariance matrices among the parameters."""
        return self.start + (i * len(self.cells) + j) * len(self.given) + plot if self.given.any() else self.cells[i, j]

    def matrices(self, values: np.ndarray) -> np.ndarray:
        """Give the conditional covariance matrices of all the plots, as one vector."""
        if not self.given.any():
            return np.zeros(0)
        explained = np.prod([share for _, _, share in self._regressions(values)], axis=0)
        return np.outer(values[self.cells], (1 - explained).clip(0)).ravel()

    def expected(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Give the expected effects of all the plots, from the `known` effects, which are given plots × columns."""
        effects = np.zeros((len(self.given), known.shape[1]))
        effects[self.given] = known
        for neighbours, slopes, _ in self._regressions(values):
            effects = (slopes[:, :, None] * effects[neighbours]).sum(axis=0)
        return effects

    def correlate(self, values: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Turn independent draws for plots × columns into departures from the expected effects."""
        for axis, before in enumerate(self.field.grid.before):
            _autoregress(before, self._correlations(values, axis, self._gaps[axis]), noise)
        return noise - self.expected(values, noise[self.given]) if self.given.any() else noise

    @cached_property
    def _gaps(self) -> list[np.ndarray]:
        return [self.field.gaps(axis) for axis in range(len(self.field.axes))]

    @cached_property
    def _neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, the plots on the nearest given lines before and after each plot, and the steps to them."""
        grid, found = self.field.grid, []
        for axis, along in enumerate(self.field.axes):
            lines = pd.MultiIndex.from_arrays([grid.group, grid.positions[axis]])
            known = lines.isin(lines[self.given])
            sides = np.where(
                known, [np.arange(len(known)), np.full(len(known), -1)], [grid.before[axis], grid.after[axis]]
            )
            for side in sides:
                while (further := (side >= 0) & ~known[side]).any():
                    side[further] = side[side[further]]
            found.append((sides, grid.distances(axis, sides, along.step)))
        return found

    def _regressions(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each axis's nearest given plots, the slopes on them, and the share of variance that they explain."""
        for axis, (neighbours, steps) in enumerate(self._neighbours):
            r = self._correlations(values, axis, steps)
            slopes = r * (1 - r[::-1] ** 2) / (1 - r.prod(axis=0) ** 2)
            yield neighbours, slopes, (slopes * r).sum(axis=0)

    def _correlations(self, values: np.ndarray, axis: int, steps: np.ndarray) -> np.ndarray:
        rho = 1 - values[self.complements[axis]]
        if rho < 0 and (steps != steps.round()).any():
            raise PyglmmError(
                f"The correlation along {self.field.axes[axis].name} is negative in some draws, which means nothing "
                "between whole steps. Keep newdata to positions that are whole steps from the fitted ones."
            )
        return rho**steps


@kernel
def _autoregress(before: Integers, correlations: Vector, values: Matrix) -> None:
    for plot in range(len(before)):
        if before[plot] >= 0:
            r = correlations[plot]
            for j in range(values.shape[1]):
                values[plot, j] = r * values[before[plot], j] + (1 - r * r) ** 0.5 * values[plot, j]
