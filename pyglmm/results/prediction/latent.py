"""The distribution of a table's latent variables at one draw: a mean from the effects that are kept, and the noise of
those that are not."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.formula.scope import Scope
from pyglmm.io.ids import as_ids
from pyglmm.linalg.sparse import indicators, row_kronecker
from pyglmm.model.covariances.autoregression import Autoregressive
from pyglmm.model.families.base import Given
from pyglmm.model.families.quadrature import roots
from pyglmm.model.model import Component, Term
from pyglmm.model.newdata import FieldDesign, Table, TermDesign
from pyglmm.model.terms.markers import MarkerTerm, find_individuals
from pyglmm.relatedness import Relationship
from pyglmm.results.genetics.marker_effects import value_samples
from pyglmm.results.posterior import AnyTerm, Posterior, evenly
from pyglmm.results.prediction.kriging import Kriging
from pyglmm.results.prediction.new_times import NewTimes


@dataclass(frozen=True, eq=False)
class Noise:
    """Effects with covariance Σ ⊗ A that are averaged over."""

    term: AnyTerm
    design: sparse.csr_array  # records × (columns × levels)
    cells: np.ndarray  # where Σ is among a draw's values
    relationship: Relationship | None = None
    kriging: Kriging | None = None  # of a field, in which the traits of a row are on one plot or else independent

    def weights(self, first: np.ndarray, second: np.ndarray, values: int) -> sparse.csr_array:
        """Express the covariance of each pair of records as weights on a draw's values, so that draws cost little."""
        products, width = row_kronecker(self.design[first], self.design[second]).tocoo(), self.design.shape[1]
        (i, j), (left, right) = np.divmod(np.divmod(products.col, width), width // len(self.cells))
        related = self.relationship.entries(left, right) if self.relationship else left == right
        cells = self.kriging.covariance_cells(i, j, left) if self.kriging else self.cells[i, j]
        return sparse.csr_array((products.data * related, (products.row, cells)), (len(first), values))

    def draw(self, values: np.ndarray, variant: int, rng: np.random.Generator) -> np.ndarray:
        size, related = len(self.cells), self.relationship
        effects = rng.standard_normal((len(related.is_group) if related else self.design.shape[1] // size, size))
        if related:
            effects = related.pass_down(effects * ~related.is_group[:, None], variant)
        if self.kriging:
            effects = self.kriging.correlate(values, effects)
        matrix = values[self.cells]
        sd = np.sqrt(matrix.diagonal())
        if np.count_nonzero(matrix) > size:
            effects = effects @ roots((matrix / np.outer(sd, sd))[None])[0].T
        return self.design @ (effects * sd).T.ravel()


class Latent:
    """The latent variables of a table, given some of the effects.

    `marginal` are the random terms that are averaged over. Residuals, and levels that are new, always are.
    Unless `weighted`, every record has the residual variance of a weight of 1.
    """

    def __init__(
        self,
        posterior: Posterior,
        table: Table,
        marginal: Collection[AnyTerm],
        genotypes: Any = None,
        weighted: bool = False,
    ) -> None:
        self.posterior, self.table, self.model, self.layout = posterior, table, posterior.model, posterior.layout
        self.noise: list[Noise] = []
        self._weighted = weighted
        self._kept: list[tuple[sparse.csr_array, np.ndarray]] = []  # a design, and the values that it multiplies
        self._outside: list[tuple[sparse.csr_array, np.ndarray]] = []  # or the genomic values in each sample
        self._extensions: list[NewTimes | Kriging] = []  # that add to a draw's parameters
        self._carried: list[tuple[sparse.csr_array, np.ndarray, NewTimes]] = []  # as `_kept`, to effects at new times
        self._kriged: list[tuple[sparse.csr_array, np.ndarray, Kriging]] = []  # and to those at new plots
        for term in self.model.terms:
            self._add(term, term in marginal or term.known or term in self.model.residual)
        for markers in self.model.markers:
            self._add_markers(markers, markers in marginal, genotypes)
        draws = posterior.samples if self._kept or self._outside else posterior.draws
        self.values, self._length = draws.reshape(-1, draws.shape[2]), draws.shape[1]

    def _add(self, term: Term, marginal: bool) -> None:
        design, cells = self.table.design(term, marginal), self.layout.covariances.start + self.model.cells(term)
        if design.fields:
            each = zip(term.components, design.fields, strict=True)
            noise = [self._add_field(term, component, own, cells, marginal) for component, own in each]
        else:
            noise = self._add_levels(term, design, cells, marginal)
        if self._weighted and term in self.model.residual:
            shrink = sparse.diags_array(1 / self.table.root_weights)
            noise = [replace(part, design=shrink @ part.design) for part in noise]
        self.noise += [part for part in noise if part.design.count_nonzero()]

    def _add_field(
        self, term: Term, component: Component, own: FieldDesign, cells: np.ndarray, marginal: bool
    ) -> Noise:
        """Keep the effects at the fitted plots unless they are `marginal`, and give the noise that is left."""
        columns, given = component.rows >= 0, (own.fitted >= 0) & (not marginal)
        complements = [self.layout.covariances.start + self.model.matrix_slices[axis].start for axis in own.field.axes]
        kriging = Kriging(
            own.field, given, cells[np.ix_(columns, columns)], np.array(complements), self._parameter_count
        )
        known = np.tile(given, component.size)
        unknown = own.design @ sparse.diags_array(1.0 * ~known)
        if not marginal:
            first = self.layout.effects.start + self.model.reported_slices[component].start
            places = (first + component.levels * np.arange(component.size)[:, None] + own.fitted[given]).ravel()
            self._kept.append((own.design[:, known], places))
            if unknown.count_nonzero():
                self._kriged.append((unknown, places, kriging))
                self._extensions.append(kriging)
        return Noise(term, unknown, kriging.cells, kriging=kriging)

    def _add_levels(self, term: Term, design: TermDesign, cells: np.ndarray, marginal: bool) -> list[Noise]:
        """Likewise for any other term."""
        related, columns = term.relationship, len(term.columns)
        joint, new_times = cells, self._extend(term, design.times, cells)
        if new_times:
            joint = new_times.joint_cells
        noise = [Noise(term, design.new * (related.variance**0.5 if related else 1), joint)]
        if marginal:
            noise.append(Noise(term, design.fitted, joint, related))
        if not marginal or (related and related.is_group.any()):
            places, stored = self.model.reported(term)
            kept, width = design.fitted, columns * len(term.levels)
            if marginal and related:  # the means of genetic groups are not random
                shares = sparse.csr_array(related.group_shares()) @ indicators(
                    np.flatnonzero(related.is_group), len(related.ids)
                )
                kept = kept @ sparse.block_diag([shares] * len(joint), format="csr")
            self._kept.append((kept[:, places], self.layout.effects.start + stored))
            unseen = np.isin(np.arange(width), places, invert=True)
            noise.append(Noise(term, design.fitted[:, :width] @ sparse.diags_array(1.0 * unseen), cells))
            if new_times:
                self._carried.append((kept[:, width:], self.layout.effects.start + stored, new_times))
            if new_times and not marginal:
                noise.append(Noise(term, design.fitted[:, width:], new_times.conditional_cells, related))
        return noise

    def _extend(self, term: Term, times: tuple[float, ...], cells: np.ndarray) -> NewTimes | None:
        """Make room among the parameters for the covariances of an `ar1` term at new times, if it has any."""
        prior = term.components[0].prior
        if not times or not isinstance(prior, Autoregressive):
            return None
        self._extensions.append(new_times := NewTimes(prior.times, np.array(times), cells, self._parameter_count))
        return new_times

    @property
    def _parameter_count(self) -> int:
        return self._extensions[-1].stop if self._extensions else self.layout.effects.start

    def _parameters(self, draw: int) -> np.ndarray:
        """A draw's own parameters, and then the covariances that they imply for new times and plots."""
        own = self.values[draw, : self.layout.effects.start]
        return np.concatenate([own, *(part.matrices(own) for part in self._extensions)])

    def _add_markers(self, term: MarkerTerm, marginal: bool, genotypes: Any) -> None:
        table, traits = self.table, self.table.trait.codes
        if marginal:
            codes = pd.factorize(as_ids(table.frame.get(term.given.id, table.frame.index)), use_na_sentinel=False)[0]
            design = term.incidence(traits, codes[table.row], len(table.frame))
            self.noise.append(Noise(term, design, self.layout.markers[term].parameters.start + term.cells))
            return
        ids, values = value_samples(self.posterior, term, genotypes)
        individual = find_individuals(term.given.id, ids, Scope(table.frame, table.row), np.isin(traits, term.traits))
        self._outside.append((term.incidence(traits, individual, len(ids)), values))

    def chosen(self, count: int) -> np.ndarray:
        """Choose at most `count` of the draws, evenly spaced so that they are as little correlated as can be."""
        return evenly(len(self.values), count)

    def mean(self, draw: int) -> np.ndarray:
        values = self.values[draw]
        mean = self._offset + self._fixed @ values[self.layout.effects][: len(self.layout.centre)]
        for design, places in self._kept:
            mean += design @ values[places]
        for design, places, times in self._carried:
            mean += design @ (times.regression(values) @ values[places].reshape(len(times.fitted), -1)).ravel()
        for design, places, kriging in self._kriged:
            mean += design @ kriging.expected(values, values[places].reshape(len(kriging.cells), -1).T).T.ravel()
        for design, genomic in self._outside:
            mean += design @ genomic[draw]
        return mean

    @cached_property
    def _fixed(self) -> sparse.csr_array:
        return self.table.fixed @ self.layout.basis

    @cached_property
    def _offset(self) -> np.ndarray:
        return self.table.offset + self.table.fixed @ self.layout.centre

    def weights(self, records: np.ndarray, terms: Collection[AnyTerm] | None = None) -> sparse.csr_array:
        """Give the weights that turn a draw's parameters into a covariance matrix for each column of `records`.

        They count the chosen `terms`, or by default all that are averaged over.
        """
        size, parameters = len(records), self._parameter_count
        first, second = np.repeat(records.T, size, axis=1).ravel(), np.tile(records.T, size).ravel()
        parts = (part.weights(first, second, parameters) for part in self.noise if terms is None or part.term in terms)
        return sum(parts, sparse.csr_array((len(first), parameters)))

    def covariance(self, weights: sparse.csr_array, draw: int, size: int) -> np.ndarray:
        return (weights @ self._parameters(draw)).reshape(-1, size, size)

    def simulate(self, draw: int, rng: np.random.Generator) -> np.ndarray:
        parameters = self._parameters(draw)
        return self.mean(draw) + sum(part.draw(parameters, draw // self._length, rng) for part in self.noise)

    def given(self, response: int, latent: np.ndarray, draw: int) -> Given:
        """Gather what a family needs to know of one response, from a latent value for each record."""
        table = self.table
        own, known = latent[table.records[response]], table.conditions[response]
        return Given(own, known, self.cutpoints(response, draw), self.dispersion(response, draw))

    def dispersion(self, response: int, draw: int) -> np.ndarray:
        return self.values[draw, self.layout.covariances][self.model.dispersion_cells(response)]

    def cutpoints(self, response: int, draw: int) -> np.ndarray:
        free = self.values[draw, self.layout.cutpoints][self.layout.cutpoint_slices[response]]
        return np.concatenate([[-np.inf, 0], free, [np.inf]])
