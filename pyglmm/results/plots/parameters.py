"""Figures of parameters' draws."""

from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from pyglmm.errors import PyglmmError
from pyglmm.results.plots.selection import Which, dispersion_names, select, varying, with_logarithms
from pyglmm.results.plots.style import GREY, MAIN, bounded_density, panels, plain
from pyglmm.results.posterior import Posterior, highest_density
from pyglmm.results.summary.identifiability import free_variances, most_opposed

_MOST_ROWS = 60
_BLUES = LinearSegmentedColormap.from_list("blues", ["#b5d7ec", MAIN, "#02263b"])


def forest(posterior: Posterior, names: Which = None) -> Figure:
    """Show means with intervals, from draws, or from a table with `mean` and `sd` such as `breeding_values()`."""
    levels = 0.95, 0.5
    if isinstance(names, pd.DataFrame) and {"mean", "sd"} <= set(names.columns.get_level_values(-1)):
        if names.columns.nlevels > 1 or not 0 < len(names) <= _MOST_ROWS:
            raise PyglmmError(f"Choose one trait, and up to {_MOST_ROWS} rows: values.nlargest(20, 'mean').")
        labels, means, kind = names.index, names["mean"].to_numpy(), "normal "
        intervals = [NormalDist().inv_cdf(0.5 + level / 2) * np.outer([-1, 1], names["sd"]) + means for level in levels]
    else:
        frame = with_logarithms(
            select(posterior, names, posterior.fixed_effects(), _MOST_ROWS), dispersion_names(posterior)
        )
        labels, means, kind = frame.columns, frame.mean().to_numpy(), ""
        intervals = [highest_density(frame.to_numpy(), level) for level in levels]
    places, spacing = np.arange(len(labels)), np.clip(8 / len(labels), 0.15, 0.28)  # inches from row to row
    figure, ((axes,),) = panels(1, 1, 4 + 0.07 * max(len(str(name)) for name in labels), 0.5 + spacing * len(places))
    for ends, width in zip(intervals, (1.2, 3.5), strict=True):
        axes.hlines(places, *ends, color=MAIN, linewidth=width)
    axes.plot(means, places, "o", color=MAIN, markerfacecolor="white", markersize=5 if spacing > 0.2 else 4)
    if axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(places, map(plain, labels), fontsize=9 if spacing > 0.2 else 8)
    axes.set(ylim=(len(places) - 0.4, -0.6), xlabel=f"Posterior mean, with 50% and 95% {kind}intervals")
    return figure


def pair(posterior: Posterior, names: Which = None) -> Figure:
    """Show the joint posterior of two parameters. Variances are on a log scale, which shows a mode near zero."""
    variances = free_variances(posterior)
    frame = select(posterior, names, _traded(variances, varying(posterior.table("Dispersion"))), 2)
    if frame.shape[1] != 2:
        raise PyglmmError("A pair plot needs two parameters that vary. Name them: plot('pair', [first, second]).")
    (x_name, x), (y_name, y) = with_logarithms(frame, [*variances, *dispersion_names(posterior)]).items()
    ratios = {"width_ratios": [4, 1], "height_ratios": [1, 4]}
    figure, ((top, corner), (axes, side)) = panels(2, 2, 2.3, 2.0, sharex="col", sharey="row", **ratios)
    axes.hexbin(
        x, y, gridsize=int(np.clip(len(x) ** 0.5 / 2, 15, 40)), mincnt=1, bins="log", cmap=_BLUES, linewidths=0.1
    )
    top.fill_between(*bounded_density(x.to_numpy()), color=MAIN, alpha=0.6, linewidth=0)
    side.fill_betweenx(*bounded_density(y.to_numpy()), color=MAIN, alpha=0.6, linewidth=0)
    for margin in (top, side, corner):
        margin.set_axis_off()
    axes.set(xlabel=plain(x_name, 45), ylabel=plain(y_name, 45))
    return figure


def _traded(variances: pd.DataFrame, dispersions: pd.DataFrame) -> pd.DataFrame:
    """Pick the two variances that are most opposed, or else a lone variance and a dispersion parameter."""
    if variances.shape[1] > 1:
        return variances.iloc[:, list(most_opposed(variances))]
    return pd.concat([variances, dispersions], axis=1).iloc[:, :2]
