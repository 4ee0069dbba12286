"""Contiguous arrays in generated code.

numba's general code for these operations is several times as long, and they make up a third of a kernel. The optimiser
reduces both to the same instructions, but takes its time over it.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

WORD = ir.IntType(64)


def array_at(context: Any, builder: Any, kind: types.Array, data: Any, shape: list[Any]) -> Any:
    """Generate a C-contiguous array over memory that someone else owns."""
    field = context.data_model_manager[kind].get_field_position
    size = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    array = builder.insert_value(context.get_value_type(kind)(None), data, field("data"))
    array, count = builder.insert_value(array, size, field("itemsize")), None
    for axis, extent in reversed(list(enumerate(shape))):
        stride = size if count is None else builder.mul(count, size)
        array = builder.insert_value(array, extent, [field("shape"), axis])
        array = builder.insert_value(array, stride, [field("strides"), axis])
        count = extent if count is None else builder.mul(count, extent, flags=["nsw"])
    return builder.insert_value(array, count, field("nitems"))


def is_plain(context: Any, kind: types.Type, index: types.Type) -> bool:
    """Whether this is a contiguous array of numbers or structs, indexed by whole numbers with no check of bounds."""
    contiguous = isinstance(kind, types.Array) and kind.layout == "C" and kind.dtype != types.boolean
    whole = all(isinstance(axis, types.Integer) for axis in _axis_types(index))
    return contiguous and not context.enable_boundscheck and whole


def locate(context: Any, builder: Any, kind: types.Array, array: Any, index_kind: Any, index: Any) -> tuple[Any, list]:
    """Generate the address that a plain index leads to, and the shape of what is there. Negative indices count back."""
    field = context.data_model_manager[kind].get_field_position
    shape = [builder.extract_value(array, [field("shape"), axis]) for axis in range(kind.ndim)]
    indices = cgutils.unpack_tuple(builder, index) if isinstance(index_kind, types.BaseTuple) else [index]
    offset = None
    for given, axis_type, extent in zip(indices, _axis_types(index_kind), shape, strict=False):
        place = context.cast(builder, given, axis_type, types.int64)
        if axis_type.signed:
            place = builder.select(builder.icmp_signed("<", place, WORD(0)), builder.add(place, extent), place)
        offset = place if offset is None else builder.add(builder.mul(offset, extent), place)
    for extent in shape[len(indices) :]:
        offset = builder.mul(offset, extent)
    return builder.gep(builder.extract_value(array, field("data")), [offset]), shape[len(indices) :]


def _axis_types(index: types.Type) -> list[Any]:
    return list(index) if isinstance(index, types.BaseTuple) else [index]
