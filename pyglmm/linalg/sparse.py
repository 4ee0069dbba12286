"""Building sparse matrices, and a form of them that kernels can multiply by."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyglmm.compiled import Indices, Struct, Vector, kernel


def indices(values: ArrayLike) -> Indices:
    return np.ascontiguousarray(values, np.uint32)


def row_kronecker(slow: sparse.csr_array, fast: sparse.csr_array) -> sparse.csr_array:
    """Each row is the Kronecker product of the two matrices' rows."""
    row = np.repeat(np.arange(slow.shape[0]), np.diff(slow.indptr))
    partners = fast[row]
    entry = np.repeat(np.arange(slow.nnz), np.diff(partners.indptr))
    columns = slow.indices[entry].astype(np.int64) * fast.shape[1] + partners.indices
    shape = slow.shape[0], slow.shape[1] * fast.shape[1]
    return sparse.csr_array((slow.data[entry] * partners.data, columns, partners.indptr[slow.indptr]), shape)


def indicators(codes: np.ndarray, count: int) -> sparse.csr_array:
    """A 1 in the column of each record's code. A missing code gives an empty row."""
    known = codes >= 0
    return sparse.csr_array((np.ones(known.sum()), codes[known], np.append(0, np.cumsum(known))), (len(codes), count))


class Sparse(Struct):
    """Triplets. Rows here hold a handful of entries, so one flat loop beats a loop for each row."""

    rows: Indices
    columns: Indices
    values: Vector

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Sparse":
        # Every row's first entry, then every row's second: neighbours then rarely add to the same place.
        matrix = sparse.csr_array(matrix)
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        order = np.lexsort((np.arange(matrix.nnz) - matrix.indptr[rows], rows // 256))
        return cls(rows=indices(rows[order]), columns=indices(matrix.indices[order]), values=matrix.data[order])


@kernel
def add_product(a: Sparse, x: Vector, out: Vector) -> None:
    """out += A x."""
    rows, columns, values = a.rows, a.columns, a.values
    for t in range(len(values)):
        out[rows[t]] += values[t] * x[columns[t]]


@kernel
def add_transposed_product(a: Sparse, x: Vector, out: Vector) -> None:
    """out += Aᵀ x."""
    rows, columns, values = a.rows, a.columns, a.values
    for t in range(len(values)):
        out[columns[t]] += values[t] * x[rows[t]]
