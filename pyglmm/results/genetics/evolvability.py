"""Evolvability: of each trait (Houle 1992), and along a selection gradient (Hansen and Houle 2008)."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pyglmm.errors import PyglmmError, listing, suggestion, warn
from pyglmm.model.checks.support import require
from pyglmm.model.families.continuous import Gaussian
from pyglmm.model.model import Model
from pyglmm.results.genetics.observed import over_draws, warn_unless_centred
from pyglmm.results.genetics.populations import At, Names, Population, across
from pyglmm.results.genetics.shares import chosen_parts
from pyglmm.results.genetics.variances import VariancePart, covariance_matrices
from pyglmm.results.posterior import Posterior
from pyglmm.support import features

Gradient: TypeAlias = Mapping[str, float] | Sequence[float] | pd.Series | np.ndarray

_MEASURES = ["evolvability", "respondability", "conditional_evolvability", "autonomy", "integration"]
_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix below this is zero


def evolvability(posterior: Posterior, names: Names, by: Names, at: At) -> pd.DataFrame:
    parts = chosen_parts(posterior, names)
    _check_means(posterior.model)

    def within(population: Population) -> pd.DataFrame:
        traits, G = _genetic_matrices(posterior, parts, population, standardise=True)
        return posterior.frame(np.diagonal(G, axis1=1, axis2=2), pd.Index(traits, name="trait"))

    return across(posterior, by, at, within)


def along(posterior: Posterior, gradient: Gradient, names: Names, standardise: bool, by: Names, at: At) -> pd.DataFrame:
    parts = chosen_parts(posterior, names)
    if standardise:
        _check_means(posterior.model)

    def within(population: Population) -> pd.DataFrame:
        traits, G = _genetic_matrices(posterior, parts, population, standardise)
        return posterior.frame(_measures(G, _direction(gradient, traits)), pd.Index(_MEASURES, name="measure"))

    return across(posterior, by, at, within)


def _measures(G: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Give draws × measures. A trait with no genetic variance, or with no records, cannot respond or constrain.

    Where there is no evolvability at all, as when no marker is in the model, only a lone trait is autonomous.
    """
    unknown, G = np.isnan(np.diagonal(G, axis1=1, axis2=2)[:, direction != 0]).any(axis=1), np.nan_to_num(G)
    response, sd = G @ direction, np.sqrt(np.diagonal(G, axis1=1, axis2=2))
    blocked, sd = (sd[:, direction != 0] == 0).any(axis=1), np.where(sd > 0, sd, 1)
    # G may be singular, so βᵀG⁻¹β is summed over the axes of its correlations. An axis without variance makes it
    # infinite, unless the gradient has no part along that axis.
    values, axes = np.linalg.eigh(G / sd[:, :, None] / sd[:, None, :])
    squares, empty = np.einsum("di,dij->dj", direction / sd, axes) ** 2, values < _SINGULAR
    blocked |= (squares * empty).sum(axis=1) > _SINGULAR * squares.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        conditional = np.where(blocked, 0, 1 / (squares / np.where(empty, np.inf, values)).sum(axis=1))
        autonomy = np.where(blocked, len(direction) == 1, conditional / (response @ direction))
    measures = response @ direction, np.linalg.norm(response, axis=1), conditional, autonomy, 1 - autonomy
    return np.where(unknown[:, None], np.nan, np.column_stack(measures))


def _genetic_matrices(
    posterior: Posterior, parts: list[VariancePart], population: Population, standardise: bool
) -> tuple[list[str], np.ndarray]:
    """Give the traits and draws of G: on the latent scale, or on that of the data and divided by their means."""
    require(posterior.model, features.EVOLVABILITY)
    responses, G = posterior.model.responses, covariance_matrices(posterior, parts, population)
    if not standardise:
        return list(responses.trait.levels), G
    slopes = {}  # of the log of each outcome's mean, by all the latent traits
    for j, response in enumerate(responses.each):
        traits = responses.trait.codes[response.records[:, 0]]
        if isinstance(response.family, Gaussian):
            of_response = 1 / population.mean_fixed_part(posterior, population.records(traits[0]))[:, None, None]
        else:
            of_response = over_draws(posterior, population, j, (), lambda moments: moments.slopes / moments.mean)
        for name, values in zip(response.data.traits, of_response.transpose(2, 0, 1), strict=False):
            slopes[name] = np.zeros(G.shape[:2])
            slopes[name][:, traits] = values
    stacked = np.stack(list(slopes.values()), axis=1)
    known = np.isfinite(stacked.sum(axis=2))
    scaled = stacked @ np.nan_to_num(G) @ stacked.swapaxes(1, 2)
    return list(slopes), np.where(known[:, :, None] & known[:, None, :], scaled, np.nan)


def _check_means(model: Model) -> None:
    """Warn of traits that have no true zero, since it makes no sense to divide those by their means."""
    require(model, features.STANDARDISED)
    warn_unless_centred(model)
    measured = [response for response in model.responses.each if response.family.measured]
    written = model.specification.formulas.responses
    if signed := [response.data.traits[0] for response in measured if np.nanmin(response.data.start[0]) < 0]:
        warn(
            f"{listing(signed)} has negative values, so it has no true zero, and dividing by its mean is meaningless. "
            "Fit it without centring. If it is a logarithm, its genetic variance is itself the evolvability."
        )
    elif logged := [node.text for node in written if node.kind == "call" and "log" in node.value]:
        warn(
            f"{listing(logged)} is a logarithm, which should not be divided by its mean. The genetic variance of a "
            "natural logarithm is itself the evolvability: use covariance(), or standardise=False along a gradient."
        )


def _direction(gradient: Gradient, traits: list[str]) -> np.ndarray:
    """Check the user's gradient, and scale it to unit length."""
    if isinstance(gradient, Mapping | pd.Series):
        if absent := [name for name, _ in gradient.items() if name not in traits]:
            raise PyglmmError(
                f"The gradient names {absent[0]!r}, which is not a trait. {suggestion(absent[0], traits)}"
            )
        gradient = [gradient.get(name, 0) for name in traits]
    values = pd.to_numeric(np.array(gradient, object).ravel(), errors="coerce").astype(float)
    if len(values) != len(traits) or not np.isfinite(values).all() or not values.any():
        raise PyglmmError(
            f"A gradient has a number for each of {listing(traits, 20)}, not all 0: {{{traits[0]!r}: 1}}, or a list."
        )
    return values / np.linalg.norm(values)
