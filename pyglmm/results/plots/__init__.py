"""Figures, through matplotlib, which is imported only with this package."""

from collections.abc import Callable

from matplotlib.figure import Figure

from pyglmm.results.plots import checks, parameters, structure

KINDS: dict[str, Callable[..., Figure]] = {
    "trace": parameters.trace,
    "forest": parameters.forest,
    "pair": parameters.pair,
    "covariance": structure.covariance,
    "manhattan": structure.manhattan,
    "prior": checks.prior,
    "predictive": checks.predictive,
}
