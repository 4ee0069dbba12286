"""Figures of parameters' draws."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyglmm.errors import PyglmmError
from pyglmm.results.identifiability import density, free_variances, most_opposed
from pyglmm.results.plots.style import COLOURS, GREY, MAIN, Names, distinct_covariances, panels, plain, select, varying
from pyglmm.results.posterior import by_chain, evenly, highest_density

if TYPE_CHECKING:
    from pyglmm.results.fit import Fit


def _fixed(fit: "Fit") -> pd.DataFrame:
    return fit.Sol.iloc[:, : len(fit._model.fixed.names)]


def trace(fit: "Fit", names: Names = None) -> Figure:
    every = pd.concat([_fixed(fit), distinct_covariances(fit), fit.Markers, fit.CP, fit.Lambda, fit.ThetaS], axis=1)
    frame, run = select(fit, names, varying(every), most=24), fit._run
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


def forest(fit: "Fit", names: Names = None) -> Figure:
    frame = select(fit, names, _fixed(fit), most=60)
    values, places = frame.to_numpy(), np.arange(frame.shape[1])
    figure, ((axes,),) = panels(1, 1, 4 + 0.07 * max(len(str(name)) for name in frame), 0.5 + 0.28 * len(places))
    for level, width in ((0.95, 1.2), (0.5, 3.5)):
        axes.hlines(places, *highest_density(values, level), color=MAIN, linewidth=width)
    axes.plot(values.mean(axis=0), places, "o", color=MAIN, markerfacecolor="white", markersize=5)
    if axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(places, map(plain, frame), fontsize=9)
    axes.set(ylim=(len(places) - 0.4, -0.6), xlabel="Posterior mean, with 50% and 95% intervals")
    return figure


def pair(fit: "Fit", names: Names = None) -> Figure:
    """Variances are on a log scale, where a mode near zero can be seen."""
    variances = free_variances(fit._model, fit.VCV)
    frame = select(
        fit, names, variances.iloc[:, list(most_opposed(variances))] if variances.shape[1] > 1 else variances, 2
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
