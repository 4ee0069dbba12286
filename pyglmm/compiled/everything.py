"""`pyglmm compile`: every kernel, compiled ahead of use for the types that it is annotated with."""

import dis
import importlib
import multiprocessing
import pkgutil
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from types import CodeType, ModuleType
from typing import Any

from pyglmm.compiled.ahead import compile_as_annotated, signatures
from pyglmm.compiled.internals import Kernel
from pyglmm.errors import PyglmmError
from pyglmm.limits import cores
from pyglmm.progress import stage

_MOST_WORKERS = 4  # more would spend their time compiling the same callees


def compile_everything() -> int:
    """Compile every kernel, and return their number, with their callees left uncounted."""
    names = [(kernel.__module__, kernel.function.__name__) for kernel in entry_points()]
    workers = ProcessPoolExecutor(min(cores(), _MOST_WORKERS), multiprocessing.get_context("spawn"))
    try:
        with stage("Compiling", len(names)) as progress:
            for _ in workers.map(_compile, names):
                progress.update()
    finally:
        workers.shutdown(cancel_futures=True)
    return len(names)


def entry_points() -> list[Kernel]:
    """Find the kernels that ordinary Python code names. The rest are compiled along with these."""
    found = pkgutil.walk_packages(importlib.import_module("pyglmm").__path__, "pyglmm.")
    modules = [
        importlib.import_module(module_info.name) for module_info in found if not module_info.name.endswith("__main__")
    ]
    named = (value for module in modules for value in _named_outside_kernels(module))
    return [
        value for value in dict.fromkeys(value for value in named if isinstance(value, Kernel)) if signatures(value)
    ]


def _named_outside_kernels(module: Any) -> Iterator[Any]:
    """The values of the globals that a module's code names, and of the attributes that it takes from other modules."""
    known, waiting = vars(module), [module.__loader__.get_code(module.__name__)]
    while waiting:
        code, value = waiting.pop(), None
        for step in dis.get_instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield (value := known.get(step.argval))
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
                yield (value := vars(value).get(step.argval))
        nested = (inner for inner in code.co_consts if isinstance(inner, CodeType))
        waiting += [inner for inner in nested if not isinstance(known.get(inner.co_qualname), Kernel)]


def _compile(name: tuple[str, str]) -> None:
    kernel = getattr(importlib.import_module(name[0]), name[1])
    for from_python in (False, True):
        compile_as_annotated([kernel], from_python)
    if not kernel.is_cached(signatures(kernel)[0]):
        raise PyglmmError("No folder for compiled code can be written. Set NUMBA_CACHE_DIR to one that can.")
