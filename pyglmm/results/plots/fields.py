"""Maps of fitted fields."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pyglmm.errors import PyglmmError, listing, warn
from pyglmm.model.covariances.grids import GridField
from pyglmm.model.model import Component, Term
from pyglmm.results.genetics.matrices import column_labels
from pyglmm.results.plots.style import MAIN, plain, wrapped_panels
from pyglmm.results.posterior import Posterior

_MOST_PANELS = 36


def field(posterior: Posterior, term: str | None = None) -> Figure:
    """Show the posterior mean at each plot, with a panel for each site and trait. One axis gives a line."""
    fields = [candidate for candidate in posterior.model.terms if isinstance(candidate.components[0].field, GridField)]
    terms = fields if term is None else [posterior.structured(term)]
    if not terms or terms[0] not in fields:
        advice = f"Name one of {listing(other.label for other in fields)}." if fields else "Fit ar1(col):ar1(row)."
        raise PyglmmError(f"{terms[0].label + ' is not a' if terms else 'The model has no'} field. {advice}")
    if deep := [shown.label for shown in terms if shown.written and len(shown.written.axes) > 2]:
        raise PyglmmError(f"{deep[0]} has more than two axes, so it cannot be drawn.")
    found = [panel for shown in terms for panel in _panels(posterior, shown, named=len(terms) > 1)]
    if len(found) > _MOST_PANELS:
        warn(f"Only the first {_MOST_PANELS} of the {len(found):,} fields are drawn.")
    found = found[:_MOST_PANELS]
    figure, grid = wrapped_panels(len(found), height=2.3)
    figure.set_figwidth(1.2 * figure.get_figwidth())
    for axes, (title, mapped, plots, means) in zip(grid, found, strict=True):
        positions = mapped.grid.positions[:, plots]
        if len(positions) == 1:
            axes.plot(positions[0], means, color=MAIN, linewidth=1)
        else:
            _map(figure, axes, positions, means)
        axes.set_xlabel(plain(mapped.axes[0].name), fontsize=9)
        axes.set_ylabel(plain(mapped.axes[1].name) if len(positions) > 1 else "Effect", fontsize=9)
        axes.set_title(plain(title, 40), fontsize=9)
    figure.suptitle(plain(f"{terms[0].label if len(terms) == 1 else 'Fields'}: posterior mean"), fontsize=10)
    return figure


def _panels(posterior: Posterior, term: Term, named: bool) -> Iterator[tuple[str, GridField, np.ndarray, np.ndarray]]:
    """Give each panel's title, its field, which plots of that it shows, and their means."""
    labels, written = column_labels(posterior.model, term), term.written
    for component in term.components:
        mapped = component.field
        assert isinstance(mapped, GridField) and written is not None
        for column, means in zip(np.flatnonzero(component.rows >= 0), _means(posterior, component), strict=True):
            for group in np.unique(mapped.grid.group):
                parts = (
                    term.label * named,
                    labels[column] * (len(labels) > 1),
                    mapped.groups[group] * bool(written.factors),
                )
                plots = mapped.grid.group == group
                yield ", ".join(part for part in parts if part), mapped, plots, means[plots]


def _means(posterior: Posterior, component: Component) -> np.ndarray:
    """Give a field's posterior means, as rows of Σ × plots. A residual is NaN where there is no response."""
    model, layout, means = posterior.model, posterior.layout, posterior.means
    if component.located:
        return means[layout.reported][model.reported_slices[component]].reshape(component.size, -1)
    residuals = (means[layout.latent] - means[layout.predictor])[layout.record_places] / model.responses.root_weights
    carried = model.carried_residuals
    residuals[carried >= 0] = means[layout.effects][carried[carried >= 0]] / model.responses.root_weights[carried >= 0]
    seen = model.responses.seen
    return np.where(seen @ component.design, residuals @ component.design, np.nan).reshape(component.size, -1)


def _map(figure: Figure, axes: Axes, positions: np.ndarray, means: np.ndarray) -> None:
    x, y = (np.unique(along) for along in positions)
    most = np.nanmax(np.abs(means), initial=0) or 1
    axes.set_facecolor("#bdbdbd")
    image = axes.pcolormesh(
        _edges(x), _edges(y), means.reshape(len(x), -1).T, cmap="RdBu_r", norm=Normalize(-most, most)
    )
    figure.colorbar(image, ax=axes, shrink=0.9, pad=0.02).ax.tick_params(labelsize=8)
    for axis, centres in ((axes.xaxis, x), (axes.yaxis, y)):
        axis.set_major_locator(MaxNLocator(5, integer=bool((centres == centres.round()).all())))


def _edges(centres: np.ndarray) -> np.ndarray:
    """Find the edges of the plots along one axis. Each plot reaches halfway to its neighbours."""
    half = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half[: len(centres) - 1], centres[-1:] + half[-1]])
