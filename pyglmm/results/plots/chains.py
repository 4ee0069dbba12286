"""Figures of how well the chains mix."""

import math
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyglmm.errors import warn, whole_number
from pyglmm.results.plots.selection import (
    Which,
    dispersion_names,
    distinct_covariances,
    select,
    varying,
    with_logarithms,
)
from pyglmm.results.plots.style import COLOURS, GREY, bounded_density, legend_above, panels, plain, wrapped_panels
from pyglmm.results.posterior import Posterior, evenly
from pyglmm.results.summary.description import chain_rows
from pyglmm.sampling.diagnostics import effective_size

_MOST_PANELS = 24
_MOST_CHAINS = 8
_MOST_POINTS = 1000  # in one chain's trace


def trace(posterior: Posterior, names: Which = None) -> Figure:
    """Show each parameter's traces, with their densities beside them. Many parameters run on in further columns."""
    frame, run = _parameters(posterior, names), posterior.run
    count, rows = frame.shape[1], chain_rows(frame)[:_MOST_CHAINS]
    blocks = 1 if count <= 8 else math.ceil(math.sqrt(count / 4))
    depth, width = math.ceil(count / blocks), 3.6 if blocks == 1 else 2.3
    figure, grid = panels(depth, 2 * blocks, width, 1.1, width_ratios=[3.5, 1] * blocks)
    pairs = np.vstack(np.hsplit(grid, blocks))
    whole = len(frame) == posterior.count  # if not, the iterations of its draws are unknown
    shown = evenly(rows.shape[1], _MOST_POINTS)
    x = run.burnin + 1 + run.thin * shown if whole else shown
    for place, (name, draws) in enumerate(frame.items()):
        (line, side), last = pairs[place], place == count - 1 or place % depth == depth - 1
        side.sharey(line)
        for values, colour in zip(draws.to_numpy()[rows], cycle(COLOURS)):
            line.plot(x, values[shown], color=colour, linewidth=0.7, alpha=1 if len(rows) == 1 else 0.85)
            if np.ptp(values):
                side.plot(*bounded_density(values)[::-1], color=colour, linewidth=1.2)
        line.set_title(plain(name, round(19 * width)), loc="left", fontsize=9, pad=3)
        line.margins(x=0)
        line.tick_params(labelbottom=last)
        line.set_xlabel(("Iteration" if whole else "Draw") * last)
        side.tick_params(labelleft=False)
        side.yaxis.offsetText.set_visible(False)
        side.set(xticks=[], xlim=(0, None), xlabel="Density" * last)
    for spare in pairs[count:].flat:
        spare.remove()
    return figure


def autocorrelation(posterior: Posterior, names: Which = None, lags: int = 40) -> Figure:
    """Show each chain's autocorrelations. Independent draws would stay within the grey band 95 times in 100."""
    frame, lags = _parameters(posterior, names), whole_number(lags or 0, "lags", 1)
    chains, thin = frame.to_numpy()[chain_rows(frame)], posterior.run.thin
    length, sizes = chains.shape[1], effective_size(chains)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : min(lags + 1, length)]
    with np.errstate(invalid="ignore"):  # a chain that never moved has no autocorrelation
        correlations = covariances / covariances[:, :1]
    figure, grid = wrapped_panels(frame.shape[1], height=1.7, sharey=True)
    for axes, name, size, of_chains in zip(grid, frame, sizes, correlations.transpose(2, 0, 1), strict=True):
        axes.axhspan(-1.96 / length**0.5, 1.96 / length**0.5, color=GREY, alpha=0.3, linewidth=0)
        for number, (values, colour) in enumerate(zip(of_chains[:_MOST_CHAINS], cycle(COLOURS))):
            axes.plot(values, color=colour, linewidth=1.2, label=f"Chain {number}")
        axes.set_title(plain(name, 36), fontsize=9)
        axes.text(1, 1, f"ESS {size:,.0f}", fontsize=8, ha="right", va="top", transform=axes.transAxes)
        axes.margins(x=0, y=0.15)
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.supxlabel("Lag, in draws" + f" that are {thin} iterations apart" * (thin > 1), fontsize=10)
    figure.supylabel("Autocorrelation", fontsize=10)
    if len(chains) > 1:
        legend_above(figure)
    return figure


def _parameters(posterior: Posterior, names: Which) -> pd.DataFrame:
    """Choose the parameters: by default all but the random effects, or if those are too many, the worst at mixing."""
    others = (posterior.table(name) for name in posterior.labels if name not in ("Sol", "VCV", "Liab"))
    every = varying(pd.concat([posterior.fixed_effects(), distinct_covariances(posterior), *others], axis=1))
    if names is None and every.shape[1] > _MOST_PANELS:
        warn(
            f"The plot shows the {_MOST_PANELS} of {every.shape[1]} parameters that have the smallest effective sample "
            "sizes. Name those that you want."
        )
        sizes = effective_size(every.to_numpy()[chain_rows(every)], ranked=False)
        every = every.iloc[:, np.sort(np.argsort(sizes)[:_MOST_PANELS])]
    return with_logarithms(select(posterior, names, every, _MOST_PANELS), dispersion_names(posterior))
