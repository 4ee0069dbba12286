"""The elements of C⁻¹ where the built-in factor has entries, by Takahashi's recursion.

That is all that the gradient of log|C| needs, and it costs about twice as much as the factorisation. With X the
multipliers below a diagonal tile, the inverse Z has -Z X there, and the tile's own inverse plus Xᵀ Z X on the diagonal.
"""

import numpy as np

from pyglmm.compiled import Call, Constant, Indices, Matrix, Struct, Vector, kernel, plain_loop, scratch, view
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
    tail: Matrix  # its last part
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
        tail=out[tiling.size - tiling.tail**2 :].reshape(tiling.tail, tiling.tail),
        multipliers=np.zeros(int(np.diff(tiling.tiles.starts).max(initial=0)) * tiling.width**2),
    )
    return Call.of(_invert, inverse)


@kernel
def _invert(s: _Inverse) -> None:
    k, z, starts, rows, tail = s.k, s.inverse, s.tiles.starts, s.tiles.rows, s.tail
    head, made = len(s.splits), len(s.targets)
    copy(s.factor[len(z) - tail.size :], view(tail, 0, (tail.size,)))
    invert_from_upper(tail)
    for j in range(len(tail)):
        for i in range(j + 1, min(j - j % k + k, len(tail))):
            tail[i, j] = tail[j, i]
    own, other = scratch((k, k)), scratch((k, k))
    for column in range(head - 1, -1, -1):
        start, split, stop = (
            int(np.int64(starts[column])),
            int(np.int64(s.splits[column])),
            int(np.int64(starts[column + 1])),
        )
        made -= (split - start - 1) * (2 * stop - start - split) // 2
        _find_multipliers(s, start, stop)
        at = made
        for b in range(start + 1, stop):
            x_b, z_b = view(s.multipliers, (b - start) * k * k, (k, k)), view(z, b * k * k, (k, k))
            for a in range(b, stop):
                plain_loop()
                if b < split:
                    source, step = np.int64(s.targets[at]) * k * k, k
                    at += 1
                else:
                    source, step = len(z) - tail.size + ((rows[b] - head) * len(tail) + rows[a] - head) * k, len(tail)
                for j in range(k):
                    for i in range(k):
                        own[j, i] = other[i, j] = view(z, source + j * step, (k,))[i]
                x_a, z_a = view(s.multipliers, (a - start) * k * k, (k, k)), view(z, a * k * k, (k, k))
                for j in range(k):
                    subtract_product(s, view(own, 0, (k * k,)), 0, x_b[j], z_a[j])
                if a > b:
                    for j in range(k):
                        subtract_product(s, view(other, 0, (k * k,)), 0, x_a[j], z_b[j])
        diagonal = view(z, start * k * k, (k, k))
        for a in range(start + 1, stop):
            plain_loop()
            x_a, z_a = view(s.multipliers, (a - start) * k * k, (k, k)), view(z, a * k * k, (k, k))
            for j in range(k):
                for i in range(k):
                    for c in range(k):
                        diagonal[j, i] -= x_a[i, c] * z_a[j, c]


@kernel
def _find_multipliers(s: _Inverse, start: int, stop: int) -> None:
    """The factor holds L and D in the diagonal tile, and B below it. Then X = B D⁻¹ L⁻¹, and the tile's inverse is
    L⁻ᵀ D⁻¹ L⁻¹. The column of Z starts as that inverse above zeros."""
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
