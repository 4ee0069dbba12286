"""Machine code on disk, in files that are named by everything that they were compiled from.

numba's own cache has an index and numbered files. With those, two processes that compile one kernel for different types
at the same time, as jobs on a cluster do, can be handed each other's code. It also reads no folder that it cannot write
to, such as that of a container image.
"""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import AppDirs


def folders(function: Any) -> list[Path]:
    """List the folders in which a kernel's code is looked for. New code goes into the first that will take it."""
    source = function.__code__.co_filename
    if not Path(source).is_file():  # as for a function that was typed in
        return []
    subfolder = caching._CacheLocator.get_suitable_cache_subpath(source)
    if chosen := vars(numba.config)["CACHE_DIR"]:
        return [Path(chosen, subfolder)]
    user_cache = AppDirs("numba", appauthor=False).user_cache_dir
    return [Path(source).with_name("__pycache__"), Path(user_cache, subfolder)]


class Cache(caching.NullCache):
    """The cache of one kernel. `fingerprint` is called only once the kernel's module has been imported."""

    def __init__(self, function: Any, fingerprint: Callable[[], str]) -> None:
        self.function, self.fingerprint = function, fingerprint

    def files(self, signature: Any, context: Any) -> list[Path]:
        config = vars(numba.config)
        machine = context.codegen().magic_tuple(), numba.__version__, bool(config["BOUNDSCHECK"]), config["OPT"]
        key = hashlib.sha256(repr((signature, self.fingerprint(), machine)).encode()).hexdigest()[:24]
        name = f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}.{key}.nbc"
        return [folder / name for folder in folders(self.function)]

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for file in self.files(signature, context):
            try:
                content = pickle.loads(file.read_bytes())
            except (OSError, EOFError, pickle.UnpicklingError):
                continue
            return compiler.CompileResult._rebuild(context, *content)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write the file whole or not at all. A full disk costs a compilation, and not the fit."""
        if compiled.library.has_dynamic_globals or self.function.__closure__:
            return
        content = serialize.dumps(compiled._reduce())
        for file in self.files(signature, compiled.target_context):
            partial = file.with_suffix(f".{uuid.uuid4().hex}.tmp")
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(content)
                partial.replace(file)
                return
            except OSError:
                with suppress(OSError):
                    partial.unlink()
