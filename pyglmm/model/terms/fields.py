"""From a term such as `ar1(col):ar1(row)` to its plots."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyglmm.formula.design import Design
from pyglmm.formula.scope import Scope
from pyglmm.formula.syntax import Node
from pyglmm.formula.values import Factor
from pyglmm.formula.variance import VarianceTerm
from pyglmm.model.covariances.base import MOST_ROWS
from pyglmm.model.covariances.fields import Field
from pyglmm.model.covariances.grids import Axis, Grid, GridField
from pyglmm.model.data.timelines import ordered_times

# A grid may have so many plots, or else so many for each one that is in the data.
_SMALL_GRID = 50_000
_EMPTIEST = 10


class FieldLevels(NamedTuple):
    """A component's field, and where its levels are among those of the term."""

    field: Field
    levels: np.ndarray


def as_field_if_long(written: VarianceTerm, scope: Scope) -> VarianceTerm:
    """Turn `ar1(time)` into a field of one axis, if it has too many times for a covariance matrix between them."""
    if written.structure != "ar1" or (time := written.inner.sole_variable) is None:
        return written
    value = scope.measurement(time)
    times = np.unique(value.codes if isinstance(value, Factor) else value.values)
    return written.as_field() if len(times) > MOST_ROWS else written


def find_plots(
    written: VarianceTerm, scope: Scope, group: Factor, inner: Design, separate: bool
) -> tuple[Factor, list[FieldLevels]]:
    """Give each record's plot, and for each column of `inner` its field. Unless `separate`, the columns share one."""
    timelines = [_timeline(node, scope, ~group.missing) for node in written.axes]
    codes = np.array([group.codes, *(factor.codes for factor, _ in timelines)])
    _check_one_plot_in_a_row(written, scope, codes)
    shape = len(group.levels), *(len(times) for _, times in timelines)
    touched = sparse.csc_array(inner.matrix != 0)
    each = np.split(touched.indices, touched.indptr[1:-1]) if separate else [touched.indices]
    grids = [_complete(written, codes[:, records]) for records in each]
    fields = []
    for name, grid in zip(inner.names, grids, strict=False):
        positions = np.array([times[places] for places, (_, times) in zip(grid[1:], timelines, strict=True)], float)
        where = f" for {name}" if len(grids) > 1 else ""
        fields.append(_field(written, Grid(grid[0], positions), list(group.levels), where))

    keys = [np.ravel_multi_index(tuple(grid), shape) for grid in grids]
    every = np.unique(np.concatenate(keys))
    plot = np.searchsorted(every, np.ravel_multi_index(tuple(codes.clip(0)), shape))
    factors = [group, *(factor for factor, _ in timelines)]
    labels = [
        np.array(f.levels, object)[places] for f, places in zip(factors, np.unravel_index(every, shape), strict=True)
    ]
    levels = list(map(":".join, zip(*labels[not written.factors :], strict=True)))
    plots = [FieldLevels(field, np.searchsorted(every, key)) for field, key in zip(fields, keys, strict=True)]
    return Factor(np.where(group.missing, -1, plot), levels), plots if separate else plots * len(inner.names)


def _timeline(node: Node, scope: Scope, needed: np.ndarray) -> tuple[Factor, np.ndarray]:
    factor, times = ordered_times(node, scope, spaced=True, needed=needed)
    if not np.isfinite(times).all():
        raise node.error(f"{node.text} is infinite in some rows. Correct them.")
    return factor, times


def _check_one_plot_in_a_row(written: VarianceTerm, scope: Scope, codes: np.ndarray) -> None:
    """Refuse a row with traits on different plots of one field. Results cannot allow for their correlation."""
    table = np.vstack([scope.row, codes])[:, codes[0] >= 0]
    if np.unique(table, axis=1).shape[1] > np.unique(table[:2], axis=1).shape[1]:
        raise written.node.error(
            f"In {written.label}, the traits of one row are on different plots. For a field on each trait write "
            "us(trait): or idh(trait): before it. For positions that are columns, put the data in long format."
        )


def _complete(written: VarianceTerm, codes: np.ndarray) -> np.ndarray:
    """List every plot of the grid that some records lie on. Each plot is a group and a position along each axis.

    A line of plots that is wholly absent needs no place, since the lines on either side are then just further apart.
    """
    present = np.unique(codes, axis=1)
    if len(written.axes) == 1:
        return present
    groups = np.split(present, np.flatnonzero(np.diff(present[0])) + 1, axis=1)
    lines = [[np.unique(places) for places in group] for group in groups]
    size = sum(math.prod(map(len, axes)) for axes in lines)
    if size > max(_SMALL_GRID, _EMPTIEST * present.shape[1]):
        raise written.node.error(
            f"{written.label} needs positions that lie on a grid, and these {present.shape[1]:,} plots would need one "
            f"of {size:,}. Give the numbers of the rows and columns, or round the coordinates."
        )
    return np.hstack([np.reshape(np.meshgrid(*axes, indexing="ij"), (len(codes), -1)) for axes in lines])


def _field(written: VarianceTerm, grid: Grid, groups: list[str], where: str) -> GridField:
    axes = []
    for axis, node in enumerate(written.axes):
        name, linked = node.name, grid.before[axis] >= 0
        if not linked.any():
            factors = ":".join(factor.text for factor in written.factors)
            within = f" within any level of {factors}" if factors else ""
            raise node.error(
                f"{name} does not vary{where}{within}, so it has no correlation to estimate. Leave ar1({node.text}) out"
                + (", in a term for that part alone." if where else ".")
            )
        step = float(np.diff(np.unique(grid.positions[axis])).min())
        gaps = grid.distances(axis, grid.before[axis], step)[linked]
        least = -1.0 if (gaps == gaps.round()).all() else 0.0
        axes.append(Axis(name, step, least, start=-math.expm1(math.log(0.5) / np.median(gaps))))
    return GridField(grid, tuple(axes), groups)
