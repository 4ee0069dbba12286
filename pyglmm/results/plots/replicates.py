"""The figure of a model's replicates against the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from matplotlib.figure import Figure

from pyglmm.errors import PyglmmError
from pyglmm.results.plots.style import GREY, MAIN, bounded_density, legend_above, plain, wrapped_panels
from pyglmm.results.posterior import Posterior
from pyglmm.results.prediction import predictions as prediction

_MOST_BARS = 25


def predictive(
    posterior: Posterior, names: str | Sequence[str] | None = None, marginal: Any = True, nsim: int = 200, seed: Any = 0
) -> Figure:
    bounds = _right_censored(posterior)
    found = prediction.replicates(prediction.Outputs(posterior, None, marginal, "response"), nsim, seed, bounds)
    traits = list(found) if names is None else [names] if isinstance(names, str) else list(names)
    if absent := [trait for trait in traits if trait not in found]:
        raise PyglmmError(f"There are no replicates of {absent[0]!r}. Choose from {', '.join(map(repr, found))}.")
    figure, grid = wrapped_panels(len(traits))
    for axes, trait in zip(grid, traits, strict=True):
        observed, simulated = found[trait]
        discrete = not (simulated % 1).any()
        if trait in bounds:
            low, high = bounds[trait]
            survivor = np.isinf(high)
            _survival(axes, low - survivor * discrete, survivor, simulated)  # a count of at least k is over k - 1
        else:
            (_bars if discrete else _curves)(axes, observed, simulated)
        axes.set(xlabel=plain(trait), ylim=(0, None))
    legend_above(figure)
    return figure


def _right_censored(posterior: Posterior) -> dict[str, np.ndarray]:
    """Give the lower and upper bounds of each trait that is censored, and only on the right."""
    found = {}
    for response in posterior.model.responses.each:
        seen = response.seen
        censored, bounds = np.isnan(response.family.observed(response.data)[0, seen]), response.data.y[:2, seen]
        if censored.any() and np.isposinf(bounds[1, censored]).all():
            found[response.data.traits[0]] = bounds
    return found


def _survival(axes: Any, times: np.ndarray, survivor: np.ndarray, simulated: np.ndarray) -> None:
    """Draw the data's Kaplan-Meier curve. The replicates are not censored, so their curves are plain shares."""
    for values in simulated[:50]:
        share = np.linspace(1, 0, len(values) + 1)[1:]
        axes.step(np.sort(values), share, where="post", color=GREY, alpha=0.4, linewidth=0.7, label="Replicated")
    curve = scipy.stats.ecdf(scipy.stats.CensoredData.right_censored(times, survivor)).sf
    axes.step(curve.quantiles, curve.probabilities, where="post", color=MAIN, linewidth=1.8, label="Observed")
    axes.set(ylabel="Share above this value", xlim=(times.min(), times.max()))


def _curves(axes: Any, observed: np.ndarray, simulated: np.ndarray) -> None:
    for values in simulated[:50]:
        axes.plot(*bounded_density(values, len(values)), color=GREY, alpha=0.4, linewidth=0.7, label="Replicated")
    axes.plot(*bounded_density(observed, len(observed)), color=MAIN, linewidth=1.8, label="Observed")
    axes.set(ylabel="Density", xlim=observed.mean() + 1.25 * (np.quantile(observed, [0, 1]) - observed.mean()))


def _bars(axes: Any, observed: np.ndarray, simulated: np.ndarray) -> None:
    low, high = min(observed.min(), np.quantile(simulated, 0.01)), np.quantile(observed, 0.995, method="higher")
    width = np.ceil((high - low + 1) / _MOST_BARS)
    first = 1 - width if low == 0 else np.floor(low)  # zeros get a bar of their own
    edges = np.arange(first, high + width + 1, width) - 0.5
    counts, middles = np.array([np.histogram(values, edges)[0] for values in simulated]), edges[:-1] + width / 2
    axes.bar(middles, np.histogram(observed, edges)[0], 0.85 * width, color=MAIN, alpha=0.6, label="Observed")
    lower, middle, upper = np.quantile(counts, [0.025, 0.5, 0.975], axis=0)
    errors = middle - lower, upper - middle
    axes.errorbar(middles, middle, errors, fmt="o", color="black", ms=2.5, lw=0.9, label="Replicated, 95%")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set_ylabel("Records")
