"""Products with a matrix of one-byte codes, whose rows are centred as they are read."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyglmm.compiled import Bytes, Indices, Struct, Vector, kernel, scratch
from pyglmm.compiled.internals import WORD, cgutils, multiply_add
from pyglmm.compiled.intrinsics import add_lanes, repeated
from pyglmm.linalg.dense import dot

# numba leaves these loops at a few lanes. LLVM splits so wide a vector into as many registers as the machine needs.
_LANES = 32
_FLOATS = ir.VectorType(ir.DoubleType(), _LANES)


class Codes(Struct):
    """Row j stands for (codes[j] - centres[j]) × steps[j], but for its gaps, which stand for 0."""

    codes: Bytes
    centres: Vector
    steps: Vector
    starts: Indices  # of each row's gaps
    gaps: Indices


def _run_of(builder: Any, array: Any, index: Any) -> Any:
    """A pointer to one vector's worth of an array."""
    start = builder.gep(array.data, [builder.mul(index, WORD(_LANES))])
    return builder.bitcast(start, ir.VectorType(start.type.pointee, _LANES).as_pointer())


def _widened(builder: Any, row: Any, index: Any) -> Any:
    codes = builder.load(_run_of(builder, row, index), align=1)
    return builder.sitofp(builder.zext(codes, ir.VectorType(ir.IntType(32), _LANES)), _FLOATS)


def _prefetch(builder: Any, address: Any) -> None:
    flag = ir.IntType(32)
    prototype = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    builder.call(function, [address, flag(0), flag(2), flag(1)])  # to read, into the second cache, as data


@intrinsic
def _dot_runs(_context: Any, row: Any, x: Any, centre: Any, runs: Any, ahead: Any) -> Any:
    """Σ (row - centre) x, over so many whole runs. Meanwhile `ahead` is fetched into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, x, ahead = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 4))
        centre, sums = (
            repeated(builder, arguments[2], _LANES),
            cgutils.alloca_once_value(builder, _FLOATS([0.0] * _LANES)),
        )
        with cgutils.for_range(builder, arguments[3]) as loop:
            _prefetch(builder, builder.gep(ahead.data, [builder.mul(loop.index, WORD(_LANES))]))
            centred = builder.fsub(_widened(builder, row, loop.index), centre)
            factors = builder.load(_run_of(builder, x, loop.index), align=8)
            builder.store(multiply_add(builder, centred, factors, builder.load(sums)), sums)
        return add_lanes(builder, builder.load(sums))

    return types.float64(row, x, types.float64, types.int64, ahead), generate


@intrinsic
def _add_runs(_context: Any, row: Any, weights: Any, out: Any, slope: Any, shift: Any, runs: Any) -> Any:
    """out += weights (slope row + shift), over so many whole runs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, weights, out = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3))
        slope, shift = (repeated(builder, value, _LANES) for value in arguments[3:5])
        with cgutils.for_range(builder, arguments[5]) as loop:
            value = multiply_add(builder, _widened(builder, row, loop.index), slope, shift)
            factors, target = (
                builder.load(_run_of(builder, weights, loop.index), align=8),
                _run_of(builder, out, loop.index),
            )
            builder.store(multiply_add(builder, value, factors, builder.load(target, align=8)), target, align=8)
        return context.get_dummy_value()

    return types.none(row, weights, out, types.float64, types.float64, types.int64), generate


def aligned_zeros(length: int) -> Vector:
    """Make a vector of zeros that starts on a cache line, so that no vector load straddles two."""
    memory = np.zeros(length + 7)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + length]


@kernel
def row_times(matrix: Codes, j: int, x: Vector, following: int) -> float:
    """Multiply x by as many of row j's first elements as x has. `following` is the row that will be wanted next."""
    row, centre, runs = matrix.codes[j], matrix.centres[j], len(x) // _LANES
    value = _dot_runs(row, x, centre, runs, matrix.codes[following])
    codes, centred = row[runs * _LANES :], scratch((len(x) % _LANES,))
    for i in range(len(centred)):
        centred[i] = codes[i] - centre
    value += dot(centred, x[runs * _LANES :])
    for i in matrix.gaps[matrix.starts[j] : matrix.starts[j + 1]]:
        if i < len(x):
            value -= (row[i] - centre) * x[i]
    return value * matrix.steps[j]


@kernel
def add_row(matrix: Codes, j: int, factor: float, weights: Vector, out: Vector) -> None:
    """Add factor × weights × row j to `out`, for as many of the row's first elements as `out` has."""
    row, slope, runs = matrix.codes[j], factor * matrix.steps[j], len(out) // _LANES
    shift = -slope * matrix.centres[j]
    _add_runs(row, weights, out, slope, shift, runs)
    for i in range(np.uint64(runs * _LANES), np.uint64(len(out))):
        out[i] += weights[i] * (slope * row[i] + shift)
    for i in matrix.gaps[matrix.starts[j] : matrix.starts[j + 1]]:
        if i < len(out):
            out[i] -= weights[i] * (slope * row[i] + shift)


@kernel
def weighted_squares(matrix: Codes, weights: Vector, work: Vector, out: Vector) -> None:
    """Each row's weighted sum of squares."""
    for j in range(len(out)):
        work[:] = 0.0
        add_row(matrix, j, 1.0, weights, work)
        out[j] = row_times(matrix, j, work, min(j + 1, len(out) - 1))
