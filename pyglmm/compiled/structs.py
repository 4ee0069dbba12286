"""Records of arrays and numbers that Python builds and kernels read, passed as one pointer.

A named tuple is copied field by field into every call, and numba's own structref needs a compiled constructor for each
class. Both are paid for in compile time. A `Struct` is a row of 64-bit words that Python fills in, with the addresses
of arrays that the Python object keeps alive.
"""

import ctypes
import threading
import typing
import zlib
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numpy.typing import NDArray

from pyglmm.compiled.internals import (
    WORD,
    AttributeTemplate,
    array_at,
    call_address,
    cgutils,
    infer_getattr,
    raise_if,
)
from pyglmm.compiled.kernels import kernel

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Cube = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
Bytes = Annotated[NDArray[np.uint8], types.uint8[:, ::1]]
Bits = Annotated[NDArray[np.uint64], types.uint64[:, ::1]]
Words = Annotated[NDArray[np.uint64], types.uint64[::1]]
# Unsigned, so that indexing with them skips the test for a negative index.
Indices = Annotated[NDArray[np.uint32], types.uint32[::1]]
# An integer that is compiled in: each value gets its own machine code, with the loops over it unrolled.
Constant = Annotated[int, types.literal(0)]

_USUAL_CONSTANTS = (1, 2, 3, 4)
_SCALARS = {int: types.int64, float: types.float64}


class _StructType(types.Type):
    """What numba knows of a `Struct` class: each field's type, and the word at which it starts."""

    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields: dict[str, tuple[types.Type, int]] = {}
        self.words = 0
        for field, kind in fields.items():
            self.fields[field] = kind, self.words
            self.words += 1 + getattr(kind, "ndim", 0)
        # Types are told apart by name, in memory and in the cache, so the name must change with the layout.
        super().__init__(f"{name}#{zlib.crc32(repr(self.fields).encode()):x}")

    def with_constants(self, values: dict[str, int]) -> "_StructType":
        fields = {name: kind for name, (kind, _) in self.fields.items()}
        return _StructType(self.name, fields | {name: types.literal(int(value)) for name, value in values.items()})


def usual_types(hint: Any) -> list[types.Type]:
    """List the types of a kernel's argument with this annotation: one, or one for each usual `Constant`, or none."""
    if isinstance(hint, type) and issubclass(hint, Struct) and hint._constants:
        return [hint._numba_type_.with_constants(dict.fromkeys(hint._constants, k)) for k in _USUAL_CONSTANTS]
    known = hint in (int, float) or typing.get_origin(hint) is Annotated or hasattr(hint, "_numba_type_")
    return [_field_type(hint)] if known else []


def _field_type(hint: Any) -> types.Type:
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    if typing.get_origin(hint) is list:
        return types.Array(_field_type(typing.get_args(hint)[0]), 1, "C")
    return _SCALARS.get(hint) or hint._numba_type_


@dataclass_transform(kw_only_default=True, eq_default=False)
class Struct:
    """The base of the records that kernels take. Subclass it like a dataclass.

    A field is an `int`, a `float`, an array (`Vector`, `Matrix`, ...), another struct or a list of structs. Arrays are
    shared with the caller, not copied. Kernels may assign to numbers and write into arrays, and Python sees the change.
    """

    _numba_type_: ClassVar[_StructType]
    _constants: ClassVar[list[str]]
    _defaults: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        hints = {name: hint for name, hint in cls.__annotations__.items() if not name.startswith("_")}
        fields = {name: _field_type(hint) for name, hint in hints.items()}
        cls._numba_type_ = _StructType(f"{cls.__module__}.{cls.__qualname__}", fields)
        cls._constants = [name for name, kind in fields.items() if isinstance(kind, types.Literal)]
        cls._defaults = {name: vars(cls)[name] for name in fields if name in vars(cls)}
        for name, (kind, word) in cls._numba_type_.fields.items():
            if isinstance(kind, types.Number):
                setattr(cls, name, _number(types.unliteral(kind).name, word))

    def __init__(self, **values: Any) -> None:
        values = self._defaults | values
        if values.keys() != self._numba_type_.fields.keys():
            raise TypeError(f"{type(self).__name__}: wrong fields {values.keys() ^ self._numba_type_.fields.keys()}")
        words = np.zeros(self._numba_type_.words, np.int64)
        vars(self).update(_words=words, _address=words.ctypes.data)
        if self._constants:
            vars(self)["_numba_type_"] = self._numba_type_.with_constants({k: values[k] for k in self._constants})
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        kind, word = self._numba_type_.fields[name]
        words = vars(self)["_words"]
        if isinstance(kind, types.Array):
            if isinstance(kind.dtype, _StructType):
                array = np.array([_address(item, kind.dtype) for item in value], np.int64)
                vars(self)[f"_{name}_addresses"] = array
            else:
                array = value
                if array.dtype != kind.dtype.name or array.ndim != kind.ndim or not array.flags.c_contiguous:
                    raise TypeError(f"{type(self).__name__}.{name} must be {kind}")
            words[word : word + 1 + kind.ndim] = array.ctypes.data, *array.shape
        elif isinstance(kind, _StructType):
            words[word] = _address(value, kind)
        super().__setattr__(name, value)


def _address(struct: Struct, kind: _StructType) -> int:
    if struct._numba_type_ != kind:
        raise TypeError(f"expected {kind}, not {type(struct).__name__}")
    return vars(struct)["_address"]


def _number(dtype: str, word: int) -> property:
    def read(self: Any) -> Any:
        return self._words.view(dtype)[word].item()

    def write(self: Any, value: Any) -> None:
        self._words.view(dtype)[word] = value

    return property(read, write)


class Call(Struct):
    """A function with its one argument, which a kernel can `run` without knowing the type of either.

    Update steps, families and solvers are joined this way, so each is compiled once, and only if a model uses it.
    """

    function: int
    argument: int

    @classmethod
    def of(cls, function: Any, argument: Struct) -> "Call":
        """Bind a kernel that takes `argument` and returns nothing."""
        kind = argument._numba_type_
        call = cls(function=function.address(kind), argument=_address(argument, kind))
        vars(call)["_keeps"] = argument
        return call

    @classmethod
    def of_python(cls, function: Callable[[], None]) -> "Call":
        """Bind a Python function. The kernel takes the GIL while it runs, and passes on its exceptions."""

        def entry() -> int:
            try:
                function()
            except BaseException as error:  # ctypes would print it and carry on
                _pending.error = error
                return 1
            return 0

        pointer = ctypes.CFUNCTYPE(ctypes.c_int64)(entry)
        callback = _Callback(function=ctypes.cast(pointer, ctypes.c_void_p).value or 0)
        vars(callback)["_keeps"] = pointer
        return cls.of(_call_python, callback)

    def __call__(self) -> None:
        _run(self)


@intrinsic
def run(_context: Any, call: _StructType) -> Any:
    """Inside a kernel, make a `Call`. An exception in it stops the kernel, and reaches Python."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        function, argument = (builder.load(_word(builder, arguments[0], word, WORD)) for word in (0, 1))
        call_address(context, builder, function, call, builder.inttoptr(argument, _POINTER))
        return context.get_dummy_value()

    return types.none(call), generate


class _Callback(Struct):
    function: int


_pending = threading.local()


class _Pending(Exception):
    """A stand-in that raises a callback's exception when it is made, since kernels can raise only fixed classes."""

    def __init__(self) -> None:
        raise vars(_pending).pop("error")


@intrinsic
def _call_back(_context: Any, address: types.Integer) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        failed = builder.call(builder.inttoptr(arguments[0], ir.FunctionType(WORD, []).as_pointer()), [])
        raise_if(context, builder, cgutils.is_true(builder, failed), _Pending)
        return context.get_dummy_value()

    return types.none(address), generate


@kernel
def _call_python(callback: _Callback) -> None:
    _call_back(callback.function)


@kernel
def _run(call: Call) -> None:
    run(call)


# The rest teaches numba to treat a struct as a pointer to its words.

_POINTER = WORD.as_pointer()


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _StructType) -> None:
        super().__init__(manager, kind, _POINTER)


@unbox(_StructType)
def _unbox(_kind: _StructType, struct: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(struct, "_address")
    pointer = c.builder.inttoptr(c.pyapi.long_as_longlong(address), _POINTER)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> types.Type | None:
        return types.unliteral(struct.fields[name][0]) if name in struct.fields else None


def _word(builder: Any, struct: Any, word: int, content: ir.Type) -> Any:
    return builder.bitcast(cgutils.gep_inbounds(builder, struct, word), content.as_pointer())


@lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct_type: _StructType, struct: Any, name: str) -> Any:
    kind, word = struct_type.fields[name]
    if isinstance(kind, types.Literal):
        return WORD(kind.literal_value)
    if isinstance(kind, types.Number):
        return builder.load(_word(builder, struct, word, context.get_value_type(kind)))

    def constant(offset: int, content: ir.Type) -> Any:
        # Kernels cannot rebind these fields. Saying so lets the compiler lift the loads out of loops.
        value = builder.load(_word(builder, struct, word + offset, content))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, _StructType):
        return constant(0, _POINTER)
    data = constant(0, context.get_data_type(kind.dtype).as_pointer())
    return array_at(context, builder, kind, data, [constant(1 + axis, WORD) for axis in range(kind.ndim)])


@lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, word = signature.args[0].fields[name]
    if not isinstance(kind, types.Number):
        raise TypeError(f"a kernel cannot rebind the field {name}")
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(value, _word(builder, arguments[0], word, value.type))
