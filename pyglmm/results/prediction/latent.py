"""The distribution of a table's latent variables at one draw: a mean from the effects that are kept, and the noise of
those that are not."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.linalg.sparse import indicators
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.covariances.fields import ExtensibleField
from pyglmm.model.families.base import Given
from pyglmm.model.model import Component, Term
from pyglmm.model.newdata import FieldDesign, Table, TermDesign
from pyglmm.model.structural import Categories
from pyglmm.results.posterior import AnyTerm, Posterior, evenly
from pyglmm.results.prediction.contributions import Combination, contributions_to
from pyglmm.results.prediction.kriging import FieldEffects, Kriging
from pyglmm.results.prediction.noise import Noise
from pyglmm.results.prediction.regressions import JoinedResiduals, NewTimes, RegressedEffects
from pyglmm.support import features, refusal


@dataclass(frozen=True, eq=False)
class CovarianceWeights:
    """A linear map from a draw's parameters to some covariance matrices."""

    matrix: sparse.csr_array  # gives the covariances among some parts,
    size: int  # of which each matrix has this many,
    combinations: list[Combination]  # and the contributions then combine them, in this order


class Latent:
    """The latent variables of a table, given some of the effects.

    `marginal` are the random terms that are averaged over. Residuals, and levels that are new, always are. So are the
    random effects that `covu` has joined to a residual, unless `keep_joined`. Unless `weighted`, every record has the
    residual variance of a weight of 1.

    The terms give linear Gaussian parts, which the model's contributions turn into the latent variables.
    """

    def __init__(
        self,
        posterior: Posterior,
        table: Table,
        marginal: Collection[AnyTerm],
        genotypes: Any = None,
        weighted: bool = False,
        keep_joined: bool = False,
    ) -> None:
        self.posterior, self.table, self.model, self.layout = posterior, table, posterior.model, posterior.layout
        self.contributions = contributions_to(posterior, table, marginal, genotypes)
        self.noise: list[Noise] = []
        self._weighted = weighted
        self._kept: list[tuple[sparse.csr_array, np.ndarray]] = []  # a design, and the values that it multiplies
        self._extensions: list[RegressedEffects | Kriging] = []  # each adds to a draw's parameters
        # Effects that are predicted from others have a design, the places of those others, and a regression.
        self._regressed: list[tuple[sparse.csr_array, np.ndarray, RegressedEffects]] = []
        self._kriged: list[tuple[sparse.csr_array, np.ndarray, Kriging]] = []
        for term in self.model.random:
            self._add(term, term in marginal or term.known)
        for term in self.model.residual:
            self._add(term, not (term.joined and keep_joined))
        for noise in (noise for contribution in self.contributions for noise in contribution.noise()):
            self.noise.append(replace(noise, design=self._of_parts(noise.design, noise.term, len(noise.cells))))
        needs_effects = self._kept or any(contribution.needs_effects for contribution in self.contributions)
        draws = posterior.samples if needs_effects else posterior.draws
        self.values, self._length = draws.reshape(-1, draws.shape[2]), draws.shape[1]

    def _add(self, term: Term, marginal: bool) -> None:
        design, cells = self.table.design(term, marginal), self.layout.covariances.start + self.model.cells(term)
        if design.fields:
            each = zip(term.components, design.fields, strict=True)
            noise = [self._add_field(term, component, plots, cells, marginal) for component, plots in each]
            noise.append(Noise(term, self._of_parts(design.new, term, len(term.columns)), cells))
        else:
            columns = len(term.columns) + len(design.times)
            fitted, new = (self._of_parts(matrix, term, columns) for matrix in (design.fitted, design.new))
            noise = self._add_levels(term, replace(design, fitted=fitted, new=new), cells, marginal)
        self.noise += [part for part in noise if part.design.count_nonzero()]

    def _of_parts(self, design: sparse.csr_array, term: AnyTerm | None, columns: int | np.ndarray) -> sparse.csr_array:
        """Give a design a row for each part, with residuals divided by the roots of their weights.

        The design holds these `columns` of the term, or else so many of its first ones, each with the same levels.
        """
        held = np.arange(columns) if isinstance(columns, int) else columns
        column = held.repeat(design.shape[1] // max(len(held), 1))
        if self._weighted and isinstance(term, Term) and term in self.model.residual:
            entries = design.tocoo(copy=True)
            entries.data = entries.data / self.table.root_weights[entries.row] ** (column[entries.col] >= term.joined)
            design = entries.tocsr()
        for contribution in self.contributions:
            design = contribution.split(design, term, column)
        return design

    def _add_field(
        self, term: Term, component: Component, plots: FieldDesign, cells: np.ndarray, marginal: bool
    ) -> Noise:
        """Keep the effects at the fitted plots unless they are `marginal`, and give the noise that is left."""
        columns, given = np.flatnonzero(component.rows >= 0), (plots.fitted >= 0) & (not marginal)
        parameters = self.layout.covariances.start + np.r_[self.model.parameter_cells(component)]
        effects = FieldEffects(plots.field, cells[np.ix_(columns, columns)], parameters)
        design, known = self._of_parts(plots.design, term, columns), np.tile(given, component.size)
        unknown = design @ sparse.diags_array(1.0 * ~known)
        if given.any():
            first = self.layout.effects.start + self.model.effect_slices[component].start
            places = (first + component.levels * np.arange(component.size)[:, None] + plots.fitted[given]).ravel()
            self._kept.append((design[:, known], places))
            if unknown.count_nonzero():
                assert isinstance(plots.field, ExtensibleField)
                regression = plots.field.regression(given)
                effects = Kriging(plots.field, effects.cells, parameters, given, regression, self._parameter_count)
                self._kriged.append((unknown, places, effects))
                self._extensions.append(effects)
        return Noise(term, unknown, effects.cells, field=effects)

    def _add_levels(self, term: Term, design: TermDesign, cells: np.ndarray, marginal: bool) -> list[Noise]:
        """Keep the effects of the fitted levels unless they are `marginal`, and give the noise that is left."""
        related, regressed = term.relationship, self._regressed_effects(term, design.times, cells)
        joint, known = (regressed.joint_cells, regressed.known) if regressed else (cells, len(cells))
        noise = [Noise(term, design.new * (related.variance**0.5 if related else 1), joint)]
        if marginal:
            noise.append(Noise(term, design.fitted, joint, related))
        if not marginal or (related and related.is_group.any()):
            places, stored = self.model.reported(term)
            kept, width = design.fitted, known * len(term.levels)
            if marginal and related:  # the means of genetic groups are not random
                shares = sparse.csr_array(related.group_shares()) @ indicators(
                    np.flatnonzero(related.is_group), len(related.ids)
                )
                kept = kept @ sparse.block_diag([shares] * len(joint), format="csr")
            self._kept.append((kept[:, places], self.layout.effects.start + stored))
            unseen = sparse.diags_array(1.0 * np.isin(np.arange(width), places, invert=True))
            noise.append(Noise(term, design.fitted[:, :width] @ unseen, cells[:known, :known]))
            if regressed:
                self._regressed.append((kept[:, width:], self.layout.effects.start + stored, regressed))
            if regressed and not marginal:
                noise.append(Noise(term, design.fitted[:, width:], regressed.conditional_cells, related))
        return noise

    def _regressed_effects(self, term: Term, times: tuple[float, ...], cells: np.ndarray) -> RegressedEffects | None:
        """Find a term's columns that the fit has no draws of, and make room among the parameters for their matrices."""
        prior, start = term.components[0].prior, self._parameter_count
        regressed: RegressedEffects
        if term.joined:
            regressed = JoinedResiduals(term.joined, len(cells) - term.joined, cells, start)
        elif times and isinstance(prior, Autoregressive):
            regressed = NewTimes(len(cells), len(times), cells, start, np.append(prior.times, times))
        else:
            return None
        self._extensions.append(regressed)
        return regressed

    @property
    def _parameter_count(self) -> int:
        return self._extensions[-1].stop if self._extensions else self.layout.effects.start

    def _parameters(self, draw: int) -> np.ndarray:
        """Give a draw's own parameters, and then the covariances that they imply for effects that were not drawn."""
        drawn = self.values[draw, : self.layout.effects.start]
        return np.concatenate([drawn, *(extension.matrices(drawn) for extension in self._extensions)])

    def chosen(self, count: int) -> np.ndarray:
        """Choose at most `count` of the draws, evenly spaced so that they are as little correlated as can be."""
        return evenly(len(self.values), count)

    @cached_property
    def mixture(self) -> Categories:
        """The categories, given which the latent variables are normal. Without `me` there is one, for every record."""
        certain = Categories(np.zeros(len(self.table.row), int), np.ones((1, 1)), np.zeros(0, int))
        return next((found.categories for found in self.contributions if found.categories), certain)

    def means(self, draw: int) -> np.ndarray:
        """Give categories × records of the means of the latent variables."""
        return self._from_parts(self._mean_parts(draw), draw)

    def mean(self, draw: int) -> np.ndarray:
        """Give each record's mean, for a result that needs the latent variables to be normal."""
        if len(means := self.means(draw)) > 1:
            raise PyglmmError(refusal(features.OBSERVED_SCALE, features.ME))
        return means[0]

    def _mean_parts(self, draw: int) -> np.ndarray:
        values = self.values[draw]
        mean = self._offset + self._fixed @ values[self.layout.effects][: len(self.layout.centre)]
        for design, places in self._kept:
            mean += design @ values[places]
        for design, places, regressed in self._regressed:
            mean += design @ (regressed.slopes(values) @ values[places].reshape(regressed.known, -1)).ravel()
        for design, places, kriging in self._kriged:
            mean += design @ kriging.expected(values, values[places].reshape(len(kriging.cells), -1).T).T.ravel()
        return mean

    def _from_parts(self, parts: np.ndarray, draw: int) -> np.ndarray:
        latent = parts[None]
        for contribution in self.contributions:
            latent = contribution.apply(latent, draw, self.values[draw])
        return latent

    @cached_property
    def _design(self) -> sparse.csr_array:
        return self._of_parts(self.table.fixed, None, self.table.fixed.shape[1])

    @cached_property
    def _fixed(self) -> sparse.csr_array:
        return self._design @ self.layout.basis

    @cached_property
    def _offset(self) -> np.ndarray:
        offset = np.pad(self.table.offset, (0, self._design.shape[0] - len(self.table.offset)))
        return offset + self._design @ self.layout.centre

    def weights(self, records: np.ndarray, terms: Collection[AnyTerm] | None = None) -> CovarianceWeights:
        """Give the weights that turn a draw's parameters into a covariance matrix for each column of `records`.

        They count the chosen `terms`, or by default all that are averaged over.
        """
        parts, combinations = records, []
        for contribution in reversed(self.contributions):
            parts, combination = contribution.sources(parts)
            combinations.append(combination)
        size, parameters = len(parts), self._parameter_count
        first, second = np.repeat(parts.T, size, axis=1).ravel(), np.tile(parts.T, size).ravel()
        counted = (noise for noise in self.noise if terms is None or noise.term in terms)
        each = (noise.weights(first, second, parameters) for noise in counted)
        return CovarianceWeights(sum(each, sparse.csr_array((len(first), parameters))), size, combinations[::-1])

    def covariance(self, weights: CovarianceWeights, draw: int, size: int) -> np.ndarray:
        """Give the covariance matrices, of so many records each, that the weights were made for."""
        covariance = (weights.matrix @ self._parameters(draw)).reshape(-1, weights.size, weights.size)
        for combine in weights.combinations:
            covariance = combine(covariance, self.values[draw])
        return covariance.reshape(-1, size, size)

    def simulate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a latent variable for each record."""
        parameters, variant, mixture = self._parameters(draw), draw // self._length, self.mixture
        parts = self._mean_parts(draw) + sum(noise.draw(parameters, variant, rng) for noise in self.noise)
        if len(latent := self._from_parts(parts, draw)) == 1:
            return latent[0]
        category = (rng.random((len(mixture.chances), 1)) > mixture.chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
        return latent[category[mixture.group], np.arange(latent.shape[1])]

    def given(self, response: int, latent: np.ndarray, draw: int) -> Given:
        """Gather what a family needs to know of one response, from a latent value for each record."""
        values, layout = self.values[draw], self.layout
        cutpoints = np.concatenate([[-np.inf, 0], values[layout.cutpoints][layout.cutpoint_slices[response]], [np.inf]])
        dispersion = values[layout.covariances][self.model.dispersion_cells(response)]
        given = Given(latent[self.table.records[response]], self.table.conditions[response], cutpoints, dispersion)
        if not self._weighted or self.model.responses.weights is None:
            return given
        return self.model.responses.each[response].family.at_weights(given, self.table.weights[response])
