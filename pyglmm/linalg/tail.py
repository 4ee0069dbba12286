"""The dense last part of the built-in factor, which is factored and inverted by whichever way suits its size.

Going through a call, only the way that a model uses is compiled, and that once for every width of tile.
"""

import math

from pyglmm.compiled import Call, Matrix, Struct, kernel, view
from pyglmm.linalg.bands import LARGEST, Bands, factor_in_bands, invert_in_bands
from pyglmm.linalg.blas import factor_upper, invert_from_upper
from pyglmm.linalg.dense import copy, mirror
from pyglmm.linalg.panels import factor_in_panels

_FACTOR_IN_BANDS, _INVERT_IN_BANDS = range(250, LARGEST), range(80, LARGEST)


class _Tail(Struct):
    source: Matrix
    target: Matrix


def tail_factoring(tail: Matrix) -> Call:
    """Bind the call that factors the tail in place, as L Lᵀ. A failure leaves NaN on the diagonal."""
    if len(tail) in _FACTOR_IN_BANDS:
        return Call.of(factor_in_bands, Bands.of(tail, tail))
    return Call.of(
        _factor_small if len(tail) < _FACTOR_IN_BANDS.start else _factor_large, _Tail(source=tail, target=tail)
    )


def tail_inversion(factor: Matrix, inverse: Matrix) -> Call:
    """Bind the call that sets the tail's inverse, from its factor."""
    if len(factor) in _INVERT_IN_BANDS:
        return Call.of(invert_in_bands, Bands.of(factor, inverse, inverts=True))
    return Call.of(_invert, _Tail(source=factor, target=inverse))


@kernel
def _factor_small(tail: _Tail) -> None:
    factor_in_panels(tail.target)


@kernel
def _factor_large(tail: _Tail) -> None:
    if not factor_upper(tail.target):
        tail.target[0, 0] = math.nan


@kernel
def _invert(tail: _Tail) -> None:
    copy(view(tail.source, 0, (tail.source.size,)), view(tail.target, 0, (tail.target.size,)))
    invert_from_upper(tail.target)
    mirror(tail.target)
