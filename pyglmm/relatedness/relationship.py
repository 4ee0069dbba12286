"""A relationship matrix A among labelled individuals, held as a root of its inverse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids, locate
from pyglmm.linalg.sparse import indicators


@dataclass(frozen=True, eq=False)
class Relationship:
    """Effects that follow it have covariance V ⊗ A.

    Attributes
    ----------
    ids
        The labels, as strings.
    root
        A sparse B with A⁻¹ = BᵀB. For a pedigree, B u gives the standardised Mendelian sampling terms.
    inbreeding
        For a pedigree, each id's inbreeding coefficient.
    variance
        A typical diagonal element of A: 1 for a pedigree, and for a tree the mean distance from the root to a tip.
    """

    ids: pd.Index
    root: sparse.csr_array
    inbreeding: pd.Series | None = None
    variance: float = 1.0

    @cached_property
    def inverse(self) -> sparse.csc_array:
        """A⁻¹, in the order of `ids`."""
        return sparse.csc_array(self.root.T @ self.root)

    def subset(self, ids: Sequence[Any] | pd.Index) -> "Relationship":
        """The same relationships among some of the ids. Its inverse is dense."""
        from scipy.sparse.linalg import splu

        wanted = pd.unique(as_ids(list(ids)))
        kept = locate(wanted, self.ids)
        if (kept < 0).any():
            raise PyglmmError(f'nodes must be "ALL", "TIPS" or a list of known ids, not {listing(wanted[kept < 0])}.')
        rest = np.setdiff1d(np.arange(len(self.ids)), kept)
        inverse = self.inverse[kept][:, kept].toarray()
        if len(rest):
            across = self.inverse[rest][:, kept]
            inverse -= across.T @ splu(self.inverse[rest][:, rest], "MMD_AT_PLUS_A").solve(across.toarray())
        inbreeding = None if self.inbreeding is None else self.inbreeding.iloc[kept]
        return Relationship(
            self.ids[kept], _root(sparse.csc_array(inverse), "The subset")[0], inbreeding, self.variance
        )

    def __repr__(self) -> str:
        return f"<Relationship among {len(self.ids)} ids>"


def from_inverse(source: Any, what: str) -> Relationship:
    """A user's inverse matrix: a frame labelled by id, or a pair of a matrix and its ids."""
    if isinstance(source, Relationship):
        return source
    if isinstance(source, pd.DataFrame):
        source = _align(source, what), source.index
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise PyglmmError(
            f"{what} must be the result of inverse_a, a frame labelled by id, or an inverse matrix and its ids."
        )
    try:
        inverse, ids = sparse.csc_array(source[0], dtype=float), pd.Index(as_ids(list(source[1])), dtype=object)
    except (TypeError, ValueError):
        raise PyglmmError(f"{what} must be a matrix of numbers, and then its ids.") from None
    if inverse.shape != (len(ids), len(ids)):
        raise PyglmmError(f"{what} is {inverse.shape[0]} × {inverse.shape[1]} but has {len(ids)} ids.")
    if ids.has_duplicates or ids.hasnans:
        raise PyglmmError(f"{what} has repeated or missing ids: {listing(ids[ids.duplicated() | ids.isna()])}.")
    if not np.isfinite(inverse.data).all() or abs(inverse - inverse.T).max() > 1e-6 * abs(inverse).max():
        raise PyglmmError(f"{what} must be finite and symmetric, with both triangles filled in.")
    root, variance = _root((inverse + inverse.T) / 2, what)
    return Relationship(ids, root, variance=variance)


def _align(frame: pd.DataFrame, what: str) -> np.ndarray:
    """The frame's values, with the columns in the order of the rows."""
    rows, columns = pd.Index(as_ids(frame.index)), pd.Index(as_ids(frame.columns))
    if set(rows) != set(columns) or len(rows) != len(columns) or columns.has_duplicates:
        raise PyglmmError(f"{what} must have the same ids, each once, as its index and as its columns.")
    return frame.to_numpy()[:, columns.get_indexer(rows)]


def _root(inverse: sparse.csc_array, what: str) -> tuple[sparse.csr_array, float]:
    """B, and the mean of some of A's diagonal elements."""
    from scipy.linalg import solve_triangular
    from scipy.sparse.linalg import splu

    size = inverse.shape[0]
    probes = indicators(np.linspace(0, size - 1, min(size, 16)).astype(int), size).T.toarray()
    try:
        if inverse.nnz > size**2 / 4:
            lower = np.linalg.cholesky(inverse.toarray())
            return sparse.csr_array(lower.T), (solve_triangular(lower, probes, lower=True) ** 2).sum(axis=0).mean()
        # Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ.
        lu = splu(inverse, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        pivots = lu.U.diagonal()
        if (pivots > 0).all() and (lu.perm_r == lu.perm_c).all():
            root = sparse.diags_array(pivots**-0.5) @ sparse.csc_array(lu.U)[:, lu.perm_c]
            return sparse.csr_array(root), (lu.solve(probes) * probes).sum(axis=0).mean()
    except (np.linalg.LinAlgError, RuntimeError):
        pass
    raise PyglmmError(f"{what} is not positive definite. It must be the inverse of a covariance matrix.")
