"""The one package that imports numba's private interfaces. A new version of numba is checked here first."""

# ruff: noqa: E402
from pyglmm.compiled.internals.interfaces import check_numba

check_numba()  # before the imports below, which would fail less clearly

from numba.core import cgutils, event
from numba.core.extending import _Intrinsic as Intrinsic
from numba.core.typing.templates import AttributeTemplate, infer_getattr

from pyglmm.compiled.internals.arrays import WORD, array_at
from pyglmm.compiled.internals.dispatch import Kernel
from pyglmm.compiled.internals.generation import call_address, heap_floats, multiply_add, raise_if

__all__ = [
    "WORD",
    "AttributeTemplate",
    "Intrinsic",
    "Kernel",
    "array_at",
    "call_address",
    "cgutils",
    "event",
    "heap_floats",
    "infer_getattr",
    "multiply_add",
    "raise_if",
]
