"""Means and variances on the scale of the data (de Villemereuil et al. 2016).

The whole variance is that of the response, over the latent variables and over the records' fixed effects. An additive
term contributes Ψᵀ G Ψ, where Ψ is the mean slope of the expected response. Any other set of terms contributes the
variance of the expected response given their effects.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, warn, without_repeated_warnings
from pyglmm.model.checks.support import require
from pyglmm.model.families.base import Family, Given
from pyglmm.model.families.quadrature import normal_nodes, roots
from pyglmm.model.model import Model, Term
from pyglmm.progress import stage
from pyglmm.results.genetics.populations import Population
from pyglmm.results.genetics.variances import VariancePart, sources
from pyglmm.results.posterior import Posterior, is_additive
from pyglmm.results.prediction.latent import CovarianceWeights, Latent
from pyglmm.support import features

_DIFFERENCE_STEP = 1e-3  # of a latent standard deviation
_UNCENTRED = 0.1  # of a relationship's variance, if that much is common to all its ids
# How many rows stand for all, by whether the family's moments have a closed form
_KINDS_OF_ROW = {True: 500, False: 40}


@dataclass(frozen=True, eq=False)
class ObservedMoments:
    """One response in a population, at one draw. Each result has an element for each of the response's outcomes."""

    family: Family
    given: Given  # the fixed part of the latent variables, in some typical rows
    weights: np.ndarray  # the share of the population that each of those rows stands for
    covariance: np.ndarray  # rows × latents × latents, from all the sources of variance
    chosen_covariance: np.ndarray  # the part of `covariance` that is due to the chosen terms

    @cached_property
    def row_means(self) -> np.ndarray:
        return self.family.average(self.given, self.covariance)

    @property
    def mean(self) -> np.ndarray:
        return self.row_means @ self.weights

    @property
    def fixed_variance(self) -> np.ndarray:
        """The variance among the rows' expected responses."""
        return (self.row_means - self.mean[:, None]) ** 2 @ self.weights

    @cached_property
    def variance(self) -> np.ndarray:
        return self.family.spread(self.given, self.covariance) @ self.weights + self.fixed_variance

    @cached_property
    def slopes(self) -> np.ndarray:
        """The mean slope Ψ of the expected response by the latent variables, which is latents × outcomes."""
        slopes = []
        for j, axis in enumerate(np.eye(len(self.given.latent))[:, :, None]):
            step = _DIFFERENCE_STEP * (np.sqrt(self.covariance[:, j, j] @ self.weights) or 1)
            up, down = (replace(self.given, latent=self.given.latent + h * axis) for h in (step, -step))
            rise = self.family.average(up, self.covariance) - self.family.average(down, self.covariance)
            slopes.append(rise @ self.weights / (2 * step))
        return np.array(slopes)

    @property
    def additive_variance(self) -> np.ndarray:
        """The variance of the response's linear regression on the chosen terms' effects."""
        return np.einsum("ik,ij,jk->k", self.slopes, np.tensordot(self.weights, self.chosen_covariance, 1), self.slopes)

    @property
    def explained_variance(self) -> np.ndarray:
        """The variance of the population's expected response, given the chosen terms' effects."""
        deviations, chances = self.deviations()
        # Rows are averaged first only among those in which the terms have the same variance.
        kind = pd.factorize(self.chosen_covariance.sum(axis=(1, 2)).astype(np.float32))[0]
        among = (np.arange(kind.max() + 1)[:, None] == kind) * self.weights
        return ((among @ deviations) ** 2 @ chances) @ (1 / among.sum(axis=1))

    def deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Give outcomes × rows × nodes of what the chosen terms' effects add to the expected response, and weights."""
        nodes, chances = normal_nodes(len(self.given.latent))
        rest = (self.covariance - self.chosen_covariance).repeat(len(chances), axis=0)
        means = self.family.average(self.shifted(roots(self.chosen_covariance) @ nodes), rest)
        means = means.reshape(len(means), len(self.weights), len(chances))
        return means - (means @ chances)[..., None], chances

    def shifted(self, shifts: np.ndarray) -> Given:
        """Repeat each row once for each of its shifts, which are rows × latents × nodes."""
        return self.given.at_nodes(np.arange(len(shifts)), shifts)


def over_draws(
    posterior: Posterior,
    population: Population,
    response: int,
    parts: Collection[VariancePart],
    quantity: Callable[[ObservedMoments], np.ndarray],
    same_exposure: bool = False,
) -> np.ndarray:
    """Stack a function of one response's moments over all the draws. It is NaN if the population has no such record.

    With `same_exposure`, every row has the mean offset and the median number of trials, so that those explain nothing.
    """
    model, chosen = posterior.model, posterior.model.responses.each[response]
    require(model, features.OBSERVED_SCALE)
    warn_unless_centred(model)
    with without_repeated_warnings():
        latent = Latent(posterior, population.table, [*model.random, *model.markers])
    if not len(present := np.flatnonzero(population.observed[chosen.records[0]])):
        everyone = replace(population, rows=np.ones_like(population.rows))  # only for the shape of the result
        return np.nan * over_draws(posterior, everyone, response, parts, quantity)
    offsets, like = latent.table.offset[chosen.records], np.arange(chosen.records.shape[1])
    shifts = same_exposure * (offsets[:, present].mean(axis=1, keepdims=True) - offsets)
    if same_exposure and not chosen.family.measured:
        like[:] = _row_of_median_size(chosen.family, latent.given(response, np.zeros(len(model.offset)), 0), present)

    def given(draw: int, rows: np.ndarray) -> Given:
        whole = latent.given(response, latent.mean(draw), draw)
        return replace(whole, latent=whole.latent[:, rows] + shifts[:, rows], y=whole.y[:, like[rows]])

    size, middle, values = len(chosen.records), len(latent.values) // 2, []
    covariance = latent.covariance(latent.weights(chosen.records[:, present], sources(model)), middle, size)
    typical, weights = _typical_rows(chosen.family, given(middle, present), covariance)
    rows = present[typical]
    records = chosen.records[:, rows]
    designs = latent.weights(records, sources(model)), _weights_of(parts, latent, records)
    with stage("Integrating over the latent variables", len(latent.values)) as progress:
        for draw in range(len(latent.values)):
            whole, part = (latent.covariance(design, draw, size) for design in designs)
            values.append(quantity(ObservedMoments(chosen.family, given(draw, rows), weights, whole, part)))
            progress.update()
    return np.array(values)


def _weights_of(parts: Collection[VariancePart], latent: Latent, records: np.ndarray) -> CovarianceWeights:
    """Give the weights that turn a draw into the parts' covariances. A factor of `str` counts only its own columns."""
    total = latent.weights(records, [part.term for part in parts if not part.columns])
    for term, columns in parts:
        if columns and isinstance(term, Term):
            cells = latent.layout.covariances.start + latent.model.cells(term)[np.ix_(columns, columns)]
            counted = np.isin(np.arange(total.matrix.shape[1]), cells)
            added = latent.weights(records, [term]).matrix @ sparse.diags_array(1.0 * counted)
            total = replace(total, matrix=total.matrix + added)
    return total


def warn_unless_centred(model: Model) -> None:
    """Warn of an uncentred kernel. Its effects take up part of the intercept, on which the observed scale depends."""
    for term in model.random:
        if term.relationship and term.relationship.common > _UNCENTRED * term.relationship.variance:
            warn(
                f"The matrix of {term.label} is not centred, so on the scale of the data the part that all its ids "
                "share counts as variance, and not as mean. If it comes from markers, centre them and fit again."
            )


def shares(posterior: Posterior, parts: list[VariancePart], population: Population, heritable: bool) -> pd.DataFrame:
    """Give draws of the terms' share of each trait. With `heritable`, additive terms count only what is passed on."""
    additive = heritable and all(is_additive(part.term) for part in parts)

    def share(moments: ObservedMoments) -> np.ndarray:
        return (moments.additive_variance if additive else moments.explained_variance) / moments.variance

    columns: dict[str, np.ndarray] = {}
    for j, response in enumerate(posterior.model.responses.each):
        if len(response.records) > 1 and not additive and not response.family.closed_form:
            raise PyglmmError(f"On the observed scale, {response.family_name} has a share only for an additive term.")
        columns |= dict(zip(response.data.traits, over_draws(posterior, population, j, parts, share).T, strict=False))
    return posterior.frame(np.column_stack(list(columns.values())), pd.Index(columns, name="trait"))


def _row_of_median_size(family: Family, given: Given, rows: np.ndarray) -> int:
    """Find the row with the median number of trials. At equal latent variables, only those alter the mean response."""
    return rows[np.argsort(family.expect(given)[0, rows])[len(rows) // 2]]


def _typical_rows(family: Family, given: Given, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose rows to stand for all, with their weights, because each row costs a quadrature at every draw.

    The chosen rows are those that differ in their mean, variance or number of trials, or quantiles of them if many do.
    """
    moments = [moment(given, covariance)[0] for moment in (family.average, family.spread)]
    most = _KINDS_OF_ROW[family.closed_form]
    order = np.lexsort(moments[::-1])
    _, first, counts = np.unique(np.array(moments, np.float32).T, axis=0, return_index=True, return_counts=True)
    if len(first) <= most:
        return first, counts / counts.sum()
    # The tails weigh most in a variance, so the quantiles are closer there.
    edges = np.unique(np.rint(len(order) * np.sin(np.linspace(0, np.pi / 2, most + 1)) ** 2).astype(int))
    return order[(edges[:-1] + edges[1:]) // 2], np.diff(edges) / len(order)
