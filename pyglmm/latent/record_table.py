"""The records as a table of columns × rows, for the spectral sampler.

The columns are those of one random term, usually the traits, and each row belongs to one level of that term. A term
with one column is repeated in a column for each residual variance, so that its G has rank one. The table exists if
every row has the same residual covariance matrix R, and no residual is correlated with one in another row.
A cell holds a Gaussian response or a latent variable. It may have a missing record, or none at all.

A cell's weight is that of its row times that of its column. A record of less weight fills only a share of its cell, and
a replicate that was never observed makes up the rest. Its residual must then be independent of the others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.latent.layout import Layout
from pyglmm.linalg.sparse import indicators
from pyglmm.model.families.base import Kind
from pyglmm.model.model import Term

_MOST_ROUNDS = 100  # of the search for the columns' weights
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class RecordTable:
    """The records of a layout as a table for one term. Rows that have the same cells observed are together."""

    layout: Layout
    term: Term
    records: np.ndarray  # columns × rows: the place of each cell's record in the layout, or -1
    observed: np.ndarray  # columns × rows
    levels: np.ndarray  # the levels of the term that have a row
    owners: np.ndarray  # for each row, the place of its level in `levels`
    residual_cells: np.ndarray  # where each element of R is among the model's matrices
    root_weights: np.ndarray  # of each row
    column_roots: np.ndarray  # the root of each column's weight
    shares: np.ndarray  # columns × rows: how much of each cell's weight is observed

    @property
    def complete(self) -> bool:
        """Whether nothing has to be imputed."""
        return bool((self.shares == 1).all())

    @property
    def copies(self) -> int:
        """How many columns repeat each one of the term's."""
        return len(self.records) // len(self.term.columns)

    @property
    def random_cells(self) -> np.ndarray:
        """Where each element of G is among the model's matrices."""
        return np.tile(self.layout.model.cells(self.term), (self.copies, self.copies))

    @property
    def unknowns(self) -> int:
        """The order of the relationship matrix that has to be decomposed, which is 0 for independent levels."""
        return self.term.relationship.unknowns if self.term.relationship else 0

    @cached_property
    def replicates(self) -> np.ndarray:
        """The number of each level's rows, or the sum of their weights."""
        return np.bincount(self.owners, self.root_weights**2)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The matrix that takes the levels' effects to the rows."""
        return sparse.diags_array(self.root_weights) @ indicators(self.owners, len(self.levels))

    def of_records(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Take a design with a row for each record to one with a row for each whole cell, column by column."""
        filling = sparse.diags_array(np.where(self.observed, self.shares, 1).ravel() ** -0.5)
        return filling @ indicators(self.records.ravel(), matrix.shape[0]) @ matrix

    @cached_property
    def level_loadings(self) -> sparse.csr_array:
        """The matrix that takes one column's unknowns to its effects, for the levels that have rows."""
        related, chosen = self.term.relationship, indicators(self.levels, len(self.term.levels))
        return chosen if related is None or related.loadings is None else chosen @ related.loadings

    def design(self) -> sparse.csr_array:
        """Give the design as cells × θ: the fixed effects of the cells that have a record, and the term's of all."""
        fixed, order = len(self.layout.centre), self.layout.design.shape[1]
        of_term = sparse.kron(sparse.diags_array(self.column_roots), self.incidence @ self.level_loadings, format="csr")
        from_fixed = self.of_records(self.layout.design[:, :fixed]) @ sparse.eye_array(fixed, order)
        return sparse.csr_array(from_fixed + of_term @ indicators(self.effect_places().ravel(), order))

    def effect_places(self) -> np.ndarray:
        """Columns × unknowns: where each of the term's unknowns is in θ, or -1 if no record has it."""
        model, related = self.layout.model, self.term.relationship
        count = related.unknowns if related else len(self.term.levels)
        places = np.full((len(self.term.columns), count), -1)
        for component in self.term.components:
            in_theta = np.arange(model.effect_slices[component].start, model.effect_slices[component].stop)
            if related:
                places[component.rows >= 0] = in_theta.reshape(-1, count)
            else:
                places.flat[component.effects] = in_theta
        return np.tile(places, (self.copies, 1))


def find_table(layout: Layout, term: Term) -> RecordTable | None:
    """Arrange the records as a table for this term, or return None if they do not form one."""
    model, design = layout.model, term.design
    present = model.responses.kind != Kind.MISSING
    entries = np.diff(design.indptr)
    if any(component.parameters or component.rank < component.levels for component in term.components):
        return None  # there is no one relationship matrix to decompose
    if any(shape.seen > shape.observed or not shape.noisy.all() for shape in layout.shapes):
        return None
    if (entries[present] != 1).any() or entries.max() > 1 or (design.data != 1).any():
        return None
    column, level = np.full((2, len(present)), -1)
    column[entries > 0], level[entries > 0] = np.divmod(design.indices, len(term.levels))
    count = len(term.columns)
    if count == 1:
        variances, column[entries > 0] = np.unique(_variance_cells(layout)[entries > 0], return_inverse=True)
        count = len(variances)
    replicate = pd.Series(column).groupby([level, column]).cumcount().to_numpy()
    key = replicate * len(term.levels) + level
    keys = np.unique(key[present])  # a row with nothing observed is integrated out
    row = np.where((entries > 0) & np.isin(key, keys), np.searchsorted(keys, key), -1)
    if count * len(keys) > 20 * present.sum():  # nearly all of it would be imputed
        return None

    records = np.full((count, len(keys)), -1)
    records[column[row >= 0], row[row >= 0]] = layout.record_places[row >= 0]
    observed = np.append(layout.arrange(present) > 0, False)[records]
    if (cells := _residual_cells(layout, column, row, observed)) is None:
        return None
    row_roots, column_roots, shares = _factor_weights(layout.weigh(1.0 * present)[records] * observed)
    correlated = (cells != model.zero_cell).sum(axis=1) > 1
    if (observed & (shares < 1))[correlated].any():
        return None
    order = np.lexsort(observed)
    levels, owners = np.unique(keys[order] % len(term.levels), return_inverse=True)
    weights = row_roots[order], column_roots, shares[:, order]
    table = RecordTable(layout, term, records[:, order], observed[:, order], levels, owners, cells, *weights)
    # A cell is imputed about its effect, which under idh or idv an independent level has only if it has a record.
    return table if term.relationship or (table.effect_places()[:, levels] >= 0).all() else None


def _variance_cells(layout: Layout) -> np.ndarray:
    """Where each record's residual variance is among the model's matrices."""
    cells = np.full(len(layout.records), layout.model.zero_cell)
    for shape in layout.shapes:
        cells[shape.records] = np.diag(shape.cells)[:, None]
    return cells


def _factor_weights(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the records' weights into those of the rows, those of the columns, and each cell's share.

    `roots` are the square roots of the records' weights, with 0 for a gap. The rows' and columns' are roots too.
    """
    columns, counts = np.ones(len(roots)), np.count_nonzero(roots, axis=1)
    for _ in range(_MOST_ROUNDS):  # until the records of every column fill their cells alike, by the geometric mean
        relative = roots / columns[:, None] / (roots / columns[:, None]).max(axis=0)
        filled = np.log(np.where(roots > 0, relative, 1)).sum(axis=1) / np.maximum(counts, 1)
        if np.ptp(filled) < _ROUNDING / 100:
            break
        columns *= np.exp(filled - filled.mean())
    rows = (roots / columns[:, None]).max(axis=0)
    shares = (roots / np.outer(columns, rows)) ** 2
    return rows, columns, np.where(shares > 1 - _ROUNDING, 1.0, shares)


def _residual_cells(layout: Layout, column: np.ndarray, row: np.ndarray, observed: np.ndarray) -> np.ndarray | None:
    size, zero = len(observed), layout.model.zero_cell
    cells, joined = np.full((size, size), zero), np.zeros((size, size))
    for shape in layout.shapes:
        for i, j in np.argwhere(shape.cells[: shape.seen, : shape.seen] != zero):
            first, second = shape.records[i], shape.records[j]
            pair = column[first], column[second]
            if (row[first] != row[second]).any() or not np.isin(cells[pair], (zero, shape.cells[i, j])).all():
                return None
            cells[pair] = shape.cells[i, j]
            np.add.at(joined, pair, 1)
    if (np.diag(cells) == zero).any():
        return None
    for component in layout.model.residual_components:  # two columns may covary though no row has both
        matrix_cells = layout.matrix_of(component, np.arange(zero))
        columns, rows = np.nonzero(np.diag(cells)[:, None] == np.diag(matrix_cells))
        if component.size > 1:
            if len(set(rows)) < len(rows):
                return None
            cells[np.ix_(columns, columns)] = matrix_cells[np.ix_(rows, rows)]
    together = observed.astype(float) @ observed.T  # if two columns covary, they must do so in every row that has both
    return None if (joined != together)[cells != zero].any() else cells
