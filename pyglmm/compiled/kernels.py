"""The one decorator through which code is compiled, and the cache that keeps the result."""

import hashlib
import math
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Kernels allocate nothing, so they need no reference counts.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile `function` at its first use, and keep the machine code on disk where there is a place for it."""
    # Sums may be reordered so that they vectorise. Infinities and NaN keep their meaning.
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inline(function: Function) -> Function:
    """A kernel that is merged into its callers, and whose arithmetic is done in the order written."""
    return _compile(function, fastmath={"contract"}, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    compiled._cache = _Cache(function)
    # Left to itself, numba compiles a kernel again for each constant that another kernel passes to it.
    template = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: template(tuple(map(numba.types.unliteral, arguments)), named)
    return cast(Function, compiled)


@contextmanager
def announcing(enabled: bool) -> Iterator[None]:
    """Tell the user, once, if anything has to be compiled inside this block."""
    with event.install_listener("numba:compile", _Announcer(enabled)):
        yield


class _Announcer(event.Listener):
    def __init__(self, pending: bool) -> None:
        self.pending = pending

    def on_start(self, _: event.Event) -> None:
        if self.pending:
            self.pending = False
            print("pyglmm is compiling for this kind of model. Later fits reuse the result.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module's source, and of every module whose kernels or structs it imports.

    numba's own stamp is the age of one file, so it would go on using a caller after its callee had changed.
    """
    from pyglmm.compiled.structs import Struct

    shared = (Dispatcher, numba.core.extending._Intrinsic)
    imported = {
        value.__module__
        for value in vars(sys.modules[module]).values()
        if isinstance(value, shared) or (isinstance(value, type) and issubclass(value, Struct))
    }
    digest = hashlib.sha256(Path(sys.modules[module].__file__ or "").read_bytes())
    for other in sorted((imported | {__name__}) - {module}):
        digest.update(_fingerprint(other).encode())
    return digest.hexdigest()


class _Cache:
    """numba's cache of one kernel, opened at the first compilation: by then its module has been imported whole."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.opened: Any = None

    def __getattr__(self, name: str) -> Any:
        if self.opened is None:
            try:
                self.opened = _StampedCache(self.function)
            except RuntimeError:  # no folder can be written, so every process compiles for itself
                self.opened = caching.NullCache()
        return getattr(self.opened, name)


class _StampedCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, _fingerprint(function.__module__))


class _Files(caching.IndexDataCacheFile):
    """Files named by their content's key. With numba's numbered files and index, two processes that compile one kernel
    for different types at the same time, as jobs on a cluster do, can be handed each other's code."""

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(repr((key, self._source_stamp, self._version)).encode()).hexdigest()
        return self._data_name_pattern.replace("{number:d}", digest[:20])

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs a compilation, not the fit
            self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None


@inline
def finite(x: float) -> bool:
    """Kernels use this and not math.isfinite, which tests x - x: once sums may be reordered, that can become 0."""
    return abs(x) < math.inf
