"""A hash of everything that a kernel is compiled from.

numba's own stamp is the age of one file, so it would go on using a kernel after a callee or a constant had changed.
"""

import dis
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from pyglmm.compiled.internals import Intrinsic, Kernel

_CODE_GENERATORS = ("internals/*.py", "structs.py")  # they shape every kernel, without being named in any


@cache
def fingerprint(function: Callable[..., Any]) -> str:
    """Hash a function's bytecode, with the values of the globals that it names, and so on through those it calls."""
    digest = hashlib.sha256(_environment())
    codes = list(_with_nested(function.__code__))
    for code in codes:
        constants = [_describe(value, []) for value in code.co_consts if not isinstance(value, CodeType)]
        digest.update(repr((code.co_code, code.co_names, constants)).encode())
    names = sorted({name for code in codes for name in code.co_names})
    loaded = {step.argval for code in codes for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    used = [(name, function.__globals__[name]) for name in sorted(loaded & function.__globals__.keys())]
    digest.update(repr([(name, _describe(value, names)) for name, value in used]).encode())
    digest.update(_describe(function.__defaults__, []).encode())
    return digest.hexdigest()


@cache
def _environment() -> bytes:
    files = sorted(file for pattern in _CODE_GENERATORS for file in Path(__file__).parent.glob(pattern))
    return b"".join([sys.version.encode(), *(file.read_bytes() for file in files)])


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _describe(value: Any, names: list[str]) -> str:
    """Return text that changes when the value does. Of a module, only the attributes with these names count."""
    if isinstance(value, Kernel):
        return f"{fingerprint(value.function)} {value.inline}"
    if isinstance(value, Intrinsic | FunctionType):
        return fingerprint(value.__wrapped__ if isinstance(value, Intrinsic) else value)
    if isinstance(value, ModuleType):
        used = {name: vars(value)[name] for name in names if name in vars(value)}
        return repr([(name, _describe(item, [])) for name, item in used.items() if not isinstance(item, FunctionType)])
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, value.tobytes()))
    if isinstance(value, tuple | list | frozenset):
        parts = [_describe(item, names) for item in value]
        return repr(sorted(parts) if isinstance(value, frozenset) else parts)
    if callable(value) or type(value).__repr__ is object.__repr__:  # their text has an address, new in each process
        return getattr(value, "__name__", type(value).__name__)
    return repr(value)
