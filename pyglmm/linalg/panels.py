"""The Cholesky factor of a dense matrix of up to a few hundred rows, where LAPACK's overheads outweigh its work.

Row j of the array holds column j of the lower triangle, from the diagonal on. A panel of a few columns at a time is
updated by all the earlier ones, with its sums held in vector registers, and is then factored.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyglmm.compiled import Matrix, kernel, plain_loop, scratch
from pyglmm.compiled.internals import WORD, cgutils, multiply_add
from pyglmm.compiled.intrinsics import repeated

_PANEL, _LANES = 6, 8  # their product fills twelve of AVX2's sixteen registers
_FLOATS = ir.VectorType(ir.DoubleType(), _LANES)


@kernel
def factor_in_panels(a: Matrix) -> None:
    """Replace the triangle by its factor. If the matrix is not positive definite, that has NaN on its diagonal."""
    size, block = len(a), scratch((_PANEL, _PANEL))
    first = size if size < _LANES else size % _PANEL
    _factor_columns(a, 0, first, size)
    for start in range(first, size, _PANEL):
        for stop in range(size, start, -_LANES):
            _update_panel(a, start, max(stop - _LANES, 0), stop)
        _factor_columns(a, start, start + _PANEL, start + _PANEL)
        for j in range(_PANEL):
            for k in range(j + 1):
                block[j, k] = a[start + k, start + j] if k < j else 1 / a[start + j, start + j]
        for stop in range(size, start + _PANEL, -_LANES):
            _solve_panel(a, start, max(stop - _LANES, 0), stop, block)


@kernel
def _factor_columns(a: Matrix, start: int, stop: int, rows: int) -> None:
    """Factor some columns that the earlier ones have updated, but only their first rows."""
    for j in range(np.uint64(start), np.uint64(stop)):
        reciprocal = 1 / math.sqrt(a[j, j])
        for i in range(j, np.uint64(rows)):
            plain_loop()
            a[j, i] *= reciprocal
        for later in range(j + np.uint64(1), np.uint64(stop)):
            for i in range(later, np.uint64(rows)):
                plain_loop()
                a[later, i] -= a[j, later] * a[j, i]


class _Piece(NamedTuple):
    """One vector's worth of a panel's rows, while code is generated for it."""

    builder: Any
    matrix: Any
    start: Any  # the panel's first column
    row: Any  # the first of the rows
    stop: Any  # the rows from here on belong to another piece


def _address(piece: _Piece, column: Any, row: Any, kind: ir.Type) -> Any:
    builder, size = piece.builder, piece.builder.extract_value(piece.matrix.shape, 1)
    return builder.bitcast(
        builder.gep(piece.matrix.data, [builder.add(builder.mul(column, size), row)]), kind.as_pointer()
    )


def _load(piece: _Piece, column: Any) -> Any:
    return piece.builder.load(_address(piece, column, piece.row, _FLOATS), align=8)


def _store(piece: _Piece, column: Any, vector: Any, first: Any) -> None:
    """Generate a store of a vector into a column, which changes only the rows from `first` on."""
    builder = piece.builder
    row, low, high = (repeated(builder, value, _LANES) for value in (piece.row, first, piece.stop))
    rows = builder.add(row, row.type(list(range(_LANES))))
    wanted = builder.and_(builder.icmp_signed(">=", rows, low), builder.icmp_signed("<", rows, high))
    chosen = builder.select(wanted, vector, _load(piece, column))
    builder.store(chosen, _address(piece, column, piece.row, _FLOATS), align=8)


def _subtract(builder: Any, address: Any, vector: Any, total: Any) -> Any:
    """Generate total - vector × the float at an address."""
    return multiply_add(builder, builder.fneg(vector), repeated(builder, builder.load(address), _LANES), total)


@intrinsic
def _update_panel(_context: Any, a: Any, _start: Any, _row: Any, _stop: Any) -> Any:
    """Subtract the products of all earlier columns from a piece of the panel."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        piece = _Piece(builder, context.make_array(a)(context, builder, arguments[0]), *arguments[1:])
        columns = [builder.add(piece.start, WORD(j)) for j in range(_PANEL)]
        sums = [cgutils.alloca_once_value(builder, _load(piece, column)) for column in columns]
        with cgutils.for_range(builder, piece.start) as loop:
            earlier = _load(piece, loop.index)
            for column, total in zip(columns, sums, strict=True):
                factor = _address(piece, loop.index, column, ir.DoubleType())
                builder.store(_subtract(builder, factor, earlier, builder.load(total)), total)
        for column, total in zip(columns, sums, strict=True):
            _store(piece, column, builder.load(total), column)
        return context.get_dummy_value()

    return types.none(a, types.int64, types.int64, types.int64), generate


@intrinsic
def _solve_panel(_context: Any, a: Any, _start: Any, _row: Any, _stop: Any, block: Any) -> Any:
    """Divide a piece of the panel by the factor of its diagonal block, which has reciprocals on its own diagonal."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        piece = _Piece(builder, context.make_array(a)(context, builder, arguments[0]), *arguments[1:4])
        factors, solved = context.make_array(block)(context, builder, arguments[4]).data, list[Any]()
        for j in range(_PANEL):
            column = builder.add(piece.start, WORD(j))
            *others, reciprocal = (builder.gep(factors, [WORD(j * _PANEL + k)]) for k in range(j + 1))
            vector = _load(piece, column)
            for factor, earlier in zip(others, solved, strict=True):
                vector = _subtract(builder, factor, earlier, vector)
            solved.append(builder.fmul(vector, repeated(builder, builder.load(reciprocal), _LANES)))
            _store(piece, column, solved[-1], builder.add(piece.start, WORD(_PANEL)))
        return context.get_dummy_value()

    return types.none(a, types.int64, types.int64, types.int64, block), generate
