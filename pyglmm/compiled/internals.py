"""The one module that imports numba's private interfaces. A new version of numba is checked here first.

It changes two things in the code that numba generates, and one in its cache.

* Arithmetic is done exactly as it is written. A kernel is compiled once on its own and again inside each caller, and
  which copy runs depends on what the process has loaded from the cache. If the compiler were free to reorder sums or
  to fuse products, those copies would round differently, and a seed would not fix the draws. So it is given no such
  freedom. Products are fused here, before any optimisation, and long sums have a fixed order (see `intrinsics`).
* Memory that `scratch` took from the heap is freed when the kernel returns.
* A cached kernel is found by a key that covers everything that it was compiled from.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba.core import caching, cgutils, compiler, event, lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic as Intrinsic
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.np.arrayobj import populate_array

__all__ = ["AttributeTemplate", "Dispatcher", "Intrinsic", "cgutils", "event", "infer_getattr"]

WORD = ir.IntType(64)
_ADDRESS = ir.DoubleType().as_pointer()


def compile_lazily(function: Callable[..., Any], fingerprint: Callable[[], str], inline: bool) -> Dispatcher:
    """Return a kernel that is compiled at its first use, and cached under `fingerprint()`."""
    compiled = numba.njit(
        nogil=True,
        error_model="numpy",
        forceinline=inline,
        pipeline_class=_Compiler,
        no_cfunc_wrapper=True,
        _nrt=False,  # kernels create no arrays of their own, so they need no reference counts
    )(function)
    compiled._cache = _LazyCache(function, fingerprint)
    # Left to itself, numba compiles a kernel again for each constant that another kernel passes to it.
    template = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: template(tuple(map(numba.types.unliteral, arguments)), named)
    return compiled


def address_of(kernel: Dispatcher, argument: numba.types.Type) -> int:
    """Compile a kernel for one argument of this type, and return the address of its machine code."""
    kernel.compile((argument,))
    compiled = kernel.overloads[argument,]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def call_address(context: Any, builder: Any, address: Any, kind: numba.types.Type, argument: Any) -> None:
    """Generate a call of the kernel at `address`. If that kernel raises an exception, so does the caller."""
    prototype = context.call_conv.get_function_type(numba.types.none, [kind])
    function = builder.inttoptr(address, prototype.as_pointer())
    status, _ = context.call_conv.call_function(builder, function, numba.types.none, [kind], [argument])
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)


def raise_if(context: Any, builder: Any, condition: Any, error: type[BaseException], *arguments: str) -> None:
    """Generate code that raises an exception if the condition holds."""
    with cgutils.if_unlikely(builder, condition):
        context.call_conv.return_user_exc(builder, error, arguments)


def array_at(context: Any, builder: Any, kind: numba.types.Array, data: Any, shape: list[Any]) -> Any:
    """Generate a C-contiguous array over memory that someone else owns."""
    size = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [size]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Generate a b + c for floats or vectors of floats, with one rounding if the processor can do that."""
    if not _has_fused_multiply_add():
        return builder.fadd(builder.fmul(a, b), c)
    name = f"llvm.fma.v{a.type.count}f64" if isinstance(a.type, ir.VectorType) else "llvm.fma.f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


@cache
def _has_fused_multiply_add() -> bool:
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+fma" in features.split(",") or triple.startswith(("arm64", "aarch64"))


def heap_floats(context: Any, builder: Any, count: Any) -> Any:
    """Generate a request for floats from the heap. They are freed at the kernel's end, or when this code runs again."""
    slot = cgutils.alloca_once(builder, _ADDRESS)
    with builder.goto_entry_block():
        builder.store(_ADDRESS(None), slot)
    vars(builder.function).setdefault("heap_slots", []).append(slot)
    _free(builder, slot)
    malloc = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_ADDRESS, [WORD]), "malloc")
    data = builder.call(malloc, [builder.mul(count, WORD(8))])
    builder.store(data, slot)
    raise_if(context, builder, cgutils.is_null(builder, data), MemoryError, "no memory is left for a kernel's scratch")
    return data


def _free(builder: Any, slot: Any) -> None:
    free = cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), [_ADDRESS]), "free")
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, data := builder.load(slot))):
        builder.call(free, [data])


class _Lower(lowering.Lower):
    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Fuse a sum or difference with a product that is one of its operands."""
        result, builder = super().lower_binop(resty, expr, op), self.builder
        if getattr(result, "opname", None) not in ("fadd", "fsub") or result.type != ir.DoubleType():
            return result
        left, right = result.operands
        signed = builder.fneg if result.opname == "fsub" else lambda value: value
        if getattr(right, "opname", None) == "fmul":
            return multiply_add(builder, signed(right.operands[0]), right.operands[1], left)
        if getattr(left, "opname", None) == "fmul":
            return multiply_add(builder, left.operands[0], left.operands[1], signed(right))
        return result

    def lower_normal_function(self, fndesc: Any) -> None:
        """Free the kernel's heap memory on every way out of it."""
        super().lower_normal_function(fndesc)
        slots = vars(self.function).get("heap_slots", [])
        for block in list(self.function.blocks):
            if slots and isinstance(way_out := block.terminator, ir.Ret):
                builder = ir.IRBuilder(block)
                builder.remove(way_out)
                for slot in slots:
                    _free(builder, slot)
                builder.ret(way_out.return_value)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.BaseNativeLowering):
    _name = "pyglmm_lowering"
    lowering_class = _Lower


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        place = [step for step, _ in pipeline.passes].index(typed_passes.NativeLowering)
        pipeline.passes[place] = _Lowering, "lower with exact arithmetic"
        pipeline.finalize()
        return [pipeline]


class _LazyCache:
    """The cache of one kernel. It is opened at the first compilation, when the kernel's module has been imported."""

    def __init__(self, function: Callable[..., Any], fingerprint: Callable[[], str]) -> None:
        self.function, self.fingerprint = function, fingerprint
        self.opened: Any = None

    def __getattr__(self, name: str) -> Any:
        if self.opened is None:
            try:
                opened = caching.FunctionCache(self.function)
            except RuntimeError:  # no folder can be written, so every process compiles for itself
                opened = caching.NullCache()
            else:
                stem = f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}"
                opened._cache_file = _Files(opened._cache_path, stem, self.fingerprint())
            self.opened = opened
        return getattr(self.opened, name)


class _Files(caching.IndexDataCacheFile):
    """Files that are named by their content's key.

    With numba's numbered files and index, two processes that compile one kernel for different types at the same time,
    as jobs on a cluster do, can be handed each other's code.
    """

    def _name(self, key: Any) -> str:
        identity = key, self._source_stamp, self._version, bool(numba.config.BOUNDSCHECK), repr(numba.config.OPT)
        return self._data_name_pattern.replace("{number:d}", hashlib.sha256(repr(identity).encode()).hexdigest()[:20])

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs a compilation, not the fit
            self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
