"""Products of a few rows with a large matrix, as of a few traits with the eigenvectors of a relationship matrix.

BLAS first copies the large matrix into a layout of its own, which takes longer than so thin a product. These kernels
read it once, four rows at a time, and use those for three of the few rows while they are in registers. Where fewer rows
are left, the last is repeated.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyglmm.compiled import Matrix, inline, kernel, view
from pyglmm.compiled.internals import WORD, cgutils, multiply_add
from pyglmm.compiled.intrinsics import add_lanes, repeated
from pyglmm.linalg.blas import gemm

_MOST_ROWS = 12  # with more, BLAS is as fast
_LANES = 4  # the columns that are taken at once


@kernel
def thin_product(few: Matrix, large: Matrix, transposed: bool, out: Matrix) -> None:
    """out = few × large, or few × largeᵀ."""
    if len(out) > _MOST_ROWS:
        gemm(few, False, large, transposed, 0.0, out)
    elif transposed:
        _by_rows(view(few, 0, (len(out), large.shape[1])), large, out)
    else:
        _by_columns(few, large, view(out, 0, (len(out), large.shape[1])))


@kernel
def _by_rows(few: Matrix, large: Matrix, out: Matrix) -> None:
    for first in range(0, len(large), 4):
        rows = _four(first, len(large))
        block = large[rows[0]], large[rows[1]], large[rows[2]], large[rows[3]]
        for a in range(0, len(out), 3):
            few_rows = _four(a, len(out))
            if a + 1 == len(out):
                sums = _dot_products((few[a],), block)
                for i in range(4):
                    out[a, rows[i]] = sums[i]
            else:
                table = _dot_products((few[a], few[few_rows[1]], few[few_rows[2]]), block)
                for i in range(12):
                    out[few_rows[i // 4], rows[i % 4]] = table[i]


@kernel
def _by_columns(few: Matrix, large: Matrix, out: Matrix) -> None:
    out[:] = 0.0
    for first in range(0, len(large), 4):
        rows = _four(first, len(large))
        block = large[rows[0]], large[rows[1]], large[rows[2]], large[rows[3]]
        for a in range(0, len(out), 3):
            _, b, c, _ = _four(a, len(out))
            if a + 1 == len(out):
                _add_combinations((out[a],), block, _factors(few, a, first))
            else:
                factors = _factors(few, a, first) + _factors(few, b, first) + _factors(few, c, first)
                _add_combinations((out[a], out[b], out[c]), block, factors)


@inline
def _four(first: int, count: int) -> tuple[int, int, int, int]:
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


@inline
def _factors(few: Matrix, row: int, first: int) -> tuple[float, float, float, float]:
    """Four elements of a row, with zeros past its end so that a repeated row of the large matrix adds nothing."""
    x = few[row][first:]
    return x[0], x[1] if len(x) > 1 else 0.0, x[2] if len(x) > 2 else 0.0, x[3] if len(x) > 3 else 0.0


@intrinsic
def _dot_products(_context: Any, left: types.UniTuple, right: types.UniTuple) -> Any:
    """The dot product of each vector on the left with each on the right, which varies faster."""
    result = types.UniTuple(types.float64, len(left) * len(right))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        totals = [ir.DoubleType()(0)] * len(result)
        for lanes in (_LANES, 1):
            zeros = ir.VectorType(ir.DoubleType(), lanes)([0.0] * lanes)
            sums = [cgutils.alloca_once_value(builder, zeros) for _ in totals]
            for places in _along(context, builder, signature, arguments, lanes):
                first, second = ([builder.load(at, align=8) for at in group] for group in places)
                for total, pair in zip(sums, ((x, y) for x in first for y in second), strict=True):
                    builder.store(multiply_add(builder, *pair, builder.load(total)), total)
            totals = [builder.fadd(x, add_lanes(builder, builder.load(y))) for x, y in zip(totals, sums, strict=True)]
        return context.make_tuple(builder, result, totals)

    return result(left, right), generate


@intrinsic
def _add_combinations(_context: Any, outs: types.UniTuple, vectors: types.UniTuple, factors: types.UniTuple) -> Any:
    """Add a combination of the vectors to each of `outs`. One that is named twice gets it once."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for lanes in (_LANES, 1):
            spread = iter([repeated(builder, factor, lanes) for factor in cgutils.unpack_tuple(builder, arguments[2])])
            for places in _along(context, builder, signature, arguments, lanes):
                sums, terms = ([builder.load(at, align=8) for at in group] for group in places)
                for at, total in zip(places[0], sums, strict=True):
                    for term in terms:
                        total = multiply_add(builder, next(spread), term, total)
                    builder.store(total, at, align=8)
        return context.get_dummy_value()

    return types.none(outs, vectors, factors), generate


def _along(context: Any, builder: Any, signature: Any, arguments: Any, lanes: int) -> Iterator[list[list[Any]]]:
    """Generate a loop along the vectors of an intrinsic's first two arguments: all whole groups of lanes, or the rest.

    It yields once, inside the loop's body, the address of each vector's present elements.
    """
    groups = [
        [context.make_array(kind.dtype)(context, builder, vector) for vector in cgutils.unpack_tuple(builder, given)]
        for kind, given in zip(signature.args[:2], arguments[:2], strict=True)
    ]
    length, pointer = groups[0][0].nitems, ir.VectorType(ir.DoubleType(), lanes).as_pointer()
    whole = builder.and_(length, WORD(-_LANES))
    start, stop = (WORD(0), whole) if lanes > 1 else (whole, length)
    with cgutils.for_range_slice(builder, start, stop, WORD(lanes)) as (index, _):
        yield [[builder.bitcast(builder.gep(array.data, [index]), pointer) for array in group] for group in groups]
