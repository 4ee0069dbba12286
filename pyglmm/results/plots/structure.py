"""Figures of genetic structure: a covariance matrix, and markers along the genome."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyglmm.errors import one_of
from pyglmm.model.model import Model, Term
from pyglmm.results.genetics import matrices as genetics
from pyglmm.results.genetics.marker_effects import effects_by_trait
from pyglmm.results.plots.style import COLOURS, MAIN, panels, plain
from pyglmm.results.posterior import AnyTerm, Posterior, highest_density

_MOST_LABELLED = 8  # rows of a matrix whose cells have room for text
_CHARACTERS = 90  # that fit along the axis of a Manhattan plot


def covariance(posterior: Posterior, term: str | None = None) -> Figure:
    """Show variances on the diagonal, covariances below it and correlations above. The colour is the correlation."""
    found = posterior.with_matrix(term)
    names = _short_labels(posterior.model, found)
    size, labelled = len(names), len(names) <= _MOST_LABELLED
    labels = [plain(label, 16 if labelled else 200) for label in names]
    covariances = genetics.term_matrices(posterior, found)
    correlations = genetics.correlations(covariances)
    draws = np.where(np.triu(np.ones((size, size)), 1), correlations, covariances).reshape(len(covariances), -1)
    shade = np.where(np.eye(size), np.nan, correlations.mean(axis=0))
    side = min(1.3 + 1.15 * size, 8)
    figure, ((axes,),) = panels(1, 1, side + 1, side - 0.2)
    axes.set_facecolor("#ececec")
    image = axes.imshow(shade, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    cells = zip(np.ndindex(size, size), draws.mean(axis=0), *highest_density(draws), strict=True)
    for (i, j), mean, low, high in cells if labelled else ():
        style = {"ha": "center", "color": "white" if abs(shade[i, j]) > 0.6 else "black"}
        digits = ".2f" if j > i else _format(max(-low, high))
        axes.text(j, i - 0.02, f"{'r = ' * (j > i)}{mean:{digits}}", va="bottom", fontsize=10, **style)
        axes.text(j, i + 0.06, f"[{low:{digits}}, {high:{digits}}]", va="top", fontsize=7 + (size < 6), **style)
    fontsize = min(9, 400 / size)
    axes.set_xticks(range(size), labels, fontsize=fontsize, rotation=0 if size < 6 else 90)
    axes.set_yticks(range(size), labels, fontsize=fontsize)
    for lines in (axes.hlines, axes.vlines):
        lines(np.arange(1, size) - 0.5, -0.5, size - 0.5, color="white", linewidth=12 / size)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.set_title(plain(f"{found.label}: {'means and 95% intervals' if labelled else 'mean correlations'}"), size=10)
    if size > 1:
        figure.colorbar(image, label="Correlation", shrink=0.7)
    return figure


def _short_labels(model: Model, term: AnyTerm) -> list[str]:
    """If a term's columns are the levels of one factor, leave out its name, which is in the title."""
    labels = genetics.column_labels(model, term)
    name = term.written.inner_text if isinstance(term, Term) and term.written else ""
    by_level = all(label.startswith(name) and label != name for label in labels)
    return [label.removeprefix(name) for label in labels] if by_level else labels


def _format(largest: float) -> str:
    """Choose a format that gives three digits of a cell's largest number, and the same places of its others."""
    return f",.{max(2 - math.floor(math.log10(largest)), 0)}f" if 1e-3 <= largest < 1e6 else ".2g"


def manhattan(posterior: Posterior, term: str | None = None, value: str | None = None) -> Figure:
    """Show each marker's "inclusion" or "effect" along the genome. The effects on each trait get a panel.

    The default `value` is "inclusion", unless every marker is in the model.
    """
    found = posterior.marker_term(term)
    value = value or ("effect" if found.pi == 0 else "inclusion")
    one_of(value, "value", ("inclusion", "effect"))
    tables = effects_by_trait(posterior, found)
    heights = [tables[0]["inclusion"]] if value == "inclusion" else [table["mean"].abs() for table in tables]
    figure, grid = panels(len(heights), 1, 7.2, 2.3)
    for number, (axes, height) in enumerate(zip(grid.flat, heights, strict=True)):
        _along_genome(axes, found.genotypes.markers.assign(height=height))
        axes.set(ylabel="Probability of an effect" if value == "inclusion" else "Size of the mean effect")
        if len(heights) > 1:
            axes.set_title(plain(found.given.several_traits[number]), size=10)
    return figure


def _along_genome(axes: Axes, table: pd.DataFrame) -> None:
    """Plot the `height` of each marker."""
    if not (placed := bool((table["position"] > 0).all())):
        table["position"] = np.arange(len(table))
    chromosomes, start, middles = table.groupby("chromosome", sort=False), 0.0, {}
    gap = 0.008 * sum(np.ptp(markers["position"]) for _, markers in chromosomes)
    for number, (name, markers) in enumerate(chromosomes):
        x: pd.Series = start + markers["position"] - markers["position"].min()
        axes.scatter(
            x, markers["height"], s=7, color=(MAIN, COLOURS[4])[number % 2], linewidths=0, rasterized=len(table) > 5000
        )
        middles[plain(name)], start = (start + x.max()) / 2, x.max() + gap
    if len(middles) > 1:
        ticks = _spaced(middles, start)
        axes.set_xticks(list(ticks.values()), list(ticks))
    axes.set_xlabel("Chromosome" if len(middles) > 1 else "Position" if placed else "Marker")
    axes.set_ylim(0, None)
    axes.margins(x=0.01)


def _spaced(places: dict[str, float], length: float) -> dict[str, float]:
    """Keep the labels that have room along an axis of this length, so that many scaffolds do not overprint."""
    kept, end = {}, -np.inf
    for name, place in places.items():
        half = (len(name) + 0.5) * length / _CHARACTERS / 2
        if place - half >= end:
            kept[name], end = place, place + half
    return kept
