"""Kernels for many small matrices at once. The last axis runs over them, so that the inner loops vectorise."""

import math

from pyglmm.compiled import Cube, Matrix, kernel
from pyglmm.linalg.dense import total_log


@kernel
def add_shared(each: Cube, shared: Matrix, out: Cube) -> None:
    """Set `out` to `shared` plus each matrix of `each`. Smaller matrices go to the leading corner."""
    for i in range(len(out)):
        for j in range(len(out)):
            value = shared[i, j]
            if max(i, j) < len(each):
                for b in range(out.shape[2]):
                    out[i, j, b] = value + each[i, j, b]
            else:
                out[i, j][:] = value


@kernel
def whiten_each(a: Cube) -> float:
    """Replace each matrix by the lower triangular F with Fᵀ F = a⁻¹. Returns the sum of log|a|."""
    size, count = len(a), a.shape[2]
    log_det = 0.0
    for j in range(size):  # Cholesky, with reciprocals on the diagonal
        pivot = a[j, j]
        log_det += total_log(pivot)
        for b in range(count):
            pivot[b] = 1 / math.sqrt(pivot[b])
        for i in range(j + 1, size):
            below = a[i, j]
            for b in range(count):
                below[b] *= pivot[b]
            for k in range(j + 1, i + 1):
                target, other = a[i, k], a[k, j]
                for b in range(count):
                    target[b] -= below[b] * other[b]
    for i in range(size):  # invert the factor, row by row through the free upper triangle
        for j in range(i):
            work = a[j, i]
            work[:] = 0.0
            for k in range(j, i):
                left, right = a[i, k], a[k, j]
                for b in range(count):
                    work[b] -= left[b] * right[b]
            target, pivot = a[i, j], a[i, i]
            for b in range(count):
                target[b] = work[b] * pivot[b]
            work[:] = 0.0
    return log_det


@kernel
def square_each(root: Cube, out: Cube) -> None:
    """Set `out` to Fᵀ F, for each lower triangular F."""
    for i in range(len(out)):
        for j in range(len(out)):
            target = out[i, j]
            target[:] = 0.0
            for k in range(max(i, j), len(out)):
                left, right = root[k, i], root[k, j]
                for b in range(len(target)):
                    target[b] += left[b] * right[b]


@kernel
def apply_each(sign: float, a: Cube, transposed: bool, x: Matrix, out: Matrix) -> None:
    """Add each matrix, or its transpose, times its column of x to its column of `out`."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            factor = a[i, j]
            source, target = (x[i], out[j]) if transposed else (x[j], out[i])
            for b in range(len(target)):
                target[b] += sign * factor[b] * source[b]


@kernel
def multiply_each(a: Cube, b: Cube, out: Cube) -> None:
    """Set `out` to the product of each matrix of `a` with its partner in `b`."""
    out[:] = 0.0
    for i in range(len(out)):
        for j in range(len(out)):
            target = out[i, j]
            for k in range(len(out)):
                left, right = a[i, k], b[k, j]
                for m in range(len(target)):
                    target[m] += left[m] * right[m]
