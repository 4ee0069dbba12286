"""Compiling on a second core.

numba compiles under one lock, so threads cannot help. Another process can: while this one compiles what a fit needs
first, that one puts into the cache what it will need later. Nothing depends on it, so it may fail or be stopped at any
time. It compiles the same code, so the draws do not depend on which process got there first.
"""

import subprocess
import sys
import typing
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any, cast

from pyglmm.compiled.internals import Kernel, event
from pyglmm.compiled.structs import usual_types
from pyglmm.limits import cores


def signatures(kernel: Kernel) -> list[tuple[Any, ...]]:
    """The types of a kernel's arguments, from their annotations. There are none if those do not settle them."""
    hints = typing.get_type_hints(kernel.function, include_extras=True)
    return list(product(*(usual_types(hint) for name, hint in hints.items() if name != "return")))


def compile_as_annotated(kernels: Iterable[Callable[..., Any]], from_python: bool = False) -> None:
    """Compile kernels without running them."""
    for kernel in cast(Iterable[Kernel], kernels):
        for arguments in signatures(kernel):
            (kernel.from_python if from_python else kernel.from_kernels).compile(arguments)


@contextmanager
def assisted_by(work: Callable[[], None]) -> Iterator[None]:
    """If this block is the first of its process to compile anything, call `work` in another process meanwhile."""
    assistant = _Assistant(work)
    try:
        with event.install_listener("numba:compile", assistant):
            yield
    finally:
        if assistant.process:
            assistant.process.kill()
            assistant.process.wait()


class _Assistant(event.Listener):
    called = False  # in this process

    def __init__(self, work: Callable[[], None]) -> None:
        self.work = work
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: event.Event) -> None:
        if _Assistant.called:
            return
        _Assistant.called = True
        if cores() > 1 and "python" in Path(sys.executable or "").name.lower():  # and not a program that embeds it
            module, name, silent = self.work.__module__, self.work.__name__, subprocess.DEVNULL
            code = f"import sys; sys.path[:] = sys.argv[1:]; from {module} import {name}; {name}()"
            with suppress(OSError):
                command = [sys.executable, "-c", code, *map(str, sys.path)]
                self.process = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent)

    def on_end(self, _: event.Event) -> None:
        pass
