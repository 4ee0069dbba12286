"""Users' own matrices: an inverse, or a covariance matrix as it is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids
from pyglmm.relatedness.relationship import Relationship

_NEGLIGIBLE = 1e-8  # of the largest variance: less than this left over makes an id a combination of the others
_ROUNDING = 1e-4  # likewise: how far from positive semidefinite a matrix may be


def from_inverse(source: Any, what: str) -> Relationship:
    """A frame labelled by id, or a pair of a matrix and its ids."""
    from scipy.sparse.linalg import splu

    if isinstance(source, Relationship):
        return source
    if not isinstance(source, pd.DataFrame) and not (isinstance(source, tuple | list) and len(source) == 2):
        raise PyglmmError(
            f"{what} must be the result of inverse_a, a frame labelled by id, or an inverse matrix and its ids."
        )
    inverse, ids = (
        _labelled(source, None, what) if isinstance(source, pd.DataFrame) else _labelled(source[0], source[1], what)
    )
    size = len(ids)
    try:
        if inverse.nnz > size**2 / 4:
            return Relationship(ids, (sparse.csr_array(np.linalg.cholesky(inverse.toarray()).T),))
        # Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ.
        lu = splu(inverse, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        pivots = lu.U.diagonal()
        if (pivots > 0).all() and (lu.perm_r == lu.perm_c).all():
            root = sparse.csr_array(sparse.diags_array(pivots**-0.5) @ sparse.csc_array(lu.U)[:, lu.perm_c])
            return Relationship(ids, (root,))
    except (np.linalg.LinAlgError, RuntimeError):
        pass
    raise PyglmmError(
        f"{what} is not positive definite. It must be an inverse: pass a covariance matrix through pyglmm.relationship."
    )


def relationship(matrix: Any, ids: Sequence[Any] | None = None) -> Relationship:
    """A covariance or relationship matrix as it is, not inverted, for `ginverse`.

    It may be singular, as with clones or a genomic matrix from few markers. `matrix` is a frame labelled by id, or an
    array with its `ids`.
    """
    what = "The relationship matrix"
    labelled, index = _labelled(matrix, ids, what)
    covariance = labelled.toarray()
    largest = np.abs(covariance).max()
    lower, pivots, rank, _ = lapack.dpstrf(covariance, lower=1, tol=_NEGLIGIBLE * largest)
    # The pivots put first a basis of ids, of which the rest are combinations.
    factor = np.tril(lower)[np.argsort(pivots), :rank]
    basis = pivots[:rank] - 1
    rest = np.setdiff1d(np.arange(len(index)), basis)
    if (
        not rank
        or np.abs(covariance[np.ix_(rest, rest)] - factor[rest] @ factor[rest].T).max(initial=0) > _ROUNDING * largest
    ):
        raise PyglmmError(
            f"{what} has a negative eigenvalue, so it is not a covariance matrix. If it was rounded, save it with more "
            "digits or add a little to its diagonal."
        )
    root, diagonal = lapack.dtrtri(factor[basis], lower=1)[0], np.diag(covariance).copy()
    if not len(rest):
        return Relationship(index, (sparse.csr_array(root[:, np.argsort(basis)]),), known_diagonal=diagonal)
    loadings = np.zeros((len(index), rank))
    loadings[basis, np.arange(rank)], loadings[rest] = 1, factor[rest] @ root
    loadings[np.abs(loadings) < 1e-10] = 0
    return Relationship(index, (sparse.csr_array(root),), loadings=sparse.csr_array(loadings), known_diagonal=diagonal)


def _labelled(matrix: Any, ids: Any, what: str) -> tuple[sparse.csc_array, pd.Index]:
    if ids is None:
        if not isinstance(matrix, pd.DataFrame):
            raise PyglmmError(f"{what} needs ids. Give them, or a frame with the ids as its index and columns.")
        ids, columns = pd.Index(as_ids(matrix.index)), pd.Index(as_ids(matrix.columns))
        if set(ids) != set(columns) or len(ids) != len(columns) or columns.has_duplicates:
            raise PyglmmError(f"{what} must have the same ids, each once, as its index and as its columns.")
        matrix = matrix.to_numpy()[:, columns.get_indexer(ids)]
    try:
        values = sparse.csc_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float), dtype=float)
        index = pd.Index(as_ids(list(ids)), dtype=object)
    except (TypeError, ValueError):
        raise PyglmmError(f"{what} must be a matrix of numbers, and then its ids.") from None
    if values.shape != (len(index), len(index)):
        raise PyglmmError(f"{what} is {values.shape[0]} × {values.shape[1]} but has {len(index)} ids.")
    if index.has_duplicates or index.hasnans:
        raise PyglmmError(f"{what} has repeated or missing ids: {listing(index[index.duplicated() | index.isna()])}.")
    if not np.isfinite(values.data).all() or abs(values - values.T).max() > 1e-6 * abs(values).max():
        raise PyglmmError(f"{what} must be finite and symmetric, with both triangles filled in.")
    return sparse.csc_array((values + values.T) / 2), index
