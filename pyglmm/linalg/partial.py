"""The first rows of a Cholesky factor, which give the distribution of some unknowns given all the others."""

import numpy as np
from scipy import sparse

from pyglmm.linalg.factors import pivoted_cholesky, solve_lower
from pyglmm.linalg.ordering import eliminate
from pyglmm.linalg.sparse import indicators
from pyglmm.linalg.triangular import Triangular, solve_columns
from pyglmm.progress import interruptible, stage

_MOST_CELLS = 4_000_000  # cells of the factor that are worked out at a time


class PartialFactor:
    """R has a row for each of the `first` unknowns of a precision matrix, and Rᵀ R agrees with it in their rows.

    They are eliminated by minimum degree: a sparse head, and then a tail that has filled in.
    """

    def __init__(self, matrix: sparse.csr_array, first: np.ndarray) -> None:
        self.matrix, rows = matrix, matrix[first]
        links = sparse.triu(rows[:, first], 1, format="csr") != 0
        plan = eliminate(links + links.T, np.ones(len(first), int), np.inf, np.inf)
        assert plan is not None
        self.head, self.tail = np.split(first[plan.order], [len(first) - plan.tail])
        self.later = np.append(self.tail, np.setdiff1d(rows.indices, first))  # the tail, and the others that R reaches
        self.least_entries = plan.below.nnz + plan.tail * (2 * len(self.later) - plan.tail) // 2

    def rows(self) -> sparse.csr_array:
        """R, as a square matrix whose other rows are empty."""
        size, count = self.matrix.shape[0], len(self.tail)
        within, across = self._head_rows()
        left = self.matrix[self.tail][:, self.later] - across[:, :count].T @ across
        left = interruptible(left.toarray)
        if count:
            lower, order = pivoted_cholesky(left[:, :count], 0.0)
            left = solve_lower(lower, left[order])
            left[:, order] = lower.T  # exactly triangular, which the solve leaves it only to rounding
        blocks = sparse.block_array([[within, across], [None, sparse.csr_array(left)]], format="csr")
        places, columns = np.append(self.head, self.tail), np.append(self.head, self.later)
        return sparse.csr_array(indicators(places, size).T.tocsr() @ blocks @ indicators(columns, size))

    def _head_rows(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Give the head's rows of R: their entries for the head itself, and those for the later unknowns."""
        from scipy.sparse.linalg import splu

        rows, count = self.matrix[self.head].tocsc(), len(self.head)
        if not count:
            return sparse.csr_array((0, 0)), sparse.csr_array((0, len(self.later)))
        # Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ.
        lu = interruptible(splu, rows[:, self.head], "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        within = sparse.csr_array(sparse.diags_array(lu.U.diagonal() ** -0.5) @ sparse.csc_array(lu.U))
        within = within[lu.perm_c][:, lu.perm_c]
        steps, width, parts = Triangular.of(within.T), max(_MOST_CELLS // count, 1), [sparse.csr_array((count, 0))]
        with stage("Eliminating unknowns", len(self.later)) as progress:
            for start in range(0, len(self.later), width):
                work = rows[:, self.later[start : start + width]].toarray(order="C")
                solve_columns(steps, work)
                parts.append(sparse.csr_array(work))
                progress.update(width)
        return within, sparse.hstack(parts, format="csr")
