"""The effects of a field at a table's levels: drawn afresh, or given those at the fitted levels, which is kriging."""

from dataclasses import dataclass

import numpy as np

from pyglmm.model.covariances.fields import Field, LevelRegression


@dataclass(frozen=True, eq=False)
class FieldEffects:
    """A field's effects when none of them is given."""

    field: Field
    cells: np.ndarray  # where Σ is among a draw's values
    parameters: np.ndarray  # where the field's own are

    def covariance_cells(self, i: np.ndarray, j: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Find the element (i, j) of some levels' covariance matrices among the parameters."""
        return self.cells[i, j]

    def correlate(self, values: np.ndarray, variant: int, noise: np.ndarray) -> np.ndarray:
        """Turn independent draws for levels × columns into departures from the expected effects."""
        self.field.correlate(values[self.parameters], variant, noise)
        return noise


@dataclass(frozen=True, eq=False)
class Kriging(FieldEffects):
    """A field's effects given some. Its levels' conditional covariance matrices follow a draw's own values."""

    given: np.ndarray  # for each level, whether its effects are known
    regression: LevelRegression
    start: int  # of the matrices that it adds

    @property
    def stop(self) -> int:
        return self.start + self.cells.size * len(self.given)

    def covariance_cells(self, i: np.ndarray, j: np.ndarray, level: np.ndarray) -> np.ndarray:
        return self.start + (i * len(self.cells) + j) * len(self.given) + level

    def matrices(self, values: np.ndarray) -> np.ndarray:
        """Give the conditional covariance matrices of all the levels, as one vector."""
        return np.outer(values[self.cells], (1 - self.regression.explained(values[self.parameters])).clip(0)).ravel()

    def expected(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Give the expected effects of all the levels, from the `known` effects, which are given levels × columns."""
        return self.regression.expected(values[self.parameters], known)

    def correlate(self, values: np.ndarray, variant: int, noise: np.ndarray) -> np.ndarray:
        noise = super().correlate(values, variant, noise)
        return noise - self.expected(values, noise[self.given])
