"""Figures of parameters' draws."""

from itertools import cycle
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyglmm.errors import PyglmmError
from pyglmm.results.identifiability import density, free_variances, most_opposed
from pyglmm.results.plots.style import COLOURS, GREY, MAIN, Names, distinct_covariances, panels, plain, select, varying
from pyglmm.results.posterior import Posterior, by_chain, evenly, highest_density

_MOST_ROWS = 60


def trace(posterior: Posterior, names: Names = None) -> Figure:
    others = map(posterior.table, ("Markers", "CP", "Lambda", "ThetaS"))
    every = pd.concat([posterior.fixed_effects(), distinct_covariances(posterior), *others], axis=1)
    frame, run = select(posterior, names, varying(every), most=24), posterior.run
    figure, grid = panels(frame.shape[1], 2, 3.6, 1.05, width_ratios=[3, 1], sharey="row")
    for (line, side), name, chains in zip(grid, frame, by_chain(frame).transpose(2, 0, 1), strict=True):
        shown = evenly(chains.shape[1], 1000)
        for values, colour in zip(chains[:8], cycle(COLOURS)):
            line.plot(run.burnin + 1 + run.thin * shown, values[shown], color=colour, linewidth=0.4, alpha=0.7)
            if np.ptp(values):
                side.plot(*density(values, len(values) / 4)[1::-1], color=colour, linewidth=1)
        line.set_title(plain(name), loc="left", fontsize=9, pad=3)
        line.margins(x=0)
        line.tick_params(labelbottom=line is grid[-1, 0])
        side.set(xticks=[], xlim=(0, None))
    grid[-1, 0].set_xlabel("Iteration")
    grid[-1, 1].set_xlabel("Density")
    return figure


def forest(posterior: Posterior, names: Names | pd.DataFrame = None) -> Figure:
    """A table with `mean` and `sd`, such as `breeding_values()`, has a row for each estimate, and no draws."""
    levels = 0.95, 0.5
    if isinstance(names, pd.DataFrame) and {"mean", "sd"} <= set(names.columns.get_level_values(-1)):
        if names.columns.nlevels > 1 or not 0 < len(names) <= _MOST_ROWS:
            raise PyglmmError(f"Choose one trait, and up to {_MOST_ROWS} rows: values.nlargest(20, 'mean').")
        labels, means, kind = names.index, names["mean"].to_numpy(), "normal "
        intervals = [NormalDist().inv_cdf(0.5 + level / 2) * np.outer([-1, 1], names["sd"]) + means for level in levels]
    else:
        frame = select(posterior, names, posterior.fixed_effects(), _MOST_ROWS)
        labels, means, kind = frame.columns, frame.mean().to_numpy(), ""
        intervals = [highest_density(frame.to_numpy(), level) for level in levels]
    places = np.arange(len(labels))
    figure, ((axes,),) = panels(1, 1, 4 + 0.07 * max(len(str(name)) for name in labels), 0.5 + 0.28 * len(places))
    for ends, width in zip(intervals, (1.2, 3.5), strict=True):
        axes.hlines(places, *ends, color=MAIN, linewidth=width)
    axes.plot(means, places, "o", color=MAIN, markerfacecolor="white", markersize=5)
    if axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(places, map(plain, labels), fontsize=9)
    axes.set(ylim=(len(places) - 0.4, -0.6), xlabel=f"Posterior mean, with 50% and 95% {kind}intervals")
    return figure


def pair(posterior: Posterior, names: Names = None) -> Figure:
    """Variances are on a log scale, where a mode near zero can be seen."""
    variances = free_variances(posterior.model, posterior.table("VCV"))
    frame = select(
        posterior, names, variances.iloc[:, list(most_opposed(variances))] if variances.shape[1] > 1 else variances, 2
    )
    if frame.shape[1] != 2:
        raise PyglmmError("A pair plot needs two parameters that vary: plot('pair', ['dom', 'units']).")
    logged = [name in variances and np.ptp(np.log10(frame[name].quantile([0.01, 0.99]))) > 1.5 for name in frame]
    x, y = (np.log10(frame[name]) if log else frame[name] for name, log in zip(frame, logged, strict=True))
    ratios = {"width_ratios": [4, 1], "height_ratios": [1, 4]}
    figure, ((top, corner), (axes, side)) = panels(2, 2, 2.3, 2.0, sharex="col", sharey="row", **ratios)
    axes.hexbin(x, y, gridsize=40, mincnt=1, bins="log", cmap="viridis_r", linewidths=0.1)
    top.fill_between(*density(x.to_numpy(), len(x) / 4)[:2], color=MAIN, alpha=0.6, linewidth=0)
    side.fill_betweenx(*density(y.to_numpy(), len(y) / 4)[:2], color=MAIN, alpha=0.6, linewidth=0)
    for margin in (top, side, corner):
        margin.set_axis_off()
    xlabel, ylabel = (plain(f"log₁₀ {name}" if log else name, 45) for name, log in zip(frame, logged, strict=True))
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return figure
