"""The rotation that makes the rows of a `RecordTable` independent. Chains share it.

Let K be the relationship matrix of the levels that have rows, scaled on both sides by the roots of their numbers of
rows, and K = U D Uᵀ. Sum each level's rows, scale the sums likewise, and multiply by Uᵀ: row i then has covariance
dᵢ G + R. Where a level has several rows, their deviations from their mean follow, as further rows with d = 0. With
weights, these numbers, sums and means are weighted.
"""

import numpy as np
from scipy import sparse

from pyglmm.latent.record_table import RecordTable
from pyglmm.limits import check_memory
from pyglmm.linalg.factors import pivoted_cholesky
from pyglmm.linalg.sparse import indicators
from pyglmm.progress import interruptible, stage

_NEGLIGIBLE = 1e-10  # of the largest eigenvalue


class Spectrum:
    """The eigendecomposition of a table's relationship matrix, and the way back from rotated effects to θ.

    With v the rotated effects of a column, its unknowns are `scatter` × [`basis` v; `conditional_root` ξ].

    The first rows of `basis` are U, and the others give the conditional means of unknowns that no row has to itself.
    ξ has the term's covariance matrix G, and makes up what the rows cannot tell of those unknowns.
    """

    @stage("Decomposing the relationship matrix")
    def __init__(self, table: RecordTable, variant: int) -> None:
        related, count, roots = table.term.relationship, len(table.levels), np.sqrt(table.replicates)
        unknowns = related.unknowns if related else len(table.term.levels)
        weights = sparse.csr_array(sparse.diags_array(roots) @ table.level_loadings)
        alone = np.flatnonzero(np.diff(weights.indptr) == 1)
        direct, first = np.unique(weights.indices[weights.indptr[alone]], return_index=True)
        others = np.setdiff1d(np.arange(unknowns), direct)

        if related is None:  # K is diagonal already, and ξ is the effects of levels with no row, so no matrix is stored
            self.values, self.basis = roots**2, np.zeros((0, count))
            self.conditional_root = np.zeros((0, len(others)))
        else:
            what = f"Decomposing the relationships of {count:,} ids"
            check_memory(bytes_needed(count, unknowns), what, "Use fewer ids, or marker effects such as Ridge.")
            across = related.covariance(variant, weights)
            kernel, across = weights @ across, across[others]
            values, vectors = interruptible(np.linalg.eigh, kernel)
            self.values = np.where(values > _NEGLIGIBLE * values[-1], values, 0.0)
            inverse_sd = np.where(self.values > 0, 1 / np.sqrt(np.abs(values) + 1e-300), 0.0)
            explained = interruptible(np.matmul, across, vectors) * inverse_sd
            self.basis = np.vstack([vectors, explained * inverse_sd])
            left = (
                related.covariance(variant, indicators(others, unknowns))[others] if len(others) else np.zeros((0, 0))
            )
            self.conditional_root = _root(left - interruptible(np.matmul, explained, explained.T), left.diagonal())
        places = np.concatenate([alone[first], count + np.arange(len(others))])
        factors = np.concatenate([1 / weights.data[weights.indptr[alone[first]]], np.ones(len(others))])
        self.scatter = sparse.csr_array((factors, (np.append(direct, others), places)), (unknowns, count + len(others)))
        self.summation = sparse.diags_array(1 / roots) @ table.incidence.T.tocsr()
        self.replicated = len(table.owners) > count
        self.eigenvalues = np.append(self.values, np.zeros(len(table.owners) * self.replicated))

    def rotate(self, matrix: np.ndarray) -> np.ndarray:
        """Rotate a matrix that has a column for each row of the table."""
        sums = matrix @ self.summation.T
        rotated = sums @ self.basis[: len(self.values)] if len(self.basis) else sums
        return np.ascontiguousarray(
            np.hstack([rotated, matrix - sums @ self.summation]) if self.replicated else rotated
        )


def bytes_needed(levels: int, unknowns: int) -> float:
    return 8.0 * (5 * levels**2 + 3 * unknowns * (unknowns - levels if unknowns > levels else 0))


def _root(covariance: np.ndarray, prior_variances: np.ndarray) -> np.ndarray:
    tolerance = _NEGLIGIBLE * prior_variances.max(initial=0)
    if not (covariance.diagonal() > tolerance).any():
        return np.zeros((len(covariance), 0))
    lower, order = pivoted_cholesky(covariance, tolerance)
    return np.ascontiguousarray(lower[np.argsort(order)])
