"""The figure of the posteriors of (co)variances and dispersions against their priors."""

import math
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from matplotlib.figure import Figure

from pyglmm.errors import PyglmmError
from pyglmm.model.covariances.wishart import Wishart
from pyglmm.model.priors.dispersion import Dispersion
from pyglmm.progress import stage
from pyglmm.results.plots.selection import Which, select
from pyglmm.results.plots.style import COLOURS, MAIN, bounded_density, legend_above, plain, wrapped_panels
from pyglmm.results.posterior import Posterior
from pyglmm.results.summary.identifiability import free_variances
from pyglmm.results.tables import covariance_values
from pyglmm.sampling.steps.gibbs.prior_draws import covariance_draws

_PRIOR_DRAWS = 40_000
_FEWEST_IN_BIN = 100  # draws from the prior, on average
_LOWEST = 0.1  # of the posterior's height. A prior that is lower is magnified


def prior(posterior: Posterior, names: Which = None) -> Figure:
    """Show posteriors against priors. Variances are shown as standard deviations, as their priors usually are."""
    variances, densities = free_variances(posterior), _Densities(posterior)
    dispersions = {dispersion.name: dispersion for dispersion in posterior.model.dispersions}
    frame = select(posterior, names, pd.concat([variances, posterior.table("Dispersion")], axis=1), most=16)
    if others := [name for name in frame if name not in [*posterior.labels["VCV"], *dispersions]]:
        raise PyglmmError(f"The prior is drawn for the columns of VCV and Dispersion, and {others[0]!r} is not one.")
    figure, grid = wrapped_panels(frame.shape[1])
    for axes, name in zip(grid, frame, strict=True):
        as_sd, draws = name in variances, frame[name].to_numpy()
        draws = np.log10(draws) if name in dispersions else np.sqrt(draws) if as_sd else draws
        low, high = np.quantile(draws, [0.001, 0.999])
        ends = (0, 1.3 * high) if as_sd else (2 * low - high, 2 * high - low)
        x, after = bounded_density(draws)
        axes.fill_between(x, after, color=MAIN, alpha=0.6, linewidth=0, label="Posterior")
        x, before = _log_density(dispersions[name], *ends) if name in dispersions else densities.of(name, as_sd, *ends)
        factor, note = _magnification(before.max() / after.max())
        label = "Prior, magnified" if factor > 1 else "Prior"
        axes.plot(x, factor * before, color=COLOURS[5], linestyle="--" if factor > 1 else "-", label=label)
        axes.text(1, 1, note, color=COLOURS[5], fontsize=8, ha="right", va="top", transform=axes.transAxes)
        axes.set_title(plain(name, 36), fontsize=9)
        top = np.fmin(np.fmax(after.max(), before.max()), 3 * after.max())
        axes.set(xlim=ends, ylim=(0, 1.15 * top), yticks=[])
        axes.set_xlabel("log₁₀ of the value" if name in dispersions else "Standard deviation" if as_sd else "Value")
    figure.supylabel("Density", fontsize=10)
    legend_above(figure)
    return figure


def _magnification(height: float) -> tuple[float, str]:
    """From a prior's height relative to the posterior's, give a round factor that makes it visible, and a note."""
    if not height > 0:
        return 1, "The prior is improper" if np.isnan(height) else "The prior is too low to draw"
    if height >= _LOWEST:
        return 1, ""
    power = 10.0 ** math.floor(math.log10(0.5 / height))
    factor = power * max(digit for digit in (1, 2, 5) if digit * power * height <= 0.5 or digit == 1)
    return factor, f"Prior × {factor:,g}"


class _Densities:
    """The marginal priors of the columns of VCV: exact where they are simple, and otherwise from draws."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def of(self, name: str, as_sd: bool, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Give points between two ends, and the density there. It is NaN if the prior is improper."""
        term, entry = self._posterior.model.entries[list(self._posterior.labels["VCV"]).index(name)]
        component = term.component_of(entry.row)
        prior = component.prior
        if as_sd and component.basis is None and isinstance(prior, Wishart) and prior.free == prior.size:
            x = np.linspace(low, high, 201)[1:]
            return x, _wishart_sd_density(prior, component.rows[entry.row], x)
        draws = self._draws[name].to_numpy() ** (0.5 if as_sd else 1)
        inside = draws[(low <= draws) & (draws <= high)]
        counts, edges = np.histogram(inside, min(max(len(inside) // _FEWEST_IN_BIN, 2), 24), (low, high))
        heights = counts / len(draws) / np.diff(edges) + (np.nan if np.isnan(draws).all() else 0)
        return np.r_[low, (edges[1:] + edges[:-1]) / 2, high], np.pad(heights, 1, "edge")

    @cached_property
    @stage("Drawing from the prior")
    def _draws(self) -> pd.DataFrame:
        values = covariance_values(self._posterior.model, covariance_draws(self._posterior.layout, _PRIOR_DRAWS))
        return pd.DataFrame(values, columns=self._posterior.labels["VCV"])


def _log_density(dispersion: Dispersion, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Give points between two ends, and there the prior density of a dispersion parameter's common logarithm."""
    x = np.linspace(low, high, 200)
    sd = 10 ** (x * dispersion.power / 2)
    return x, _wishart_sd_density(dispersion.prior, 0, sd) * sd * math.log(10) * abs(dispersion.power) / 2


def _wishart_sd_density(prior: Wishart, row: int, sd: np.ndarray) -> np.ndarray:
    """Give the prior density of a standard deviation, whose variance is α² w for an inverse-gamma w.

    It is found by quadrature, because with a vague α too few draws would fall near the posterior.
    """
    if (df := prior.nu - prior.size + 1) <= 0:
        return np.full(len(sd), np.nan)
    working = scipy.stats.invgamma(df / 2, scale=prior.nu * prior.V[row, row] / 2)
    if prior.alpha_V is None or prior.alpha_mu is None:
        return 2 * sd * working.pdf(sd**2)
    alpha = scipy.stats.norm(prior.alpha_mu[row], math.sqrt(prior.alpha_V[row, row]))
    logs, step = np.linspace(-20, 40, 6001, retstep=True)
    w = prior.nu * prior.V[row, row] / df * np.exp(logs)
    ratios = sd[:, None] / np.sqrt(w)
    return (alpha.pdf(ratios) + alpha.pdf(-ratios)) @ (working.pdf(w) * np.sqrt(w) * step)
