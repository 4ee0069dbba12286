"""Figures of genetic structure: a covariance matrix, and markers along the genome."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyglmm.errors import one_of
from pyglmm.results import genetics
from pyglmm.results.marker_effects import marker_effects
from pyglmm.results.plots.style import COLOURS, MAIN, panels, plain
from pyglmm.results.posterior import Posterior, highest_density

_MOST_LABELLED = 8  # rows of a matrix whose cells have room for text


def covariance(posterior: Posterior, term: str | None = None) -> Figure:
    """Show variances on the diagonal, covariances below it and correlations above. The colour is the correlation."""
    found = posterior.structured(term)
    labels, size = [plain(label, 18) for label in genetics.column_labels(posterior.model, found)], len(found.columns)
    covariances, correlations = (
        own(posterior, found).to_numpy() for own in (genetics.covariance, genetics.correlation)
    )
    draws = np.where(np.triu(np.ones((size, size)), 1).ravel(), correlations, covariances)
    shade = np.where(np.eye(size), np.nan, correlations.mean(axis=0).reshape(size, size))
    side = min(1.3 + 1.15 * size, 8)
    figure, ((axes,),) = panels(1, 1, side + 1, side - 0.2)
    axes.set_facecolor("#ececec")
    image = axes.imshow(shade, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    cells = zip(np.ndindex(size, size), draws.mean(axis=0), *highest_density(draws), strict=True)
    for (i, j), mean, low, high in cells if size <= _MOST_LABELLED else ():
        style = {"ha": "center", "color": "white" if abs(shade[i, j]) > 0.6 else "black"}
        digits = ".2f" if j > i else ",.0f" if 100 <= max(-low, high) < 1e6 else ".3g"
        axes.text(j, i - 0.02, f"{'r = ' * (j > i)}{mean:{digits}}", va="bottom", fontsize=10, **style)
        axes.text(j, i + 0.06, f"[{low:{digits}}, {high:{digits}}]", va="top", fontsize=7, **style)
    axes.set_xticks(range(size), labels, fontsize=9, rotation=90 * (size > _MOST_LABELLED))
    axes.set_yticks(range(size), labels, fontsize=9)
    for lines in (axes.hlines, axes.vlines):
        lines(np.arange(1, size) - 0.5, -0.5, size - 0.5, color="white", linewidth=12 / size)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.set_title(plain(f"{found.label}: means and 95% intervals"), fontsize=10)
    figure.colorbar(image, label="Correlation", shrink=0.7)
    return figure


def manhattan(posterior: Posterior, term: str | None = None, value: str | None = None) -> Figure:
    """`value` is "inclusion" or "effect". It is by default the first, unless every marker is in the model."""
    found = posterior.marker_term(term)
    effects = marker_effects(posterior, found)
    value = value or ("effect" if found.pi == 0 else "inclusion")
    one_of(value, "value", ("inclusion", "effect"))
    table = found.genotypes.markers.assign(
        height=effects["inclusion"] if value == "inclusion" else effects["mean"].abs()
    )
    if not (placed := bool((table["position"] > 0).all())):
        table["position"] = np.arange(len(table))
    figure, ((axes,),) = panels(1, 1, 7.2, 2.3)
    chromosomes, start, middles = table.groupby("chromosome", sort=False), 0.0, {}
    gap = 0.008 * sum(np.ptp(own["position"]) for _, own in chromosomes)
    for number, (name, own) in enumerate(chromosomes):
        x: pd.Series = start + own["position"] - own["position"].min()
        axes.scatter(
            x, own["height"], s=7, color=(MAIN, COLOURS[4])[number % 2], linewidths=0, rasterized=len(table) > 5000
        )
        middles[plain(name)], start = (start + x.max()) / 2, x.max() + gap
    if len(middles) > 1:
        axes.set_xticks(list(middles.values()), list(middles))
    axes.set_xlabel("Chromosome" if len(middles) > 1 else "Position" if placed else "Marker")
    axes.set(ylabel="Probability of an effect" if value == "inclusion" else "Size of the mean effect", ylim=(0, None))
    axes.margins(x=0.01)
    return figure
