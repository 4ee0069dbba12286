"""Choosing the strata of a Gaussian model: small covariance matrices V, each made from the model's own matrices.

In a balanced design the log likelihood is exactly a sum of terms in log|V| and V⁻¹, with one V for each stratum of the
analysis of variance. An unbalanced design, a pedigree or a field has a great many strata. But the terms vary smoothly
between them, so a few that are chosen at random can stand for them all.

Each V here is the covariance matrix of a few summaries of the records that share one level of one term. Every random
term is given a random multiple in it, which stands for an eigenvalue of its design and its relationships.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyglmm.latent.layout import Layout
from pyglmm.model.model import Component, Term

_FOR_EACH_TERM = 10  # the fewest strata
_FOR_EACH_COVARIANCE = 3
_FOR_RESIDUALS = 2  # more than that
_FOR_EACH_FIELD = 24
_COMMON = 0.02  # the share of a term's levels from which a pattern of missing columns gets a stratum of its own
_MOST_SUMMARIES = 24
_MOST_RECORDS = 2000  # that are summarised
_LOG_MULTIPLES = (-2.5, 2.0)
_ABSENT = 0.3  # the chance that a random term has no part in the stratum of another


@dataclass(frozen=True, eq=False)
class Stratum:
    """V as a sum of products: each adds a weight times an element of the model's matrices to an element of V.

    The products of a field are further divided by the quotient vᵀ K⁻¹ v, for its inverse correlation matrix K⁻¹ and a
    unit vector v. That quotient stands for an eigenvalue, and follows the field's parameters as an eigenvalue does.
    """

    size: int
    levels: int  # of its term that have the same columns, which bounds its degrees of freedom
    elements: np.ndarray  # of V
    cells: np.ndarray  # among the model's matrices
    weights: np.ndarray
    vectors: dict[Component, np.ndarray]  # v, for each field that has a part in V


def choose_strata(layout: Layout, rng: np.random.Generator, site_variances: np.ndarray | None = None) -> list[Stratum]:
    """Choose the strata. With a variance for each record, they are those of the sites' Gaussian model."""
    chooser = _Chooser(layout, rng, site_variances)
    return [stratum for term in layout.model.terms for stratum in chooser.strata_of(term)]


class _Chooser:
    def __init__(self, layout: Layout, rng: np.random.Generator, site_variances: np.ndarray | None) -> None:
        model = self.model = layout.model
        self.variant, self.rng, components = layout.variant, rng, model.components
        self.observed, self.site_variances = model.responses.seen, site_variances
        weighted = sparse.diags_array(model.responses.root_weights)
        designs = [weighted @ c.design if c in model.random_components else c.design for c in components]
        self.design = sparse.hstack(designs, format="csr")
        self.sizes, self.levels = np.array([(c.size, c.levels) for c in components]).T
        self.first_columns, self.first_rows, self.first_levels = (
            np.cumsum(counts) - counts for counts in (self.sizes * self.levels, self.sizes, self.levels)
        )
        self.first_cells = np.array([model.matrix_slices[component].start for component in components])
        self.owners = np.repeat(np.arange(len(components)), self.sizes)  # of the rows of all the matrices
        self.terms = np.repeat(np.arange(len(model.terms)), [len(term.components) for term in model.terms])
        self.variances = np.array([term.relationship.variance if term.relationship else 1.0 for term in model.terms])

    def strata_of(self, term: Term) -> Iterator[Stratum]:
        design = sparse.csc_array(sparse.diags_array(1.0 * self.observed) @ term.design)
        design.eliminate_zeros()
        present = (np.diff(design.indptr) > 0).reshape(len(term.columns), -1)
        for columns, level, alone in self._plan(term, present):
            effects = design[:, columns * present.shape[1] + level]
            records = self.rng.permutation(np.unique(effects.indices))[:_MOST_RECORDS]
            loadings = effects.toarray()[records] * self.model.responses.root_weights[records, None]
            summaries, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
            kept, levels = summaries[:, lengths > 1e-6 * lengths[0]].T, int(present[columns].sum(axis=1).max())
            yield self._stratum(records, kept, self._multiples(term, alone), levels)

    def _plan(self, term: Term, present: np.ndarray) -> Iterator[tuple[np.ndarray, int, bool]]:
        """Yield the columns and the level of each of a term's strata, and whether other random terms stay out of it.

        `present` says which of the term's columns × levels have a record. Each pair of columns that covary is in
        several strata, if any level has both.
        """
        covarying, covered = self.model.cells(term) != self.model.zero_cell, np.zeros((len(present),) * 2, int)
        joined, pairs = covarying | self._sharing_rows(term), np.argwhere(np.tril(covarying))
        pairs = pairs[np.argsort(pairs[:, 0] == pairs[:, 1], kind="stable")]
        patterns = self.rng.integers(2**40, size=len(present)) @ present
        _, examples, counts = np.unique(patterns, return_index=True, return_counts=True)
        common = [level for level in examples[counts > _COMMON * np.count_nonzero(patterns)] if patterns[level]]
        wanted = (
            _FOR_EACH_FIELD if term.is_field else _FOR_EACH_COVARIANCE + _FOR_RESIDUALS * (term in self.model.residual)
        )

        def columns_with(pair: np.ndarray, level: int) -> np.ndarray:
            others = self.rng.permutation(np.flatnonzero(present[:, level] & joined[pair[0]]))
            columns = np.union1d(pair, others[: _MOST_SUMMARIES - 2])
            covered[np.ix_(columns, columns)] += 1
            return columns

        for level in common:
            yield columns_with(np.flatnonzero(present[:, level])[:1], level), level, True
        count, turn, fewest = len(common), 0, _FOR_EACH_TERM
        if len(present) == 1:  # these strata are cheap, and each shows how the term bears on only a few other variances
            fewest += len(self.model.components) // 4
        while patterns.any() and (turn < wanted or count < fewest):
            for pair in pairs:
                if covered[*pair] <= turn and len(levels := np.flatnonzero(present[pair].all(axis=0))):
                    level, count = int(self.rng.choice(levels)), count + 1
                    yield columns_with(pair, level), level, turn == 0
            turn += 1

    def _sharing_rows(self, term: Term) -> np.ndarray:
        """Say for each pair of a term's columns whether some row of the data has both, as it has several traits."""
        entries, rows = term.design.tocoo(), self.model.responses.row
        places = entries.col // len(term.levels), rows[entries.row]
        incidence = sparse.csr_array((np.ones(entries.nnz), places), (len(term.columns), rows.max() + 1))
        return (incidence @ incidence.T).toarray() > 0

    def _multiples(self, term: Term, alone: bool) -> np.ndarray:
        """Give each component its multiple in a stratum of this term."""
        random, multiples = len(self.model.random), np.ones(len(self.model.terms))
        for number, other in enumerate(self.model.random):
            absent = other is not term and (alone or self.rng.random() < _ABSENT)
            multiples[number] = (
                0.0 if absent else 1.0 if alone or other.is_field else math.exp(self.rng.uniform(*_LOG_MULTIPLES))
            )
        multiples[:random] *= self.variances[:random]
        return multiples[self.terms]

    def _stratum(self, records: np.ndarray, summaries: np.ndarray, multiples: np.ndarray, levels: int) -> Stratum:
        """Find the covariance matrix of orthonormal summaries of some records, as if all levels were independent."""
        size, rows = len(summaries), len(self.owners)
        entries = (sparse.csr_array(summaries) @ self.design[records]).tocoo()
        owner = np.searchsorted(self.first_columns, entries.col, side="right") - 1
        row, level = np.divmod(entries.col - self.first_columns[owner], self.levels[owner])
        distinct, column = np.unique(self.first_levels[owner] + level, return_inverse=True)
        places = entries.row * rows + self.first_rows[owner] + row, column
        root = sparse.csr_array((entries.data * np.sqrt(multiples[owner]), places), (size * rows, len(distinct)))
        products = (root @ root.T).tocoo()
        (i, left), (j, right) = np.divmod(products.row, rows), np.divmod(products.col, rows)
        of = self.owners[left]
        cells = self.first_cells[of] + (left - self.first_rows[of]) * self.sizes[of] + right - self.first_rows[of]
        vectors = {
            component: self._vector(
                component, np.bincount(level[owner == number], abs(entries.data[owner == number]), component.levels)
            )
            for number in np.unique(of).tolist()
            if (component := self.model.components[number]).field
        }
        elements, weights = i * size + j, products.data
        if self.site_variances is not None:  # these are constants, and the source in the zero cell is 1
            elements, cells = np.r_[elements, : size**2], np.r_[cells, [self.model.zero_cell] * size**2]
            weights = np.append(weights, summaries * self.site_variances[records] @ summaries.T)
        return Stratum(size, levels, elements, cells, weights, vectors)

    def _vector(self, component: Component, loadings: np.ndarray) -> np.ndarray:
        """Smooth a summary's loadings on a field, or else noise, by that field with parameters from their prior."""
        assert component.field is not None
        vector = loadings if self.rng.random() < 0.5 else self.rng.standard_normal(len(loadings))
        parameters = np.concatenate([each.draw_from_prior(self.rng, 1) for each in component.parameters])
        parameters *= self.rng.choice([1, 1, 0.1, 1e-3], len(parameters))  # small values give the smoothest vectors
        component.field.correlate(parameters, self.variant, vector[:, None])
        return vector / np.linalg.norm(vector)
