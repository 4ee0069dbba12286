"""The two forms in which a relationship is held: a sparse root of its inverse, or its dense covariance matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyglmm.errors import PyglmmError
from pyglmm.limits import check_memory
from pyglmm.linalg.factors import inverse_of_lower, pivoted_cholesky, solve_lower
from pyglmm.linalg.triangular import Triangular, solve_columns, solve_columns_transposed
from pyglmm.progress import interruptible, stage
from pyglmm.relatedness.relationship import Relationship

_DENSE_WEIGHTS = 0.03  # the share of filled cells past which BLAS multiplies by a matrix of weights faster


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseRelationship(Relationship):
    """The relationship of a pedigree, of trees, of dominance, or of a user's inverse. Products with A are solves."""

    roots: tuple[sparse.csr_array, ...]  # one for each tree, when there are several

    @property
    def variants(self) -> int:
        return len(self.roots)

    @property
    def is_group(self) -> np.ndarray:
        return np.diff(self.roots[0].indptr) == 0

    @property
    def root_entries(self) -> int:
        return int(self.roots[0].nnz)

    @property
    def independent(self) -> bool:
        return all(root.nnz == self.unknowns and (root.diagonal() == 1).all() for root in self.roots)

    def root(self, variant: int = 0) -> sparse.csr_array:
        return self.roots[variant % self.variants]

    def covariance(self, variant: int, weights: sparse.csr_array) -> np.ndarray:
        steps = self.steps[variant % self.variants]
        if self.dense:
            sources = solve_lower(self._lower, weights[:, steps.pivots].T.toarray(order="C"), transposed=True)
            return solve_lower(self._lower, sources)[np.argsort(steps.pivots)]
        work = weights.T.astype(float).toarray(order="C")
        solve_columns_transposed(steps, work)
        work[self.is_group] = 0.0
        solve_columns(steps, work)
        return work

    def _solve(self, sources: np.ndarray, variant: int) -> np.ndarray:
        steps, work = self.steps[variant % self.variants], np.empty(sources.shape)
        work[steps.pivots] = sources[steps.rows]
        solve_columns(steps, work)
        return work

    @cached_property
    def steps(self) -> list[Triangular]:
        """For each tree, the order in which the rows of its root give the unknowns."""
        return [Triangular.of(root + sparse.diags_array(1.0 * self.is_group)) for root in self.roots]

    @cached_property
    def _lower(self) -> np.ndarray:
        """A dense root, with its rows and columns in the order that makes it lower triangular."""
        steps = self.steps[0]
        return self.roots[0][steps.rows][:, steps.pivots].toarray(order="F")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DenseRelationship(Relationship):
    """A relationship that is held as its covariance matrix, which is genomic or the user's own.

    Only simulation needs its factor, and only the sparse mixed model equations need its root, so each is worked out
    when it is first used. Neither is pickled or saved.
    """

    matrix: np.ndarray  # the unknowns' covariance matrix, which is positive definite even if A is singular

    @property
    def is_group(self) -> np.ndarray:
        return np.zeros(self.unknowns, bool)

    @cached_property
    def root_entries(self) -> int:
        """Count the entries of a root that has a triangle for each set of ids related directly or through others."""
        from scipy.sparse.csgraph import connected_components

        if np.count_nonzero(self.matrix[0]) == self.unknowns:
            sizes = np.array([self.unknowns])
        else:
            sizes = np.bincount(connected_components(sparse.csr_array(self.matrix != 0), directed=False)[1])
        return int(sizes @ (sizes + 1)) // 2

    @property
    def independent(self) -> bool:
        return self.root_entries == self.unknowns and bool((self.matrix.diagonal() == 1).all())

    def root(self, variant: int = 0) -> sparse.csr_array:
        return self._root

    def covariance(self, variant: int, weights: sparse.csr_array) -> np.ndarray:
        if weights.nnz > _DENSE_WEIGHTS * weights.shape[0] * weights.shape[1]:
            return interruptible(np.matmul, self.matrix, weights.toarray().T)
        return (weights @ self.matrix).T

    def _solve(self, sources: np.ndarray, variant: int) -> np.ndarray:
        lower, order = self.factor
        return (lower @ sources)[np.argsort(order)]

    @cached_property
    def factor(self) -> tuple[np.ndarray, np.ndarray]:
        """A lower triangular L and an order of the unknowns, such that L Lᵀ is `matrix` in that order."""
        with stage(f"Factoring the relationships of {self.unknowns:,} ids"):
            lower, order = pivoted_cholesky(self.matrix, 0.0)
        if lower.shape[1] < self.unknowns:
            raise PyglmmError("The relationship matrix is too nearly singular. Add a little to its diagonal.")
        return lower, order

    @cached_property
    def _root(self) -> sparse.csr_array:
        what = f"Inverting the relationships of {self.unknowns:,} ids"
        check_memory(24 * self.unknowns**2 + 40 * self.root_entries, what, "Use fewer ids.")
        with stage(what):
            lower, order = self.factor
            return interruptible(sparse.csr_array, inverse_of_lower(lower)[:, np.argsort(order)])
