"""The elements of C⁻¹ where the built-in factor has entries, by Takahashi's recursion.

That is all that the gradient of log|C| needs, and it costs about twice as much as the factorisation. With X the
multipliers below a diagonal tile, the inverse Z has -Z X there, and the tile's own inverse plus Xᵀ Z X on the diagonal.
"""

import numpy as np

from pyglmm.compiled import (
    Call,
    Constant,
    Cube,
    Indices,
    Matrix,
    Struct,
    Vector,
    inline,
    kernel,
    plain_loop,
    scratch,
    view,
)
from pyglmm.linalg.blas import invert_from_upper
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.dense import copy
from pyglmm.linalg.solver import System
from pyglmm.linalg.tiles import Tiles, subtract_product


class _Inverse(Struct):
    k: Constant
    tiles: Tiles
    splits: Indices
    targets: Indices
    factor: Vector
    inverse: Vector  # laid out as the factor is, with whole diagonal tiles
    tail: Matrix  # the last part of `inverse`, as a matrix
    multipliers: Vector  # the transposes of one column's tiles of X


def selected_inverse(method: Builtin, system: System, out: Vector) -> Call:
    """Bind the call that fills `out` once `system` has been factored. The factor is left as it is."""
    tiling = method.tiling
    inverse = _Inverse(
        k=tiling.width,
        tiles=tiling.tiles,
        splits=method.splits,
        targets=method.targets,
        factor=system.values,
        inverse=out,
        tail=tiling.tail_of(out),
        multipliers=np.zeros(int(np.diff(tiling.tiles.starts).max(initial=0)) * tiling.width**2),
    )
    return Call.of(_invert, inverse)


@kernel
def _invert(s: _Inverse) -> None:
    """Work back from the tail, and so through the factorisation's list of updates from its end."""
    _invert_tail(s)
    made, work = len(s.targets), scratch((2, s.k, s.k))
    for column in range(len(s.splits) - 1, -1, -1):
        start, split, stop = (
            _signed(s.tiles.starts[column]),
            _signed(s.splits[column]),
            _signed(s.tiles.starts[column + 1]),
        )
        # The factorisation listed a target for each pair of tiles a ≥ b of this column with b before the split.
        made -= (split - start - 1) * (2 * stop - start - split) // 2
        _find_multipliers(s, start, stop)
        at = made
        # Each pair meets in one tile of Z, which is known by now. Its place is in that list, or else in the tail.
        for b in range(start + 1, stop):
            for a in range(b, stop):
                plain_loop()
                if b < split:
                    _fetch(s, _signed(s.targets[at]) * s.k * s.k, s.k, work)
                    at += 1
                else:
                    _fetch(s, _place_in_tail(s, a, b), len(s.tail), work)
                _subtract(s, work[0], b - start, a)
                if a > b:
                    _subtract(s, work[1], a - start, b)
        _finish_diagonal(s, start, stop)


@inline
def _signed(index: np.uint32) -> int:
    """Make an index signed. Indices are stored unsigned, and their differences must not wrap round."""
    # In a kernel int() would leave a uint32 unsigned, so np.int64 converts it. The int() is for the type checker.
    return int(np.int64(index))


@kernel
def _invert_tail(s: _Inverse) -> None:
    k, tail = s.k, s.tail
    copy(s.factor[len(s.inverse) - tail.size :], view(tail, 0, (tail.size,)))
    invert_from_upper(tail)
    for j in range(len(tail)):
        for i in range(j + 1, min(j - j % k + k, len(tail))):
            tail[i, j] = tail[j, i]


@inline
def _place_in_tail(s: _Inverse, a: int, b: int) -> int:
    """Where Z's tile begins whose row is that of tile a, and whose column is the row of tile b."""
    row, column = _signed(s.tiles.rows[a]) - len(s.splits), _signed(s.tiles.rows[b]) - len(s.splits)
    return len(s.inverse) - s.tail.size + (column * len(s.tail) + row) * s.k


@inline
def _fetch(s: _Inverse, source: int, stride: int, out: Cube) -> None:
    """Copy a tile of Z, and its transpose."""
    tile, transposed = view(out, 0, (s.k, s.k)), view(out, s.k * s.k, (s.k, s.k))
    for j in range(s.k):
        for i in range(s.k):
            tile[j, i] = transposed[i, j] = view(s.inverse, source + j * stride, (s.k,))[i]


@inline
def _subtract(s: _Inverse, tile: Matrix, multiplier: int, target: int) -> None:
    """Take the product of a tile and one of X from a tile of Z."""
    k = s.k
    x, z = view(s.multipliers, multiplier * k * k, (k, k)), view(s.inverse, target * k * k, (k, k))
    for j in range(k):
        subtract_product(s, view(tile, 0, (k * k,)), 0, x[j], z[j])


@inline
def _finish_diagonal(s: _Inverse, start: int, stop: int) -> None:
    k = s.k
    diagonal = view(s.inverse, start * k * k, (k, k))
    for a in range(start + 1, stop):
        plain_loop()
        x, z = view(s.multipliers, (a - start) * k * k, (k, k)), view(s.inverse, a * k * k, (k, k))
        for j in range(k):
            for i in range(k):
                for c in range(k):
                    diagonal[j, i] -= x[i, c] * z[j, c]


@kernel
def _find_multipliers(s: _Inverse, start: int, stop: int) -> None:
    """Find a column's multipliers X, and start that column of Z as its diagonal tile's inverse above zeros.

    The factor holds L and D in the diagonal tile, and B below it. Then X = B D⁻¹ L⁻¹, and the tile's inverse is
    L⁻ᵀ D⁻¹ L⁻¹.
    """
    k, reciprocals = s.k, scratch((s.k,))
    diagonal = view(s.factor, start * k * k, (k, k))
    for j in range(k):
        reciprocals[j] = 1 / diagonal[j, j]
    for t in range(start, stop):
        plain_loop()
        x, z = view(s.multipliers, (t - start) * k * k, (k, k)), view(s.inverse, t * k * k, (k, k))
        for j in range(k):
            for i in range(k):
                x[j, i] = view(s.factor, t * k * k, (k, k))[j, i] if t > start else 1.0 * (i == j)
        for j in range(k if t == start else 0):
            for later in range(j + 1, k):
                for i in range(k):
                    x[later, i] -= diagonal[j, later] * x[j, i]
        for j in range(k - 1, -1, -1):
            for i in range(k):
                x[j, i] *= reciprocals[j]
                for later in range(j + 1, k):
                    x[j, i] -= diagonal[j, later] * x[later, i]
                z[j, i] = x[j, i] if t == start else 0.0
