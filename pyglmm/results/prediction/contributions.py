"""What marker effects, paths and varying designs do to a prediction.

Prediction works out linear Gaussian *parts*, and the model's contributions turn those into latent variables. Usually a
record has one part, which is its latent variable. A design that varies splits each record into several, because
different unknowns multiply them. Parts are stacked, so that part k of record r is at k × records + r.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.formula.scope import Scope
from pyglmm.io.ids import as_ids
from pyglmm.limits import check_memory
from pyglmm.model.model import Term
from pyglmm.model.newdata import Table
from pyglmm.model.structural import Categories, Paths, Scaled
from pyglmm.model.terms.markers import MarkerTerm, find_individuals
from pyglmm.results.genetics.marker_effects import value_samples
from pyglmm.results.posterior import AnyTerm, Posterior
from pyglmm.results.prediction.noise import Noise

# From the covariance matrices of some parts, and a draw's values, to those of the records that are made of the parts.
Combination = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Contribution:
    """One step on the way from parts to latent variables. By default it changes nothing."""

    stage = 1  # Contributions apply in this order: varying designs, then those that add to the predictor, then paths.
    needs_effects = False  # whether it uses the draws that have every effect
    joins_records = False  # whether it correlates records whose residuals are independent
    categories: Categories | None = None  # if it makes the latent variables a mixture, the components of that

    def noise(self) -> list[Noise]:
        """Give the effects of its own that are averaged over."""
        return []

    def split(self, design: sparse.csr_array, term: AnyTerm | None, columns: np.ndarray) -> sparse.csr_array:
        """Turn a design with a row for each record into one with a row for each part.

        `columns` says which of the term's columns each column of the design belongs to. Fixed effects have no `term`.
        """
        return design

    def apply(self, parts: np.ndarray, draw: int, values: np.ndarray) -> np.ndarray:
        """Take the step at one draw, which has these `values`. The parts have a row for each category of a mixture."""
        return parts

    def sources(self, records: np.ndarray) -> tuple[np.ndarray, Combination]:
        """Find the parts that each column of `records` is made of, and how their covariances combine."""
        return records, lambda covariance, values: covariance


class _MarkerValues(Contribution):
    """Marker effects that are kept add each individual's genomic value."""

    needs_effects = True

    def __init__(self, term: MarkerTerm, posterior: Posterior, table: Table, genotypes: Any) -> None:
        traits, scope = table.trait.codes, Scope(table.frame, table.row)
        ids, self.samples = value_samples(posterior, term, genotypes)
        individual = find_individuals(term.given.id, ids, scope, np.isin(traits, term.traits))
        self.design = term.incidence(traits, individual, len(ids))

    def apply(self, parts: np.ndarray, draw: int, values: np.ndarray) -> np.ndarray:
        return parts + self.design @ self.samples[draw]


class _GenomicNoise(Contribution):
    """Marker effects that are averaged over give each individual an independent value, with the genomic variance."""

    def __init__(self, term: MarkerTerm, posterior: Posterior, table: Table) -> None:
        codes = pd.factorize(as_ids(table.frame.get(term.given.id, table.frame.index)), use_na_sentinel=False)[0]
        design = term.incidence(table.trait.codes, codes[table.row], len(table.frame))
        self._noise = Noise(term, design, posterior.layout.markers[term].parameters.start + term.cells)

    def noise(self) -> list[Noise]:
        return [self._noise]


class _ReducedForm(Contribution):
    """With paths, l = (I - Λ)⁻¹ (η + e), where Λ = Σ λⱼ Ψⱼ. No observed response enters it."""

    stage, joins_records = 2, True

    def __init__(self, paths: Paths, posterior: Posterior) -> None:
        self.matrices, self.coefficients = paths.matrices, posterior.layout.scalars
        identity = sparse.eye_array(self.matrices[0].shape[0], format="csr")
        self.system = sparse.csc_array(sum(map(abs, self.matrices), identity))  # it has room for I - Λ
        entries = self.system.tocoo()
        self._entries = np.array([matrix[entries.row, entries.col] for matrix in [identity, *self.matrices]])

    def apply(self, parts: np.ndarray, draw: int, values: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import splu

        self.system.data[:] = np.append(1, -values[self.coefficients]) @ self._entries
        return splu(self.system).solve(parts.T).T

    def sources(self, records: np.ndarray) -> tuple[np.ndarray, Combination]:
        """The parts are whole sets of connected records. Smaller sets are padded with records that act on nothing."""
        from scipy.sparse.csgraph import connected_components

        pairs = records.ravel(), np.tile(records[0], len(records))
        links = sum(map(abs, self.matrices), sparse.csr_array((np.ones(records.size), pairs), self.system.shape))
        label = connected_components(links, directed=False)[1]
        place = pd.Series(label).groupby(label).cumcount().to_numpy()  # of each record within its set
        sets, set_of_column = np.unique(label[records[0]], return_inverse=True)
        used = np.flatnonzero(np.isin(label, sets))
        size = place[used].max(initial=0) + 1
        what = f"The covariances within {len(sets):,} sets of up to {size:,} records that act on each other"
        check_memory(300.0 * len(sets) * size**2, what, "Use simulate(), or give fewer rows at a time.")
        members = np.full((len(sets), size), -1)
        members[np.searchsorted(sets, label[used]), place[used]] = used
        blocks = np.zeros((len(sets), size, size, len(self.matrices)))
        for j, matrix in enumerate(self.matrices):
            rows, causes, weights = sparse.find(matrix[used])
            blocks[np.searchsorted(sets, label[used[rows]]), place[used[rows]], place[causes], j] = weights
        wanted = set_of_column[:, None, None], place[records.T][:, :, None], place[records.T][:, None]

        def combine(covariance: np.ndarray, values: np.ndarray) -> np.ndarray:
            inverse = np.linalg.inv(np.eye(size) - blocks @ values[self.coefficients])
            return (inverse @ covariance @ inverse.mT)[wanted]

        return members.clip(0).T, combine


class _ScaledEffects(Contribution):
    """Under `theta_scale` a record has two parts, and θ multiplies the second."""

    stage = 0

    def __init__(self, scaled: Scaled, posterior: Posterior) -> None:
        model, self.records, self.multiplier = posterior.model, scaled.records, posterior.layout.scalars.stop - 1
        self.chosen: dict[AnyTerm | None, np.ndarray] = {None: scaled.columns[: len(model.fixed.names)]}
        for term in model.random:
            chosen = self.chosen[term] = np.zeros(len(term.columns), bool)
            for component in term.components:
                unknowns, columns = scaled.columns[model.effect_slices[component]], component.rows >= 0
                if component.loadings is None:
                    chosen[component.effects // len(term.levels)] = unknowns
                else:
                    chosen[columns] = unknowns.reshape(columns.sum(), -1)[:, 0]

    def split(self, design: sparse.csr_array, term: AnyTerm | None, columns: np.ndarray) -> sparse.csr_array:
        chosen, entries = self.chosen.get(term, np.zeros(1, bool)), design.tocoo()
        if isinstance(term, Term) and (columns >= len(chosen)).any() and chosen.any() and not chosen.all():
            raise PyglmmError(
                f"theta_scale multiplies only some times of {term.label}, so it says nothing of new times. Keep "
                "newdata to the fitted times."
            )
        scaled = self.records[entries.row] & chosen[columns[entries.col].clip(max=len(chosen) - 1)]
        return _stacked(entries, scaled, 2)

    def apply(self, parts: np.ndarray, draw: int, values: np.ndarray) -> np.ndarray:
        plain, scaled = np.hsplit(parts, 2)
        return plain + values[self.multiplier] * scaled

    def sources(self, records: np.ndarray) -> tuple[np.ndarray, Combination]:
        def combine(covariance: np.ndarray, values: np.ndarray) -> np.ndarray:
            weights = np.kron([1, values[self.multiplier]], np.eye(len(records)))
            return weights @ covariance @ weights.T

        return np.vstack([records, records + len(self.records)]), combine


class _UnknownCategories(Contribution):
    """Under `me` a record has a part that always applies, and one that each category but the first adds to it."""

    stage = 0
    categories: Categories

    def __init__(self, categories: Categories, table: Table) -> None:
        if any((categories.group[records] != categories.group[records[0]]).any() for records in table.records):
            raise PyglmmError(
                "The latent traits of one response are in different groups of me(), so it has no predictions. Use "
                "groups that hold whole rows."
            )
        self.categories, self.count = categories, categories.chances.shape[1]

    def split(self, design: sparse.csr_array, term: AnyTerm | None, columns: np.ndarray) -> sparse.csr_array:
        entries = design.tocoo()
        return _stacked(entries, self.categories.category[entries.col] if term is None else 0, self.count)

    def apply(self, parts: np.ndarray, draw: int, values: np.ndarray) -> np.ndarray:
        always, *added = parts.reshape(self.count, -1)
        return np.array([always, *(always + part for part in added)])


def _stacked(entries: sparse.coo_array, part: np.ndarray | int, count: int) -> sparse.csr_array:
    """Move each entry of a design to the row of its `part`, where each record has `count` parts."""
    records, width = entries.shape
    return sparse.csr_array((entries.data, (part * records + entries.row, entries.col)), (count * records, width))


def tied_records(contribution: MarkerTerm | Paths | Scaled | Categories) -> list[np.ndarray]:
    """List 2 × pairs of the records that a contribution makes dependent, even when every effect is given."""
    if isinstance(contribution, Categories):
        first = np.unique(contribution.group, return_index=True)[1]
        return [np.array([np.arange(len(contribution.group)), first[contribution.group]])]
    return [np.array(matrix.nonzero()) for matrix in contribution.matrices] if isinstance(contribution, Paths) else []


def contributions_to(
    posterior: Posterior, table: Table, marginal: Collection[AnyTerm], genotypes: Any
) -> list[Contribution]:
    """List how each of the model's contributions acts on the records of a table, in the order in which they apply."""

    def of_markers(term: MarkerTerm) -> Contribution:
        if term in marginal:
            return _GenomicNoise(term, posterior, table)
        return _MarkerValues(term, posterior, table, genotypes)

    makers: dict[type, Callable[[Any], Contribution]] = {
        MarkerTerm: of_markers,
        Paths: lambda paths: _ReducedForm(paths, posterior),
        Scaled: lambda scaled: _ScaledEffects(scaled, posterior),
        Categories: lambda categories: _UnknownCategories(categories, table),
    }
    return sorted((makers[type(given)](given) for given in table.contributions), key=lambda found: found.stage)
