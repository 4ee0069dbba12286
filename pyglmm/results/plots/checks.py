"""Figures that check a model: its posterior against its prior, and its replicates against the data."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyglmm.errors import PyglmmError
from pyglmm.results import prediction
from pyglmm.results.identifiability import density, free_variances
from pyglmm.results.plots.style import COLOURS, GREY, MAIN, Names, plain, select, wrapped_panels
from pyglmm.results.posterior import Posterior
from pyglmm.results.tables import covariance_values
from pyglmm.sampling.steps.prior_draws import covariance_draws

_PRIOR_DRAWS = 40_000
_MOST_BARS = 25


def prior(posterior: Posterior, names: Names = None) -> Figure:
    """Variances are shown as standard deviations, on which scale their priors are usually stated."""
    variances = free_variances(posterior.model, posterior.table("VCV"))
    frame = select(posterior, names, variances, most=12)
    values = covariance_values(posterior.model, covariance_draws(posterior.layout, _PRIOR_DRAWS))
    priors = pd.DataFrame(values, columns=posterior.labels["VCV"])
    if others := [name for name in frame if name not in priors]:
        raise PyglmmError(f"The prior is drawn for the columns of VCV, and {others[0]!r} is not one.")
    figure, grid = wrapped_panels(frame.shape[1])
    for axes, name in zip(grid, frame, strict=True):
        after, before = (draws[name].to_numpy() ** (0.5 if name in variances else 1) for draws in (frame, priors))
        low, high = np.quantile(after, [0.001, 0.999])
        edges = np.linspace(
            0 if name in variances else 2 * low - high, 1.3 * high if name in variances else 2 * high - low, 25
        )
        x, height, _ = density(after, len(after) / 4)
        axes.fill_between(x, height, color=MAIN, alpha=0.6, linewidth=0, label="Posterior")
        proper = not np.isnan(before).all()
        heights = np.histogram(before[np.isfinite(before)], edges)[0] / len(before) / np.diff(edges)
        axes.plot(
            (edges[1:] + edges[:-1]) / 2, heights if proper else heights * np.nan, color=COLOURS[5], label="Prior"
        )
        axes.set_title(plain(name, 36) + "\n(improper prior)" * (not proper), fontsize=9)
        axes.set(xlim=edges[[0, -1]], ylim=(0, None), yticks=[], ylabel="Density")
        axes.set_xlabel("Standard deviation" if name in variances else "Value")
    grid[0].legend(frameon=False, fontsize=8)
    return figure


def predictive(
    posterior: Posterior, names: Names = None, marginal: Any = True, nsim: int = 200, seed: Any = 0
) -> Figure:
    found = prediction.replicates(prediction.Outputs(posterior, None, marginal, "response"), nsim, seed)
    traits = list(found) if names is None else [names] if isinstance(names, str) else list(names)
    if absent := [trait for trait in traits if trait not in found]:
        raise PyglmmError(f"There are no replicates of {absent[0]!r}. Choose from {', '.join(map(repr, found))}.")
    figure, grid = wrapped_panels(len(traits))
    for axes, trait in zip(grid, traits, strict=True):
        observed, simulated = found[trait]
        discrete = not (simulated % 1).any()
        (_bars if discrete else _curves)(axes, observed, simulated)
        axes.set(xlabel=plain(trait), ylim=(0, None))
    grid[0].legend(frameon=False, fontsize=8)
    return figure


def _curves(axes: Any, observed: np.ndarray, simulated: np.ndarray) -> None:
    for number, values in enumerate(simulated[:50]):
        axes.plot(
            *density(values, len(values))[:2], color=GREY, alpha=0.3, linewidth=0.6, label="_" * number + "Replicated"
        )
    axes.plot(*density(observed, len(observed))[:2], color=MAIN, linewidth=1.8, label="Observed")
    axes.set(ylabel="Density", xlim=observed.mean() + 1.25 * (np.quantile(observed, [0, 1]) - observed.mean()))


def _bars(axes: Any, observed: np.ndarray, simulated: np.ndarray) -> None:
    low, high = min(observed.min(), np.quantile(simulated, 0.01)), np.quantile(observed, 0.995, method="higher")
    width = np.ceil((high - low + 1) / _MOST_BARS)
    edges = np.arange(np.floor(low), high + width + 1, width) - 0.5
    counts, middles = np.array([np.histogram(values, edges)[0] for values in simulated]), edges[:-1] + width / 2
    axes.bar(middles, np.histogram(observed, edges)[0], 0.85 * width, color=MAIN, alpha=0.6, label="Observed")
    lower, middle, upper = np.quantile(counts, [0.025, 0.5, 0.975], axis=0)
    axes.errorbar(
        middles,
        middle,
        (middle - lower, upper - middle),
        fmt="o",
        color="black",
        ms=2.5,
        lw=0.9,
        label="Replicated, 95%",
    )
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_ylabel("Records")
