"""Operations that kernels need and numba lacks."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyglmm.compiled.internals import WORD, array_at, cgutils, heap_floats, multiply_add, raise_if

# A thread has 512 kB of stack on macOS and 1 MB on Windows. With this bound, the deepest kernel takes a few dozen kB.
_FLOATS_ON_STACK = 256
_LANES = (32, 4, 1)  # a long sum is split into this many partial sums, and what is left over into fewer


@intrinsic
def scratch(_context: Any, shape: types.BaseTuple) -> Any:
    """Inside a kernel, give an uninitialised array of floats: on the stack if it is small, and otherwise on the heap.

    It lives until the kernel returns or takes it again, so never return it.
    """
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        extents = _extents(context, builder, shape, arguments[0])
        count = reduce(builder.mul, extents)
        with builder.goto_entry_block():
            small = builder.alloca(ir.DoubleType(), WORD(_FLOATS_ON_STACK))
        data = cgutils.alloca_once_value(builder, small)
        with cgutils.if_unlikely(builder, builder.icmp_unsigned(">", count, WORD(_FLOATS_ON_STACK))):
            builder.store(heap_floats(context, builder, count), data)
        return array_at(context, builder, kind, builder.load(data), extents)

    return kind(shape), generate


@intrinsic
def view(_context: Any, vector: types.Array, start: types.Integer, shape: types.BaseTuple) -> Any:
    """Inside a kernel, give the elements of a contiguous array from `start` on, as an array of this shape."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        whole = context.make_array(vector)(context, builder, arguments[0])
        extents = _extents(context, builder, shape, arguments[2])
        _check_length(context, builder, whole, builder.add(arguments[1], reduce(builder.mul, extents)))
        return array_at(context, builder, kind, builder.gep(whole.data, [arguments[1]]), extents)

    return kind(vector, types.int64, shape), generate


def _check_length(context: Any, builder: Any, array: Any, needed: Any) -> None:
    if context.enable_boundscheck:
        raise_if(
            context, builder, builder.icmp_unsigned(">", needed, array.nitems), IndexError, "index is out of bounds"
        )


@intrinsic
def sum_of_products(_context: Any, vectors: types.BaseTuple) -> Any:
    """Sum one contiguous vector, or the products of two, in vector registers and in an order that is always the same.

    The compiler may not reorder a sum, so it leaves a loop that adds to one variable unvectorised.
    """
    if any(kind.layout != "C" or kind.dtype != types.float64 for kind in vectors):
        return None

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        given = zip(vectors, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        arrays = [context.make_array(kind)(context, builder, array) for kind, array in given]
        length, start, result = arrays[0].nitems, WORD(0), cgutils.alloca_once_value(builder, ir.DoubleType()(0))
        _check_length(context, builder, arrays[-1], length)
        for lanes in _LANES:
            floats, stop = ir.VectorType(ir.DoubleType(), lanes), builder.and_(length, WORD(-lanes))
            with builder.if_then(builder.icmp_signed("<", start, stop)):
                sums = cgutils.alloca_once_value(builder, floats([0.0] * lanes))
                with cgutils.for_range_slice(builder, start, stop, WORD(lanes)) as (index, _):
                    _keep_plain(builder)
                    starts = (builder.bitcast(builder.gep(a.data, [index]), floats.as_pointer()) for a in arrays)
                    terms = [*(builder.load(at, align=8) for at in starts), builder.load(sums)]
                    builder.store(multiply_add(builder, *terms) if len(terms) == 3 else builder.fadd(*terms), sums)
                builder.store(builder.fadd(builder.load(result), add_lanes(builder, builder.load(sums))), result)
            start = stop
        return builder.load(result)

    return types.float64(vectors), generate


def add_lanes(builder: Any, vector: Any) -> Any:
    """Generate the sum of a vector's lanes, whose number is a power of two, by adding its halves again and again."""
    while (half := vector.type.count // 2) > 0:
        masks = (ir.VectorType(ir.IntType(32), half)(list(range(first, first + half))) for first in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks))
    return builder.extract_element(vector, WORD(0))


def repeated(builder: Any, value: Any, lanes: int) -> Any:
    """Generate a vector that has this value in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)([0] * lanes))


def _keep_plain(builder: Any) -> None:
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


def _extents(context: Any, builder: Any, kinds: types.BaseTuple, shape: Any) -> list[Any]:
    given = zip(cgutils.unpack_tuple(builder, shape), kinds, strict=True)
    return [context.cast(builder, extent, kind, types.int64) for extent, kind in given]


@intrinsic
def plain_loop(_context: Any) -> Any:
    """Inside a loop that makes only a few turns: do not unroll or vectorise it, which would cost more than it saves."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        _keep_plain(builder)
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def bits_of(_context: Any, _value: types.Float) -> Any:
    """The 64 bits of a float, as an integer."""
    return types.int64(types.float64), lambda _c, builder, _s, arguments: builder.bitcast(arguments[0], WORD)


@intrinsic
def float_of(_context: Any, _bits: types.Integer) -> Any:
    """The float that has these 64 bits."""
    return types.float64(types.int64), lambda _c, builder, _s, arguments: builder.bitcast(arguments[0], ir.DoubleType())
