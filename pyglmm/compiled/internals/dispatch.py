"""A kernel, which is compiled for each kind of argument at its first use."""

import gc
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import update_wrapper
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from pyglmm.compiled.internals.cache import Cache
from pyglmm.compiled.internals.pipeline import pipeline


class Kernel:
    """A compiled function. Most are called only by other kernels, so the entry from Python is compiled apart."""

    def __init__(self, function: Any, fingerprint: Callable[[], str], inline: bool) -> None:
        update_wrapper(self, function)
        self.function, self.inline = function, inline
        self.from_python = _Dispatcher(function, fingerprint, inline, wrapped=True)
        self.from_kernels = _Dispatcher(function, fingerprint, inline, wrapped=False)
        self._numba_type_ = self.from_kernels._numba_type_

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.from_python(*arguments, **named)

    def address(self, argument: numba.types.Type) -> int:
        """Compile the kernel for one argument of this type, and return the address of its machine code."""
        self.from_kernels.compile((argument,))
        compiled = self.from_kernels.overloads[argument,]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def is_cached(self, arguments: tuple[numba.types.Type, ...]) -> bool:
        return any(file.exists() for file in self.from_kernels._cache.files(arguments, self.from_kernels.targetctx))


@dataclass(frozen=True)
class _Load:
    """A call that makes a kernel's machine code known to this process. Each cached caller is pickled with one."""

    module: str
    name: str
    arguments: tuple[numba.types.Type, ...]

    def __call__(self) -> None:
        getattr(importlib.import_module(self.module), self.name).from_kernels.compile(self.arguments)


class _Dispatcher(CPUDispatcher):
    def __init__(self, function: Any, fingerprint: Callable[[], str], inline: bool, wrapped: bool) -> None:
        options = {
            "nopython": True,
            "nogil": True,
            "error_model": "numpy",
            "forceinline": inline,
            "no_cpython_wrapper": not wrapped,
            "no_cfunc_wrapper": True,
            "_nrt": False,  # kernels create no arrays of their own, so they need no reference counts
        }
        super().__init__(function, {}, options, pipeline(lambda: int(fingerprint()[:15], 16)))
        self._cache = Cache(function, lambda: f"{fingerprint()} {inline} {wrapped}")
        importable = function.__qualname__.isidentifier() and function.__module__ != "__main__"
        self._called_by_name = importable and not inline

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """Left to itself, numba compiles a kernel again for each constant that another kernel passes to it."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), named)

    def compile(self, signature: Any) -> Any:
        """The garbage collector is paused, as it would search the compiler's many small objects again and again."""
        with global_compiler_lock:
            collecting = gc.isenabled()
            gc.disable()
            try:
                return super().compile(signature)
            finally:
                if collecting:
                    gc.enable()

    def add_overload(self, compiled: Any) -> None:
        super().add_overload(compiled)
        compiled.library._reload_init.update(compiled.reload_init)  # which a library from the cache has forgotten
        if self._called_by_name:
            compiled.library.load = _Load(self.py_func.__module__, self.py_func.__name__, compiled.signature.args)
