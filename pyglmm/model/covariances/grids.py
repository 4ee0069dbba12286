"""Separable autoregressive fields. Two plots' correlation is the product, over the axes, of ρ to the power of their
distance along that axis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pyglmm.compiled import Call, Struct, kernel
from pyglmm.compiled.special import softplus
from pyglmm.errors import PyglmmError
from pyglmm.model.covariances.base import Chart
from pyglmm.model.covariances.fields import ExtensibleField, FieldParameter, ScalarPrior
from pyglmm.model.covariances.markov import MarkovInverse, autoregress


@dataclass(frozen=True, eq=False)
class Axis(FieldParameter):
    """One direction of a field. Its 1 × 1 matrix holds 1 - ρ, which is positive and keeps its digits as ρ nears 1."""

    name: str
    step: float  # the distance at which the correlation is ρ
    least: float  # ρ is uniform from here to 1. It may be negative only if every distance is a whole number of steps
    start: float  # of 1 - ρ
    symbol = "rho"

    @property
    def prior(self) -> "Uniform":
        return Uniform(1 - self.least)

    def correlations(self, complement: float, steps: np.ndarray) -> np.ndarray:
        """Give the correlations at so many steps, from 1 - ρ."""
        if complement > 1 and (steps != steps.round()).any():
            raise PyglmmError(
                f"The correlation along {self.name} is negative in some draws, which means nothing between whole "
                "steps. Keep newdata to positions that are whole steps from the fitted ones."
            )
        return (1 - complement) ** steps

    def draw_from_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(0, 1 - self.least, count)

    def reported(self, values: np.ndarray) -> np.ndarray:
        return 1 - values

    def describe(self) -> str:
        return f"rho of {self.name} uniform on ({self.least:g}, 1)"


@dataclass(frozen=True, eq=False)
class Grid:
    """Independent groups of plots. Each group has every combination of its own positions along the axes.

    The plots are sorted by group, and then by each axis in turn.
    """

    group: np.ndarray
    positions: np.ndarray  # axes × plots

    @cached_property
    def before(self) -> np.ndarray:
        """Axes × plots: the previous plot along each axis, or -1."""
        before = np.full(self.positions.shape, -1)
        for axis, along in enumerate(self.positions):
            line = np.vstack([np.delete(self.positions, axis, axis=0), self.group])
            order = np.lexsort((along, *line))
            linked = (np.diff(line[:, order]) == 0).all(axis=0)
            before[axis, order[1:][linked]] = order[:-1][linked]
        return before

    @cached_property
    def after(self) -> np.ndarray:
        """Axes × plots: the next plot along each axis, or -1."""
        after, (axis, plot) = np.full(self.positions.shape, -1), np.nonzero(self.before >= 0)
        after[axis, self.before[axis, plot]] = plot
        return after

    def distances(self, axis: int, others: np.ndarray, step: float) -> np.ndarray:
        """Count the steps along an axis from each plot to one of the `others`. Where that is -1, they are infinite."""
        along = self.positions[axis]
        return np.where(others < 0, np.inf, (np.abs(along - along[others]) / step).round(9))


@dataclass(frozen=True, eq=False)
class GridField(ExtensibleField):
    """The correlations between the levels of a component, which are the plots of its grid."""

    grid: Grid
    axes: tuple[Axis, ...]
    groups: list[str]  # the label of each group of plots

    @property
    def parameters(self) -> tuple[Axis, ...]:
        return self.axes

    @cached_property
    def gaps(self) -> np.ndarray:
        """Axes × plots: the steps from each plot to the one before it."""
        return np.array([self.grid.distances(j, self.grid.before[j], axis.step) for j, axis in enumerate(self.axes)])

    def inverse(self, variant: int) -> MarkovInverse:
        return MarkovInverse(self.grid.before, self.gaps)

    def correlate(self, parameters: np.ndarray, variant: int, noise: np.ndarray) -> None:
        for axis, complement, before, gaps in zip(self.axes, parameters, self.grid.before, self.gaps, strict=True):
            autoregress(np.arange(len(before)), before, axis.correlations(complement, gaps), noise)

    def regression(self, given: np.ndarray) -> "GridRegression":
        return GridRegression(self, given)


class GridRegression:
    """Kriging on a grid, whose given plots make a whole grid of their own.

    Along one axis, a line of new plots depends only on the nearest given line on each side. That regression can be
    applied to one axis after another.
    """

    def __init__(self, field: GridField, given: np.ndarray) -> None:
        self.axes, self.given, grid = field.axes, given, field.grid
        self.neighbours = []  # for each axis, the plots on the nearest given lines before and after, and their steps
        for j, axis in enumerate(field.axes):
            lines = pd.MultiIndex.from_arrays([grid.group, grid.positions[j]])
            known = lines.isin(lines[given])
            sides = np.where(known, [np.arange(len(known)), np.full(len(known), -1)], [grid.before[j], grid.after[j]])
            for side in sides:
                while (further := (side >= 0) & ~known[side]).any():
                    side[further] = side[side[further]]
            self.neighbours.append((sides, grid.distances(j, sides, axis.step)))

    def expected(self, parameters: np.ndarray, known: np.ndarray) -> np.ndarray:
        effects = np.zeros((len(self.given), known.shape[1]))
        effects[self.given] = known
        for neighbours, slopes, _ in self._along_each_axis(parameters):
            effects = (slopes[:, :, None] * effects[neighbours]).sum(axis=0)
        return effects

    def explained(self, parameters: np.ndarray) -> np.ndarray:
        return np.prod([share for _, _, share in self._along_each_axis(parameters)], axis=0)

    def _along_each_axis(self, parameters: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the nearest given plots, the slopes on them, and the share of variance that they explain."""
        for axis, complement, (neighbours, steps) in zip(self.axes, parameters, self.neighbours, strict=True):
            r = axis.correlations(complement, steps)
            slopes = r * (1 - r[::-1] ** 2) / (1 - r.prod(axis=0) ** 2)
            yield neighbours, slopes, (slopes * r).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Uniform(ScalarPrior):
    """The uniform prior of a number between 0 and `most`."""

    most: float

    def locate(self, matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.log(self.most / matrix[0] - 1)

    def bind(self, chart: Chart, scale: np.ndarray) -> Call:
        return Call.of(_transform, _Logit(chart=chart, most=self.most))

    def describe(self) -> str:
        return f"uniform on (0, {self.most:g})"


class _Logit(Struct):
    chart: Chart
    most: float


@kernel
def _transform(c: _Logit) -> None:
    position = c.chart.position[0]
    c.chart.matrix[0, 0] = c.most / (1 + math.exp(position))
    c.chart.log_density = position - 2 * softplus(position)[0]
