"""Operations that kernels need and numba lacks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

WORD = ir.IntType(64)


def array_at(context: Any, builder: Any, kind: types.Array, data: Any, shape: list[Any]) -> Any:
    """Code for a C-contiguous array over memory that someone else owns."""
    size = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [size]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic
def scratch(_context: Any, shape: types.BaseTuple) -> Any:
    """Inside a kernel, a small uninitialised array of floats on the stack.

    It lives until the kernel returns, so take it outside any loop, and never return it.
    """
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        extents = _extents(context, builder, shape, arguments[0])
        count = WORD(1)
        for extent in extents:
            count = builder.mul(count, extent)
        return array_at(context, builder, kind, builder.alloca(ir.DoubleType(), count), extents)

    return kind(shape), generate


@intrinsic
def view(_context: Any, vector: types.Array, start: types.Integer, shape: types.BaseTuple) -> Any:
    """Inside a kernel, the elements of a vector from `start` on, as an array of this shape."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = builder.gep(context.make_array(vector)(context, builder, arguments[0]).data, [arguments[1]])
        return array_at(context, builder, kind, data, _extents(context, builder, shape, arguments[2]))

    return kind(vector, types.int64, shape), generate


def _extents(context: Any, builder: Any, kinds: types.BaseTuple, shape: Any) -> list[Any]:
    given = zip(cgutils.unpack_tuple(builder, shape), kinds, strict=True)
    return [context.cast(builder, extent, kind, types.int64) for extent, kind in given]


@intrinsic
def plain_loop(_context: Any) -> Any:
    """Inside a loop that makes only a few turns: do not unroll or vectorise it, which would cost more than it saves."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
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


@intrinsic
def call_fortran(_context: Any, address: types.Integer, arrays: types.BaseTuple) -> Any:
    """Call the BLAS or LAPACK routine at `address`, passing the first element of each array by reference."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        given = zip(arrays, cgutils.unpack_tuple(builder, arguments[1]), strict=True)
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in given]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(address, arrays), generate
