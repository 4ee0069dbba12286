"""What the figures share."""

import math
import textwrap
from typing import Any

import numpy as np
import scipy
from matplotlib import pyplot
from matplotlib.figure import Figure

from pyglmm.results.summary.identifiability import density

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")  # Okabe and Ito's, for any colour vision
MAIN, GREY = COLOURS[0], "#8c8c8c"


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    """Make a grid of panels, each `width` inches wide and `height` high."""
    size = width * columns, height * rows + 0.3
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid


def wrapped_panels(count: int, height: float = 2.1, **options: Any) -> tuple[Figure, np.ndarray]:
    """Make so many panels, in a grid that is about as many wide as high."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    width, height = (4, 2.8) if count == 1 else (2.7, height + 0.4 * (count <= 3))
    figure, grid = panels(math.ceil(count / columns), columns, width, height, **options)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, grid.ravel()[:count]


def plain(name: object, width: int = 200) -> str:
    """Wrap a name, and escape its dollar signs, which matplotlib would read as mathematics."""
    return "\n".join(textwrap.wrap(str(name), width)).replace("$", r"\$")


def legend_above(figure: Figure) -> None:
    """Put one legend over all the panels, where it hides nothing."""
    lines = {label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False, fontsize=8)


def bounded_density(values: np.ndarray, size: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Give a grid and the density on it, of values worth `size` independent ones, by default a quarter of them.

    If they never pass 0, 1 or -1, as variances, shares and correlations cannot, it is reflected there.
    """
    grid, _, bandwidth = density(values, size or len(values) / 4)
    low = max((bound for bound in (-1, 0) if bound <= values.min()), default=grid[0])
    high = 1 if values.max() <= 1 else grid[-1]
    counts, edges = np.histogram(values, len(grid), (max(low, grid[0]), min(high, grid[-1])))
    step = edges[1] - edges[0]
    heights = scipy.ndimage.gaussian_filter1d(counts / len(values) / step, bandwidth / step, mode="reflect")
    return np.linspace(edges[0], edges[-1], len(heights)), heights
