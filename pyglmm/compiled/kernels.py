"""The decorators through which all code is compiled."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, cast

from pyglmm.compiled.fingerprint import fingerprint
from pyglmm.compiled.internals import compile_lazily, event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` at its first use, and keep the machine code on disk where there is a place for it."""
    return cast(Function, compile_lazily(function, partial(fingerprint, function), inline=False))


def inline(function: Function) -> Function:
    """Make a kernel that is always merged into its callers, so that their loops can be vectorised."""
    return cast(Function, compile_lazily(function, partial(fingerprint, function), inline=True))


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


@inline
def finite(x: float) -> bool:
    return abs(x) < math.inf
