"""Solving with a sparse matrix that is triangular in some order of its rows and columns, as every root of A⁻¹ is."""

import numpy as np
from scipy import sparse

from pyglmm.compiled import Indices, Integers, Matrix, Struct, Vector, kernel, plain_loop
from pyglmm.linalg.dense import add_scaled
from pyglmm.linalg.sparse import indices


class Triangular(Struct):
    """Step k finds the unknown `pivots[k]` from row `rows[k]`, whose other entries are known by then."""

    rows: Indices
    pivots: Indices
    reciprocals: Vector  # of the pivots' entries
    starts: Indices  # of each step's other entries
    columns: Indices
    values: Vector

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Triangular":
        by_row = sparse.csr_array(matrix, copy=True)
        by_row.eliminate_zeros()
        by_column, size = by_row.tocsc(), by_row.shape[0]
        owners = np.repeat(np.arange(size), np.diff(by_row.indptr))
        rows, unknown = np.zeros(size, np.int64), np.bincount(owners, by_row.indices, size).astype(np.int64)
        counts = np.diff(by_row.indptr).astype(np.int64)
        pivots = np.zeros(size, np.int64)
        if _peel(indices(by_column.indptr), indices(by_column.indices), counts, unknown, rows, pivots) < size:
            raise ValueError("the matrix is not triangular in any order")
        diagonal = by_row[rows, pivots]
        rest = by_row[rows] - sparse.csr_array((diagonal, (np.arange(size), pivots)), by_row.shape)
        return cls(
            rows=indices(rows),
            pivots=indices(pivots),
            reciprocals=1 / diagonal,
            starts=indices(rest.indptr),
            columns=indices(rest.indices),
            values=rest.data,
        )


@kernel
def _peel(starts: Indices, owners: Indices, counts: Integers, sums: Integers, rows: Integers, pivots: Integers) -> int:
    """Order the rows, each with one unknown left. `counts` and `sums` are of each row's unknown columns."""
    queued = 0
    for row in range(len(rows)):
        if counts[row] == 1:
            rows[queued] = row
            queued += 1
    for step in range(len(rows)):
        if step == queued or counts[rows[step]] != 1:
            return step
        column = pivots[step] = sums[rows[step]]
        for row in owners[starts[column] : starts[column + 1]]:
            counts[row] -= 1
            sums[row] -= column
            if counts[row] == 1:
                rows[queued] = row
                queued += 1
    return len(rows)


@kernel
def mark_needed(b: Triangular, marks: Integers) -> None:
    """Add to some marked unknowns all those that must be known to find them."""
    for k in range(len(b.rows) - 1, -1, -1):
        if marks[b.pivots[k]]:
            for t in range(b.starts[k], b.starts[k + 1]):
                plain_loop()
                marks[b.columns[t]] = 1


@kernel
def solve(b: Triangular, rhs: Vector, out: Vector) -> None:
    """out = B⁻¹ rhs."""
    for k in range(len(b.rows)):
        value = rhs[b.rows[k]]
        for t in range(b.starts[k], b.starts[k + 1]):
            plain_loop()
            value -= b.values[t] * out[b.columns[t]]
        out[b.pivots[k]] = value * b.reciprocals[k]


@kernel
def solve_transposed(b: Triangular, rhs: Vector, out: Vector) -> None:
    """out = B⁻ᵀ rhs. It overwrites `rhs`."""
    for k in range(len(b.rows) - 1, -1, -1):
        value = out[b.rows[k]] = rhs[b.pivots[k]] * b.reciprocals[k]
        for t in range(b.starts[k], b.starts[k + 1]):
            plain_loop()
            rhs[b.columns[t]] -= b.values[t] * value


@kernel
def solve_columns(b: Triangular, work: Matrix) -> None:
    """Replace each column of `work` by B⁻¹ times it. On entry, the value for row `rows[k]` is at `pivots[k]`."""
    for k in range(len(b.rows)):
        row, reciprocal = work[b.pivots[k]], b.reciprocals[k]
        for t in range(b.starts[k], b.starts[k + 1]):
            add_scaled(-b.values[t], work[b.columns[t]], row)
        for j in range(len(row)):
            row[j] *= reciprocal


@kernel
def solve_columns_transposed(b: Triangular, work: Matrix) -> None:
    """Replace each column of `work` by B⁻ᵀ times it, with the rows of the result where `solve_columns` takes them."""
    for k in range(len(b.rows) - 1, -1, -1):
        row, reciprocal = work[b.pivots[k]], b.reciprocals[k]
        for j in range(len(row)):
            row[j] *= reciprocal
        for t in range(b.starts[k], b.starts[k + 1]):
            add_scaled(-b.values[t], row, work[b.columns[t]])
