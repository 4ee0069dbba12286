"""The cross-products of a design that may have a factor with thousands of levels.

No two of that factor's columns share a record, so their block is diagonal. Only what they leave of the other columns
is held as a dense matrix.
"""

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError

MOST_DENSE = 5000
_ALL_DENSE = 200  # up to this many columns, no diagonal block is looked for


class Bordered:
    """Cross-products split in two. `lead` are the diagonal block's columns, and `slopes` regress the `rest` on them."""

    def __init__(self, gram: sparse.sparray | np.ndarray) -> None:
        gram = sparse.csr_array(gram)
        apart = _apart(gram) if gram.shape[0] > _ALL_DENSE else np.zeros(gram.shape[0], bool)
        self.lead, self.rest = np.flatnonzero(apart), np.flatnonzero(~apart)
        if len(self.rest) > MOST_DENSE:
            raise PyglmmError(
                f"There are {len(self.rest):,} fixed effects beside those of the largest factor, and the limit is "
                f"{MOST_DENSE:,}: they would need about {40 * len(self.rest) ** 2 / 1e9:,.0f} GB. Make some random."
            )
        self.diagonal, border = gram.diagonal()[self.lead], gram[self.lead][:, self.rest]
        self.slopes = sparse.csr_array(sparse.diags_array(1 / self.diagonal) @ border)
        self.schur = (gram[self.rest][:, self.rest] - border.T @ self.slopes).toarray()

    def reduce(self, rhs: np.ndarray) -> np.ndarray:
        """The right-hand side for `schur`."""
        return rhs[self.rest] - self.slopes.T @ rhs[self.lead]

    def complete(self, rest: np.ndarray, rhs: np.ndarray | None = None) -> np.ndarray:
        """The whole solution, from that for `schur`. Without `rhs`, for a right-hand side that is zero in the lead."""
        solution = np.zeros(len(self.lead) + len(self.rest))
        solution[self.rest] = rest
        solution[self.lead] = (0 if rhs is None else rhs[self.lead] / self.diagonal) - self.slopes @ rest
        return solution


def _apart(gram: sparse.csr_array) -> np.ndarray:
    """Columns that are orthogonal to each other, taken from those with the fewest neighbours up."""
    chosen, free = np.zeros(gram.shape[0], bool), gram.diagonal() > 0
    for j in np.argsort(np.diff(gram.indptr), kind="stable").tolist():
        if free[j]:
            chosen[j], free[gram.indices[gram.indptr[j] : gram.indptr[j + 1]]] = True, False
    return chosen
