"""Kernels for vectors and small dense matrices. The result goes into the last argument."""

import math

from pyglmm.compiled import Matrix, Vector, kernel, scratch


@kernel
def copy(source: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@kernel
def add_scaled(factor: float, source: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] += factor * source[i]


@kernel
def dot(a: Vector, b: Vector) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@kernel
def total(a: Vector) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i]
    return result


@kernel
def multiply(a: Matrix, b: Matrix, out: Matrix) -> None:
    """a b. `b` may be very wide, and `a` a transposed view."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[i, 0] * b[0, j]
        for k in range(1, a.shape[1]):
            factor = a[i, k]
            for j in range(out.shape[1]):
                out[i, j] += factor * b[k, j]


@kernel
def outer(a: Matrix, out: Matrix) -> None:
    """a aᵀ. `a` may be very wide, or a transposed view."""
    for i in range(a.shape[0]):
        for j in range(i + 1):
            value = 0.0
            for k in range(a.shape[1]):
                value += a[i, k] * a[j, k]
            out[i, j] = out[j, i] = value


@kernel
def cholesky(a: Matrix, out: Matrix) -> float:
    """The lower triangular L with L Lᵀ = a; `out` may be `a`. Returns log|a|, finite if a is positive definite."""
    log_det = 0.0
    for i in range(len(out)):
        for j in range(i + 1):
            value = a[i, j]
            for k in range(j):
                value -= out[i, k] * out[j, k]
            if j < i:
                out[i, j], out[j, i] = value / out[j, j], 0.0
            else:
                out[i, i] = math.sqrt(value)
                log_det += math.log(value)
    return log_det


@kernel
def invert_lower(lower: Matrix, out: Matrix) -> None:
    for i in range(len(out)):
        out[i, i] = 1 / lower[i, i]
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value -= lower[i, k] * out[k, j]
            out[i, j], out[j, i] = value * out[i, i], 0.0


@kernel
def whitener(a: Matrix, out: Matrix) -> float:
    """The lower triangular F with Fᵀ F = a⁻¹, for the leading block of `a` of the size of `out`. Returns log|a|."""
    lower = scratch(out.shape)
    log_det = cholesky(a, lower)
    invert_lower(lower, out)
    return log_det


@kernel
def invert(a: Matrix, out: Matrix) -> float:
    """The inverse of the leading block of `a` of the size of `out`, which may be `a`. Returns log|a|."""
    root = scratch(out.shape)
    log_det = whitener(a, root)
    outer(root.T, out)
    return log_det
