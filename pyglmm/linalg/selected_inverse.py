"""The elements of C⁻¹ where the built-in factor has entries, by Takahashi's recursion.

That is all that the gradient of log|C| needs, and it costs about twice as much as the factorisation. With X the
multipliers below a diagonal tile, the inverse Z has -Z X there, and the tile's own inverse plus Xᵀ Z X on the diagonal.
"""

import numpy as np

from pyglmm.compiled import (
    Call,
    Constant,
    Indices,
    Matrix,
    Struct,
    Vector,
    inline,
    kernel,
    plain_loop,
    run,
    scratch,
    view,
)
from pyglmm.linalg.border import subtract_tail_product
from pyglmm.linalg.builtin import Builtin
from pyglmm.linalg.solver import System
from pyglmm.linalg.tail import tail_inversion
from pyglmm.linalg.tiles import Tiles, subtract_product


class _Inverse(Struct):
    k: Constant
    tiles: Tiles
    splits: Indices
    targets: Indices
    factor: Vector
    inverse: Vector  # laid out as the factor is, with whole diagonal tiles
    tail: Matrix  # the last part of `inverse`, as a matrix
    invert_tail: Call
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
        invert_tail=tail_inversion(tiling.tail_of(system.values), tiling.tail_of(out)),
        multipliers=np.zeros(int(np.diff(tiling.tiles.starts).max(initial=0)) * tiling.width**2),
    )
    return Call.of(_invert, inverse)


@kernel
def _invert(s: _Inverse) -> None:
    """Work back from the tail, and so through the factorisation's list of updates from its end."""
    run(s.invert_tail)
    made = len(s.targets)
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
        _subtract_border(s, start, split, stop)
        # Each of those pairs meets in one tile of Z, which is known by now.
        for b in range(start + 1, split):
            for a in range(b, stop):
                plain_loop()
                _subtract_pair(s, _signed(s.targets[at]), start, a, b)
                at += 1
        _finish_diagonal(s, start, stop)


@inline
def _signed(index: np.uint32) -> int:
    """Make an index signed. Indices are stored unsigned, and their differences must not wrap round."""
    # In a kernel int() would leave a uint32 unsigned, so np.int64 converts it. The int() is for the type checker.
    return int(np.int64(index))


@inline
def _subtract_border(s: _Inverse, start: int, split: int, stop: int) -> None:
    """Take the tail's part of Z X from a column's tiles in the rows of the tail."""
    k, size, rows = s.k, len(s.tail), s.tiles.rows[split:stop]
    corner = len(s.inverse) - s.tail.size - len(s.splits) * k * (size + 1)  # where the tail's element (0, 0) would be
    x = view(s.multipliers, (split - start) * k * k, (len(rows) * k * k,))
    for b in range(split, stop):
        top, z = corner + _signed(s.tiles.rows[b]) * k * size, view(s.inverse, b * k * k, (k, k))
        subtract_tail_product(s, x, rows, s.inverse, z, top, size)


@inline
def _subtract_pair(s: _Inverse, meeting: int, start: int, a: int, b: int) -> None:
    """Take from a column's tiles a and b of Z their products with the tile of Z in which their rows meet."""
    k = s.k
    x, z = view(s.multipliers, (b - start) * k * k, (k, k)), view(s.inverse, a * k * k, (k, k))
    for j in range(k):
        subtract_product(s, s.inverse, meeting, x[j], z[j])
    if a > b:
        x, z = view(s.multipliers, (a - start) * k * k, (k, k)), view(s.inverse, b * k * k, (k, k))
        tile = view(s.inverse, meeting * k * k, (k, k))
        for j in range(k):
            for i in range(k):
                value = z[j, i]
                for c in range(k):
                    value -= tile[i, c] * x[j, c]
                z[j, i] = value


@inline
def _finish_diagonal(s: _Inverse, start: int, stop: int) -> None:
    k = s.k
    diagonal = view(s.inverse, start * k * k, (k, k))
    for a in range(start + 1, stop):
        plain_loop()
        x, z = view(s.multipliers, (a - start) * k * k, (k, k)), view(s.inverse, a * k * k, (k, k))
        for j in range(k):
            for i in range(k):
                value = diagonal[j, i]
                for c in range(k):
                    value -= x[i, c] * z[j, c]
                diagonal[j, i] = value


@inline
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
