"""Building sparse matrices, and a form of them that kernels can multiply by."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyglmm.compiled import Indices, Struct, Vector, kernel, view
from pyglmm.linalg.dense import add_scaled, dot

_SHORTEST_STRIP = 32  # the fewest entries of a row or column that is stored as a strip
_SPARSEST_STRIP = 3  # the most places that a strip may have for each entry
_STREAMS = 8
_CACHED_ROWS = 50_000
_NEAR_BITS = 8  # rows that differ only in so many bits are near enough to be left in any order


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


class _Strips(Struct):
    """Some rows, or some columns, each stored densely from its first entry to its last."""

    lines: Indices  # which rows or columns they are
    firsts: Indices  # the place of each one's first entry
    starts: Indices  # in `values`
    values: Vector


def _take_strips(lines: Indices, places: Indices, values: Vector, least: float) -> tuple[_Strips, np.ndarray]:
    """Make strips of the lines that have at least so many entries, close together. Returns which entries are left."""
    counts = np.bincount(lines)
    chosen, first, stop = counts >= least, np.full(len(counts), 2**32 - 1, np.uint32), np.zeros(len(counts), np.uint32)
    if chosen.any():
        np.minimum.at(first, lines, places)
        np.maximum.at(stop, lines, places + 1)
        chosen &= stop - first <= _SPARSEST_STRIP * counts
    lengths, taken = np.where(chosen, stop - first, 0).astype(np.int64), chosen[lines]
    ends = np.cumsum(lengths)
    dense = np.bincount((ends - stop)[lines[taken]] + places[taken], values[taken]).astype(float)
    starts = indices(np.append(0, ends[chosen]))
    return _Strips(lines=indices(np.flatnonzero(chosen)), firsts=first[chosen], starts=starts, values=dense), ~taken


class Sparse(Struct):
    """The sum of some dense columns, some dense rows, and triplets.

    An intercept's column, or that of a covariate, is multiplied in vector registers. What is left has a handful of
    entries in a row, so one flat loop beats a loop for each row.
    """

    tall: _Strips
    wide: _Strips
    rows: Indices
    columns: Indices
    values: Vector

    @classmethod
    def of(cls, matrix: sparse.sparray, strips: bool = True) -> "Sparse":
        """Convert a matrix. Without `strips`, every entry is a triplet, in an order set by the pattern alone."""
        matrix = sparse.csr_array(matrix)
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.uint32), np.diff(matrix.indptr))
        return cls.of_triplets(rows, indices(matrix.indices), matrix.data, strips)

    @classmethod
    def of_triplets(
        cls, rows: Indices, columns: Indices, values: Vector, strips: bool = True, by_row: bool = False
    ) -> "Sparse":
        """Make a matrix from triplets. Entries in the same place are summed.

        `by_row` sorts them roughly by row, so that a product that is too long for the cache is written in one sweep.
        """
        least = _SHORTEST_STRIP if strips else np.inf
        tall, left = _take_strips(columns, rows, values, least)
        rows, columns, values = rows[left], columns[left], values[left]
        wide, left = _take_strips(rows, columns, values, least)
        # Neighbours often add to the same place, and would wait for each other. So distant parts are interleaved.
        order = np.flatnonzero(left)
        if by_row and (height := int(rows.max(initial=0))) > _CACHED_ROWS:
            coarse = rows[order] >> max(height.bit_length() - 16, _NEAR_BITS)
            order = order[np.argsort(coarse.astype(np.uint16), kind="stable")]  # a radix sort, for so few bits
        whole = order[: len(order) // _STREAMS * _STREAMS]
        whole[:] = whole.reshape(_STREAMS, -1).T.ravel()
        return cls(tall=tall, wide=wide, rows=rows[order], columns=columns[order], values=values[order])


@kernel
def add_product(a: Sparse, x: Vector, out: Vector) -> None:
    """out += A x."""
    _add_strips(a.tall, a.wide, x, out)
    _add_triplets(a.rows, a.columns, a.values, x, out)


@kernel
def add_transposed_product(a: Sparse, x: Vector, out: Vector) -> None:
    """out += Aᵀ x."""
    _add_strips(a.wide, a.tall, x, out)
    _add_triplets(a.columns, a.rows, a.values, x, out)


@kernel
def _add_strips(tall: _Strips, wide: _Strips, x: Vector, out: Vector) -> None:
    for s in range(len(tall.lines)):
        strip = view(tall.values, tall.starts[s], (tall.starts[s + 1] - tall.starts[s],))
        add_scaled(x[tall.lines[s]], strip, view(out, tall.firsts[s], strip.shape))
    for s in range(len(wide.lines)):
        strip = view(wide.values, wide.starts[s], (wide.starts[s + 1] - wide.starts[s],))
        out[wide.lines[s]] += dot(strip, view(x, wide.firsts[s], strip.shape))


@kernel
def _add_triplets(rows: Indices, columns: Indices, values: Vector, x: Vector, out: Vector) -> None:
    for t in range(len(values)):
        out[rows[t]] += values[t] * x[columns[t]]
