"""The Cholesky factor and the inverse of a dense matrix of a hundred to a few thousand rows.

At these sizes LAPACK spends much of its time on copying and on triangular solves. Here the matrix is copied once, into
bands of 24 rows that are each stored column by column. Nearly all the work is then one loop, which subtracts the
product of two bands from a patch of 24 × 8 that stays in vector registers.

Row j of the caller's array holds column j of the lower triangle, from the diagonal on.
"""

import math
from itertools import product
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from pyglmm.compiled import Cube, Matrix, Struct, Vector, inline, kernel, plain_loop, view
from pyglmm.compiled.internals import WORD, cgutils, multiply_add
from pyglmm.compiled.intrinsics import repeated
from pyglmm.linalg.dense import mirror

_ROWS, _COLUMNS = 24, 8  # of a patch
_TOGETHER = 3 * _ROWS  # rows that are worked on together, so that each of the other bands is fetched less often


def _registers() -> tuple[int, int]:
    """Give the floats in a vector, and how many columns of three such vectors the registers can hold."""
    try:
        return (8, 8) if binding.get_host_cpu_features().get("avx512f") else (4, 4)
    except RuntimeError:  # LLVM cannot tell on every system
        return 4, 4


_LANES, _AT_ONCE = _registers()
LARGEST = 5000 if _LANES == 8 else 1400  # beyond this order, LAPACK is about as quick


class Bands(Struct):
    """A matrix, and room to work on it. The bands are padded with rows of the identity."""

    source: Matrix
    target: Matrix
    size: int  # with the padding
    lower: Vector  # the bands of L, each from the first column to its diagonal
    upper: Vector  # the bands of L⁻ᵀ, each from its diagonal to the last column
    corners: Cube  # L's diagonal blocks of 8 × 8, with reciprocals on their own diagonals

    @classmethod
    def of(cls, source: Matrix, target: Matrix, inverts: bool = False) -> "Bands":
        size = -(-len(source) // _ROWS) * _ROWS
        lower, upper = (_aligned(size * (size + _ROWS) // 2 * needed) for needed in (True, inverts))
        corners = np.zeros((size // _COLUMNS, _COLUMNS, _COLUMNS))
        return cls(source=source, target=target, size=size, lower=lower, upper=upper, corners=corners)


def _aligned(count: int) -> Vector:
    """Make a vector that begins a line of the cache, so that no load reads two lines."""
    room = np.zeros(count + 8)
    return room[-room.ctypes.data % 64 // 8 :][:count]


@kernel
def factor_in_bands(b: Bands) -> None:
    """Set `target` to the factor of `source`. If that is not positive definite, the factor has NaN on its diagonal."""
    _pack(b)
    for first in range(0, b.size, _TOGETHER):
        stop = min(first + _TOGETHER, b.size)
        for column in range(0, stop, _COLUMNS):
            diagonal = column - column % _ROWS
            for row in range(max(first, diagonal), stop, _ROWS):
                patch = b.lower[_in_lower(row, column) :]
                _subtract_products(patch, b.lower[_in_lower(row, 0) :], b.lower[_in_lower(column, 0) :], column)
                if row == diagonal:
                    _factor_corner(b.lower[_in_lower(column, column) :], b.corners[column // _COLUMNS])
                _divide(patch, b.corners[column // _COLUMNS])
    _unpack(b, 1.0)


@kernel
def invert_in_bands(b: Bands) -> None:
    """From the factor L in `source`, set the whole of `target` to L⁻ᵀ L⁻¹."""
    _pack(b)
    b.upper[:] = 0.0
    for column in range(0, b.size, _COLUMNS):
        block, corner = b.lower[_in_lower(column, column) :], b.corners[column // _COLUMNS]
        for j in range(_COLUMNS):
            b.upper[_in_upper(b, column + j, column + j)] = 1.0
            for k in range(j + 1):
                plain_loop()
                corner[j, k] = block[k * _ROWS + j] if k < j else 1 / block[j * _ROWS + j]
    for first in range(0, b.size, _TOGETHER):
        for column in range(first, b.size, _COLUMNS):
            for row in range(first, min(first + _TOGETHER, column + 1), _ROWS):
                patch, band = b.upper[_in_upper(b, row, column) :], b.upper[_in_upper(b, row, row) :]
                _subtract_products(patch, band, b.lower[_in_lower(column, row) :], column - row)
                _divide(patch, b.corners[column // _COLUMNS])
    b.lower[:] = 0.0
    for first in range(0, b.size, _TOGETHER):
        stop = min(first + _TOGETHER, b.size)
        for column in range(0, stop, _COLUMNS):
            for row in range(max(first, column - column % _ROWS), stop, _ROWS):
                patch, band = b.lower[_in_lower(row, column) :], b.upper[_in_upper(b, row, row) :]
                _subtract_products(patch, band, b.upper[_in_upper(b, column, row) :], b.size - row)
    _unpack(b, -1.0)
    mirror(b.target)


@inline
def _in_lower(row: int, column: int) -> int:
    """Give an element's place in `lower`. Its next row is one place on, and its next column 24."""
    band = row - row % _ROWS
    return band * (band + _ROWS) // 2 + column * _ROWS + row - band


@inline
def _in_upper(b: Bands, row: int, column: int) -> int:
    band = row - row % _ROWS
    return band * b.size - band * (band - _ROWS) // 2 + (column - band) * _ROWS + row - band


@kernel
def _pack(b: Bands) -> None:
    order = len(b.source)
    for first in range(0, b.size, _COLUMNS):
        for row in range(first - first % _ROWS, b.size, _ROWS):
            for column in range(first, first + _COLUMNS):
                piece = view(b.lower, _in_lower(row, column), (_ROWS,))
                if column <= row and row + _ROWS <= order:
                    _scale_piece(1.0, b.source[column][row:], piece)
                    continue
                for i in range(_ROWS):
                    plain_loop()
                    piece[i] = b.source[column, row + i] if column <= row + i < order else 1.0 * (column == row + i)


@kernel
def _unpack(b: Bands, sign: float) -> None:
    order = len(b.target)
    for first in range(0, order, _COLUMNS):
        for row in range(first - first % _ROWS, order, _ROWS):
            for column in range(first, min(first + _COLUMNS, order)):
                piece = b.lower[_in_lower(row, column) :]
                if column <= row and row + _ROWS <= order:
                    _scale_piece(sign, piece, b.target[column][row:])
                    continue
                for i in range(max(column, row), min(row + _ROWS, order)):
                    plain_loop()
                    b.target[column, i] = sign * piece[i - row]


@kernel
def _factor_corner(block: Vector, corner: Matrix) -> None:
    for j in range(_COLUMNS):
        for k in range(j + 1):
            plain_loop()
            value = block[k * _ROWS + j]
            for earlier in range(k):
                plain_loop()
                value -= corner[j, earlier] * corner[k, earlier]
            corner[j, k] = value * corner[k, k] if k < j else 1 / math.sqrt(value)


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Give the addresses of the arrays among an intrinsic's arguments."""
    given = zip(signature.args, arguments, strict=True)
    return [context.make_array(kind)(context, builder, x).data for kind, x in given if isinstance(kind, types.Array)]


def _vector_at(builder: Any, address: Any, offset: int, lanes: int) -> Any:
    return builder.bitcast(builder.gep(address, [WORD(offset)]), ir.VectorType(ir.DoubleType(), lanes).as_pointer())


def _spread(builder: Any, address: Any, offset: int) -> Any:
    return repeated(builder, builder.load(builder.gep(address, [WORD(offset)])), _LANES)


@intrinsic
def _scale_piece(_context: Any, _factor: Any, source: Any, out: Any) -> Any:
    """Set the first 24 elements of `out` to a multiple of those of `source`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given, wanted = (_vector_at(builder, x, 0, _ROWS) for x in _data(context, builder, signature, arguments))
        scaled = builder.fmul(builder.load(given, align=8), repeated(builder, arguments[0], _ROWS))
        builder.store(scaled, wanted, align=8)
        return context.get_dummy_value()

    return types.none(types.float64, source, out), generate


@intrinsic
def _subtract_products(_context: Any, patch: Any, rows: Any, columns: Any, _depth: Any) -> Any:
    """Subtract from a patch the product of 24 rows of one band with 8 of another, over `depth` of their columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, left, right = _data(context, builder, signature, arguments)
        zero = ir.VectorType(ir.DoubleType(), _LANES)([0.0] * _LANES)
        for top, first in product(range(0, _ROWS, 3 * _LANES), range(0, _COLUMNS, _AT_ONCE)):
            pieces, wanted = range(top, top + 3 * _LANES, _LANES), range(first, first + _AT_ONCE)
            sums = {(j, i): cgutils.alloca_once_value(builder, zero) for j in wanted for i in pieces}
            with cgutils.for_range(builder, arguments[3]) as loop:
                x, y = (builder.gep(band, [builder.mul(loop.index, WORD(_ROWS))]) for band in (left, right))
                vectors = {i: builder.load(_vector_at(builder, x, i, _LANES), align=8) for i in pieces}
                for j in wanted:
                    factor = _spread(builder, y, j)
                    for i in pieces:
                        builder.store(multiply_add(builder, vectors[i], factor, builder.load(sums[j, i])), sums[j, i])
            for (j, i), total in sums.items():
                place = _vector_at(builder, out, j * _ROWS + i, _LANES)
                builder.store(builder.fsub(builder.load(place, align=8), builder.load(total)), place, align=8)
        return context.get_dummy_value()

    return types.none(patch, rows, columns, types.int64), generate


@intrinsic
def _divide(_context: Any, patch: Any, corner: Any) -> Any:
    """Multiply a patch by the inverse of a corner's transpose."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, factors = _data(context, builder, signature, arguments)
        for i in range(0, _ROWS, _LANES):
            solved: list[Any] = []
            for j in range(_COLUMNS):
                place = _vector_at(builder, out, j * _ROWS + i, _LANES)
                vector = builder.load(place, align=8)
                for k, earlier in enumerate(solved):
                    factor = _spread(builder, factors, j * _COLUMNS + k)
                    vector = multiply_add(builder, builder.fneg(earlier), factor, vector)
                solved.append(builder.fmul(vector, _spread(builder, factors, j * _COLUMNS + j)))
                builder.store(solved[-1], place, align=8)
        return context.get_dummy_value()

    return types.none(patch, corner), generate
