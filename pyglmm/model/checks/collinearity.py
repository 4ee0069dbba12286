"""Which columns of a design depend on those before them, as R decides it."""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular

from pyglmm.limits import check_memory
from pyglmm.linalg.bordered import Bordered

_ALIASED = 1e-7  # R's tolerance, on the share of a column's length that the earlier columns leave
_PANEL = 128  # columns that are factored between updates of the rest


def collinearity(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Find which columns are aliased, and how much the other columns widen each one's standard error."""
    unit, aliased = sparse.csc_array(matrix @ sparse.diags_array(1 / _lengths(matrix))), abs(matrix).sum(axis=0) == 0
    while True:
        kept = np.flatnonzero(~aliased)
        factor = _GrowingFactor(unit[:, kept])
        if not factor.aliased.any():
            break
        aliased[kept[factor.last_in_order()]] = True
    inflation = np.ones(len(aliased))
    inflation[kept] = factor.inflation()
    return aliased, inflation


def rank(design: sparse.csr_array) -> int:
    return int((~collinearity(design)[0]).sum()) if design.nnz else 0


def leverages(matrix: sparse.csr_array) -> np.ndarray:
    """Give the diagonal of the hat matrix, for a design that has no aliased column."""
    return _GrowingFactor(sparse.csc_array(matrix @ sparse.diags_array(1 / _lengths(matrix)))).leverages()


class _GrowingFactor:
    """The Cholesky factor of the cross-products of columns of unit length, built a column at a time.

    For an aliased column, the factor `lower` has its usual row, and a column of the identity.
    """

    def __init__(self, unit: sparse.csc_array) -> None:
        self.unit, self.gram = unit, Bordered(unit.T @ unit)
        lower, size = np.asfortranarray(self.gram.schur), len(self.gram.rest)
        self.lower, self.aliased = lower, np.zeros(size, bool)
        for j in range(size):
            first = j - j % _PANEL
            if j == first > 0:
                lower[j:, j : j + _PANEL] -= lower[j:, :j] @ lower[j : j + _PANEL, :j].T
            column = lower[j:, j] - lower[j:, first:j] @ lower[j, first:j]
            if column[0] < 1e-8:  # too near for the cross-products to decide
                column[0] = np.sum((unit @ self._left_over(j)) ** 2)
                self.aliased[j] = column[0] < _ALIASED**2
            lower[:j, j], lower[j:, j] = 0, np.eye(1, size - j) if self.aliased[j] else column / np.sqrt(column[0])

    def _left_over(self, j: int) -> np.ndarray:
        """Give the coefficients of what column j of the rest leaves, when regressed on the lead and earlier columns."""
        gram, rest, kept = self.gram, np.eye(1, len(self.aliased), j)[0], ~self.aliased[:j]
        coefficients, lower = (
            gram.complete(rest),
            np.asfortranarray(self.lower[:j, :j]) * kept[:, None] + np.diag(~kept),
        )
        for _ in range(3):
            rhs = self.unit.T @ (self.unit @ coefficients)
            rest[:] = 0
            rest[:j] = cho_solve((lower, True), gram.reduce(rhs)[:j] * kept, check_finite=False) if j else 0
            coefficients -= gram.complete(rest, rhs)
            if np.abs(self.unit @ coefficients).max() < 1e-12:
                break
        return coefficients

    def last_in_order(self) -> np.ndarray:
        """Find the columns that R calls aliased, by reducing each dependency until it ends at a column of its own."""
        if not len(self.gram.lead):
            return np.flatnonzero(self.aliased)
        what = f"Finding {self.aliased.sum():,} aliased fixed effects"
        check_memory(
            8.0 * self.aliased.sum() * self.unit.shape[1], what, "Remove the factor that another is nested in."
        )
        ending: dict[int, np.ndarray] = {}
        for j in np.flatnonzero(self.aliased).tolist():
            dependency = self._left_over(j)
            while (last := np.flatnonzero(np.abs(dependency) > _ALIASED * np.abs(dependency).max())[-1]) in ending:
                dependency -= dependency[last] * ending[last]
            ending[last] = dependency / dependency[last]
        return np.array(list(ending))

    def _inverse(self) -> np.ndarray:
        size = len(self.lower)
        return solve_triangular(self.lower, np.eye(size), lower=True, check_finite=False) if size else self.lower

    def leverages(self) -> np.ndarray:
        gram, inverse, lead = self.gram, np.ascontiguousarray(self._inverse().T), self.unit[:, self.gram.lead]
        left, values = (
            sparse.csr_array(self.unit[:, gram.rest] - lead @ gram.slopes),
            lead.power(2) @ (1 / gram.diagonal),
        )
        for rows in np.array_split(np.arange(len(values)), 1 + len(values) * len(inverse) // 10**6):
            values[rows] += ((left[rows] @ inverse) ** 2).sum(axis=1)
        return values

    def inflation(self) -> np.ndarray:
        gram, size, inverse = self.gram, len(self.lower), self._inverse()
        variances = gram.complete((inverse**2).sum(axis=0))
        for batch in np.array_split(np.arange(len(gram.lead)), 1 + len(gram.lead) * size // 10**6):
            variances[gram.lead[batch]] = 1 / gram.diagonal[batch] + ((gram.slopes[batch] @ inverse.T) ** 2).sum(axis=1)
        return np.sqrt(variances)


def departures(kept: sparse.csr_array, removed: sparse.csr_array, fitted: np.ndarray) -> np.ndarray:
    """Find the rows in which the removed columns do not depend on the kept ones as they do in the `fitted` rows."""
    unit, other = (matrix @ sparse.diags_array(1 / _lengths(matrix[fitted])) for matrix in (kept, removed))
    gap, gram = other @ np.random.default_rng(0).uniform(1, 2, other.shape[1]), Bordered(unit[fitted].T @ unit[fitted])
    for _ in range(3):
        rhs = unit[fitted].T @ gap[fitted]
        gap -= unit @ gram.complete(np.linalg.solve(gram.schur, gram.reduce(rhs)), rhs)
    return np.abs(gap) > 1e-6 + 10 * np.abs(gap[fitted]).max()


def _lengths(matrix: sparse.csr_array) -> np.ndarray:
    """Give the length of each column, or 1 if it is empty."""
    length = np.sqrt(matrix.power(2).sum(axis=0))
    return np.where(length > 0, length, 1)
