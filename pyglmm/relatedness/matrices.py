"""Users' own matrices: an inverse, or a covariance matrix as it is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyglmm.errors import PyglmmError, listing
from pyglmm.io.ids import as_ids
from pyglmm.linalg.factors import pivoted_cholesky, solve_lower
from pyglmm.progress import interruptible, stage
from pyglmm.relatedness.forms import DenseRelationship, SparseRelationship
from pyglmm.relatedness.relationship import Relationship

NEGLIGIBLE = 1e-8  # an id with less than this share of the largest variance left over is a combination of the others
_ROUNDING = 1e-4  # how far from positive semidefinite a matrix may be, as a share of its largest variance
_ASYMMETRY = 1e-6  # how far from symmetric a matrix may be, as a share of its largest entry
_BAND = 128  # rows of a dense matrix that are compared with its columns at a time


@stage("Factoring the inverse relationship matrix")
def from_inverse(source: Any, what: str) -> Relationship:
    """Read an inverse relationship matrix: a frame labelled by id, or a pair of a matrix and its ids."""
    if isinstance(source, Relationship):
        return source
    if not isinstance(source, pd.DataFrame) and not (isinstance(source, tuple | list) and len(source) == 2):
        raise PyglmmError(
            f"{what} must be the result of inverse_a, a frame labelled by id, or an inverse matrix and its ids."
        )
    inverse, ids = (
        _labelled(source, None, what) if isinstance(source, pd.DataFrame) else _labelled(source[0], source[1], what)
    )
    try:
        return SparseRelationship(ids, roots=(interruptible(_root_of, inverse),))
    except (np.linalg.LinAlgError, RuntimeError):
        raise PyglmmError(
            f"{what} is not positive definite. It must be an inverse: pass a covariance matrix through "
            "pyglmm.relationship."
        ) from None


def _root_of(inverse: np.ndarray | sparse.csc_array) -> sparse.csr_array:
    from scipy.sparse.linalg import splu

    if (inverse != 0).sum() > inverse.shape[0] ** 2 / 4:
        return sparse.csr_array(np.linalg.cholesky(_as_dense(inverse)).T)
    # Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ.
    lu = splu(sparse.csc_array(inverse), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    pivots = lu.U.diagonal()
    if not (pivots > 0).all() or (lu.perm_r != lu.perm_c).any():
        raise np.linalg.LinAlgError
    return sparse.csr_array(sparse.diags_array(pivots**-0.5) @ sparse.csc_array(lu.U)[:, lu.perm_c])


def relationship(matrix: Any, ids: Sequence[Any] | None = None) -> Relationship:
    """Take a covariance or relationship matrix of your own as it is, not inverted, for `ginverse`.

    Parameters
    ----------
    matrix
        A square frame that is labelled by id, or an array. It may be singular, as with clones or a genomic matrix from
        few markers.
    ids
        The ids of an array's rows and columns.

    Returns
    -------
    Relationship
        Pass it to `pyglmm.fit` as `ginverse={"column": ...}`.

    Examples
    --------
    >>> sibs = pyglmm.relationship([[1, 0.5], [0.5, 1]], ids=["a", "b"])
    >>> sibs.inverse.toarray().round(2)
    array([[ 1.33, -0.67],
           [-0.67,  1.33]])
    """
    with stage("Checking the relationship matrix"):
        values, index = _labelled(matrix, ids, "The relationship matrix")
        return from_covariance(_as_dense(values), index, "matrix")


def from_covariance(matrix: np.ndarray, ids: pd.Index, kind: str) -> DenseRelationship:
    """Find the rank of a symmetric matrix. If it is singular, the unknowns are the effects of a basis of its ids."""
    largest, diagonal = max(matrix.max(), -matrix.min()), matrix.diagonal().copy()
    with stage(f"Factoring the relationships of {len(ids):,} ids"):
        lower, order = pivoted_cholesky(matrix, NEGLIGIBLE * largest)
    # The pivots put first a basis of ids, of which the rest are combinations.
    rank = lower.shape[1]
    basis, rest, below = order[:rank], order[rank:], lower[rank:]
    if not len(rest):
        related = DenseRelationship(ids, known_diagonal=diagonal, kind=kind, matrix=matrix)
        vars(related)["factor"] = lower, order  # as it would be worked out again
        return related
    explained = interruptible(np.matmul, below, below.T)
    if not rank or np.abs(matrix[np.ix_(rest, rest)] - explained).max() > _ROUNDING * largest:
        raise PyglmmError(
            "The relationship matrix has a negative eigenvalue, so it is not a covariance matrix. If it was rounded, "
            "save it with more digits or add a little to its diagonal."
        )
    slopes = solve_lower(lower[:rank], below.T, transposed=True).T
    slopes[np.abs(slopes) < 1e-10] = 0
    loadings = sparse.vstack([sparse.eye_array(rank), sparse.csr_array(slopes)], format="csr")[np.argsort(order)]
    return DenseRelationship(
        ids, loadings=loadings, known_diagonal=diagonal, kind=kind, matrix=matrix[np.ix_(basis, basis)]
    )


def _as_dense(matrix: np.ndarray | sparse.csc_array) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray(order="C")


def _labelled(matrix: Any, ids: Any, what: str) -> tuple[np.ndarray | sparse.csc_array, pd.Index]:
    """An exactly symmetric copy of the matrix, which is sparse only if it was given so, and its ids."""
    if ids is None:
        if not isinstance(matrix, pd.DataFrame):
            raise PyglmmError(f"{what} needs ids. Give them, or a frame with the ids as its index and columns.")
        ids, columns = pd.Index(as_ids(matrix.index)), pd.Index(as_ids(matrix.columns))
        if set(ids) != set(columns) or len(ids) != len(columns) or columns.has_duplicates:
            raise PyglmmError(f"{what} must have the same ids, each once, as its index and as its columns.")
        matrix = matrix.to_numpy()[:, slice(None) if columns.equals(ids) else columns.get_indexer(ids)]
    try:
        values = sparse.csc_array(matrix, dtype=float) if sparse.issparse(matrix) else np.asarray(matrix, float)
        (rows, width), index = values.shape, pd.Index(as_ids(list(ids)), dtype=object)
    except (TypeError, ValueError):
        raise PyglmmError(f"{what} must be a matrix of numbers, and then its ids.") from None
    if values.shape != (len(index), len(index)) or index.empty:
        raise PyglmmError(f"{what} is {rows} × {width} but has {len(index)} ids.")
    if index.has_duplicates or index.hasnans:
        raise PyglmmError(f"{what} has repeated or missing ids: {listing(index[index.duplicated() | index.isna()])}.")
    largest = max(values.max(), -values.min())
    if np.isfinite(largest):
        mean, asymmetry = _symmetric_part(values)
        if asymmetry <= _ASYMMETRY * largest:
            return mean, index
    raise PyglmmError(f"{what} must be finite and symmetric, with both triangles filled in.")


def _symmetric_part(matrix: np.ndarray | sparse.csc_array) -> tuple[np.ndarray | sparse.csc_array, float]:
    """The mean of a matrix and its transpose, and their largest difference. A dense one takes no other large array."""
    if sparse.issparse(matrix):
        return sparse.csc_array((matrix + matrix.T) / 2), abs(matrix - matrix.T).max()
    mean, asymmetry = np.empty(matrix.shape), 0.0
    for start in range(0, len(mean), _BAND):
        rows, columns = matrix[start : start + _BAND], matrix[:, start : start + _BAND].T
        mean[start : start + _BAND], asymmetry = (rows + columns) / 2, max(asymmetry, np.abs(rows - columns).max())
    return mean, asymmetry
